"""What the commands say of a fit beyond its summary."""

from argparse import Namespace
from typing import Any

import numpy as np

from .. import _text
from .._warnings import warn
from . import records

_MOST_GROUPS = 30


def described(fit: Any, arguments: Namespace, subject: str) -> tuple[str, dict[str, Any]]:
    """The text, or what --json gains. A fit that has no standard errors is still reported."""
    try:
        if arguments.standard_errors and arguments.json:
            return "", records.of_standard_errors(fit)
        if arguments.standard_errors:
            return fit.summary(standard_errors=True), {}
    except ValueError as error:
        warn(f"{subject} has no standard errors: {error}")
    return "" if arguments.json else fit.summary(), {}


def agreement(known: np.ndarray | None, fit: Any) -> Any:
    """With the known groups, if any row has one."""
    return None if known is None or all(name is None for name in known) else fit.compare(known)


def cross_table(label: str, counts: Any) -> str:
    """The known groups by cluster. With many groups it would say nothing."""
    if len(counts) > _MOST_GROUPS:
        return ""
    rows = [[name, *row] for name, row in zip(counts.index, counts.to_numpy())]
    return _text.table([f"{label} by cluster", *counts.columns], rows) + "\n"
