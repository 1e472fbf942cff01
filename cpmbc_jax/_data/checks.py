"""Checks for degenerate data, and the warnings that they give."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._numerics.moments import variances_of
from .._text import listed

# Correlation matrices with an eigenvalue below this are singular up to rounding.
RANK_TOLERANCE = 1e-12


def column_names(columns: Sequence[str] | None, which: np.ndarray) -> str:
    return listed([repr(columns[i]) if columns else i for i in which])


def in_column_order(
    option: str, given: Any, columns: Sequence[str] | None, p: int, default: float
) -> Any:
    """A mapping or a series by column name, as a list. Anything else is returned as it is."""
    if hasattr(given, "to_dict") and columns and set(given.keys()) <= set(columns):
        given = given.to_dict()
    if not isinstance(given, Mapping):
        return given
    names = list(columns or range(p))
    for name in given.keys() - set(names):
        raise ValueError(f"{option} names the column {name!r}, which X does not have")
    return [given.get(name, default) for name in names]


def correlation_spectrum(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns that vary, and the eigenvalues and eigenvectors of their correlations."""
    varying = np.flatnonzero(np.diag(covariance) > 0)
    spreads = np.sqrt(np.diag(covariance)[varying])
    return varying, *np.linalg.eigh(
        covariance[np.ix_(varying, varying)] / spreads / spreads[:, None]
    )


def condition_number(covariance: np.ndarray) -> float:
    """The largest variance over the smallest, apart from directions that do not vary at all."""
    if covariance.ndim == 1:
        values = np.sort(covariance[covariance > 0])[::-1]
    else:
        rank = int(np.sum(correlation_spectrum(covariance)[1] >= RANK_TOLERANCE))
        values = np.linalg.eigvalsh(covariance)[::-1][:rank]
    return float(values[0] / max(values[-1], values[0] * 1e-16)) if len(values) else 1.0


def degeneracies(
    covariance: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    columns: Sequence[str] | None,
    diagonal: bool,
) -> Iterator[str]:
    """Each in the words of a warning. `rows` are the distinct rows, or a sample of them.

    `diagonal` covariances need no rows to span the columns, and `covariance` may then be only its
    diagonal.
    """
    p = len(covariance)
    held = "the constraints and not the data then set some variances, and with them the likelihood"
    varying = np.flatnonzero(variances_of(covariance, rows[0]) > 0)
    if len(varying) < p:
        names = column_names(columns, np.setdiff1d(np.arange(p), varying))
        yield (f"constant columns ({names}): {held}. Consider dropping them.")
    if not diagonal and len(rows) <= len(varying):
        yield (
            f"{len(rows)} distinct rows cannot span {p} columns: {held}. Use fewer "
            "columns, or the model VVI."
        )
    elif not diagonal and (involved := _dependent_columns(covariance)).size:
        yield (
            f"duplicated or linearly dependent columns ({column_names(columns, involved)})"
            f": {held}. Consider dropping one of them."
        )
    share = weights.max() / weights.sum()
    if (
        share > 0.1
        and weights.max() >= 10
        and len(rows) >= 20
        and not coarse_columns(rows, weights).size
    ):
        yield (
            f"identical rows carry {share:.0%} of the data, and a component may shrink on to "
            "them. If they are placeholders, drop them."
        )


def _dependent_columns(covariance: np.ndarray) -> np.ndarray:
    varying, values, vectors = correlation_spectrum(covariance)
    return varying[np.abs(vectors[:, values < RANK_TOLERANCE]).max(1, initial=0) > 1e-4]


def coarse_columns(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Those with few distinct values, or mostly one."""
    found = []
    for column in range(rows.shape[1]) if weights.sum() >= 30 else ():
        seen = ~np.isnan(rows[:, column])
        counts = np.bincount(np.unique(rows[seen, column], return_inverse=True)[1], weights[seen])
        if len(counts) > 1 and (len(counts) <= 10 or counts.max() > counts.sum() / 2):
            found.append(column)
    return np.array(found, int)
