"""What is odd about the data, and the warnings that say so."""

from collections.abc import Iterator, Sequence

import numpy as np

# Correlation matrices with an eigenvalue below this are singular up to rounding.
RANK_TOLERANCE = 1e-12


def column_names(columns: Sequence[str] | None, which: np.ndarray) -> str:
    names = [repr(columns[i]) if columns else str(i) for i in which]
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def correlation_spectrum(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns that vary, and the eigenvalues and eigenvectors of their correlations."""
    varying = np.flatnonzero(np.diag(covariance) > 0)
    spreads = np.sqrt(np.diag(covariance)[varying])
    return varying, *np.linalg.eigh(
        covariance[np.ix_(varying, varying)] / spreads / spreads[:, None]
    )


def oddities(
    covariance: np.ndarray, rows: np.ndarray, weights: np.ndarray, columns: Sequence[str] | None
) -> Iterator[str]:
    """Each in the words of a warning. `rows` are the distinct rows, or a sample of them."""
    p = len(covariance)
    held = "there the constraints, and not the data, set the variances and the likelihood"
    varying, values, vectors = correlation_spectrum(covariance)
    if len(varying) < p:
        names = column_names(columns, np.setdiff1d(np.arange(p), varying))
        yield (f"constant columns ({names}): {held}. Consider dropping them.")
    if len(rows) <= len(varying):
        yield (f"{len(rows)} distinct rows cannot span {p} columns: {held}.")
    elif (values < RANK_TOLERANCE).any():
        involved = np.abs(vectors[:, values < RANK_TOLERANCE]).max(1) > 1e-4
        yield (
            f"duplicated or linearly dependent columns ({column_names(columns, varying[involved])})"
            f": {held}. Consider dropping one of them."
        )
    if len(rows) < 20 and weights.sum() < 20:
        return
    shares = weights / weights.sum()
    coarse = []
    for column in varying:
        _, level = np.unique(rows[:, column], return_inverse=True)
        if level.max() < 10 or np.bincount(level, shares).max() > 0.5:
            coarse.append(column)
    if coarse and weights.sum() >= 30:
        yield (
            "columns with few distinct values or mostly one value "
            f"({column_names(columns, np.array(coarse))}): components may lock on to identical "
            "values. Tighter constraints limit that."
        )
    elif shares.max() > 0.1 and weights.max() >= 10:
        yield (
            f"identical rows carry {shares.max():.0%} of the data: a component may shrink on to "
            "them as far as the constraints allow."
        )
