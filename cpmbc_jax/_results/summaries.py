"""The parts that the summaries of all fitted models share."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._models.base import CovarianceModel
from .._text import table
from .base import Fitted
from .influence import Sensitivity

_MOST_ACROSS = 9
_MOST_COLUMNS = 30


def describe_model(model: CovarianceModel) -> str:
    constants = ", ".join(f"{name}={value:g}" for name, value in model.constants.items())
    return f"{model.name} ({constants})"


def _constraints(fitted: Fitted) -> str:
    limits = fitted.model.constants
    parts = [
        f"{name} binds" if name in fitted.binding else f"{name} slack (ratio {ratio:.4g})"
        for name, ratio in fitted.ratios.items()
        if limits[name] != 1
    ]
    return ", ".join(parts) or "none that could bind"


def describe_criteria(fitted: Fitted, what: str, facts: Sequence[tuple[str, str]]) -> str:
    units = ", standardized" if fitted.standardized else ""
    lines = [
        ("log-likelihood", f"{fitted.log_likelihood:.3f}"),
        ("parameters", f"{fitted.n_parameters:.6g}"),
        ("BIC", f"{fitted.bic:.3f} (lower is better)"),
        *facts,
        ("constraints", _constraints(fitted)),
        ("converged", "yes" if fitted.converged else "NO"),
    ]
    title = (
        f"{describe_model(fitted.model)} with {fitted.k} {what}, "
        f"on {fitted.n_samples:.10g} rows and {fitted.p} columns{units}"
    )
    return "\n".join([title, *(f"  {name:<15} {value}" for name, value in lines)])


def describe_parameters(
    fitted: Fitted, names: Sequence[Any], sizes: np.ndarray, errors: Sensitivity | None
) -> str:
    """A column for each component, in blocks that fit across a terminal."""
    columns = fitted.columns or [f"column {i}" for i in range(fitted.p)]
    rows = [["rows", *sizes], ["weight", *(f"{w:.3f}" for w in fitted.weights)]]
    if errors is not None:
        rows.append(["  standard error", *(f"{e:.2g}" for e in errors.weights)])
    if (classes := fitted.covariance_classes) is not None:
        rows.append(["covariance class", *classes])
    spreads = np.sqrt(np.einsum("kpp->pk", fitted.covariances).min(1))
    for i, (name, means) in enumerate(zip(columns[:_MOST_COLUMNS], fitted.means.T)):
        # Enough digits to tell apart means that lie far from zero.
        digits = int(np.clip(math.log10(np.abs(means).max() / spreads[i] + 1) + 3, 4, 12))
        rows.append([f"mean {name}", *(f"{m:.{digits}g}" for m in means)])
        if errors is not None:
            rows.append(["  standard error", *(f"{e:.2g}" for e in errors.means[:, i])])
    blocks = [
        table(
            ["", *names[at : at + _MOST_ACROSS]],
            [[r[0], *r[1 + at :][:_MOST_ACROSS]] for r in rows],
        )
        for at in range(0, fitted.k, _MOST_ACROSS)
    ]
    if fitted.p > _MOST_COLUMNS:
        blocks.append(f"({fitted.p - _MOST_COLUMNS} more columns are not shown)")
    return "\n\n".join(blocks)
