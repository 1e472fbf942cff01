"""What the commands make of their table and flags."""

import sys
from argparse import Namespace
from typing import Any

import numpy as np

from .. import _text
from .._results.agreement import adjusted_rand_index
from .._tables.columns import Chosen
from .._tables.table import Table
from .._text import printable
from .arguments import CONSTANTS

_MOST_GROUPS = 30


def frame(X: np.ndarray, chosen: Chosen) -> Any:
    import pandas as pd

    return pd.DataFrame(X, columns=chosen.names, copy=False)


def describe_input(table: Table, chosen: Chosen) -> str:
    lines = [f"Columns used: {', '.join(chosen.names)}"]
    if chosen.left_out:
        lines.append("Left out: " + ", ".join(f"{n} ({why})" for n, why in chosen.left_out.items()))
    if dropped := len(table.lines) - len(chosen.rows):
        lines.append(f"Dropped {dropped} of {len(table.lines)} rows for missing values")
    if n_gaps := np.isnan(chosen.X).sum():
        lines.append(
            f"Marginalized {n_gaps} missing values in {np.isnan(chosen.X).any(1).sum()} rows"
        )
    return "\n".join(map(printable, lines + [f"Note: {note}" for note in table.notes]))


def model_of(arguments: Namespace) -> Any:
    """The model that the flags describe, or None if they say nothing."""
    from .._models.catalogue import Named

    constants = {c: getattr(arguments, c) for c in CONSTANTS if getattr(arguments, c) is not None}
    if arguments.model and arguments.rotation:
        raise ValueError("--model already sets the rotation; give --model or --rotation, not both")
    if arguments.model is None and not constants and not arguments.rotation:
        return None
    implied = "eigenratio" if "c" in constants else "VV" + (arguments.rotation or "V")
    return Named(implied if arguments.model is None else arguments.model, constants)


def search_options(arguments: Namespace) -> dict[str, Any]:
    names: tuple[str, ...] = ("seed", "trim", "standardize", "resolution", "time_limit", "max_iter")
    names += ("missing", "noise", "fixed")
    options = {name: getattr(arguments, name) for name in names}
    return options | {"n_starts": arguments.starts, "progress": sys.stderr.isatty()}


def agreement(known: np.ndarray | None, found: np.ndarray) -> float | None:
    """The adjusted Rand index on the rows that have a label, if any do."""
    if known is None or not (given := np.array([value is not None for value in known])).any():
        return None
    return adjusted_rand_index(known[given].astype(str), found[given])


def cross_table(label: str, counts: Any) -> str:
    """The known groups by cluster. With many groups it would say nothing."""
    if len(counts) > _MOST_GROUPS:
        return ""
    rows = [[name, *row] for name, row in zip(counts.index, counts.to_numpy())]
    return _text.table([f"{label} by cluster", *counts.columns], rows) + "\n"
