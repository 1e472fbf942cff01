"""A table with missing values: its checks, and its completion under one Gaussian."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._ecm.marginals import RowByRow
from .._ecm.state import Components
from .._numerics.spectrum import Spectrum
from .._text import listed
from .checks import column_names
from .units import chunks

_N_ITERATIONS = 30
# The least eigenvalue of a correlation matrix that is inverted.
_FLOOR = 1e-9


def _completions(X: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> Iterator[tuple]:
    """For each chunk: its slice, its completed rows less the mean, and their covariances."""
    spreads = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    values, axes = np.linalg.eigh(covariance / spreads / spreads[:, None])
    spectrum: Any = (np.maximum(values, _FLOOR)[None], (axes / spreads[:, None])[None])
    parts: Any = (np.ones(1), mean[None], Spectrum(*spectrum))
    for part in chunks(len(X), X.shape[1] ** 2):
        own = RowByRow(Components(*parts)).given(np.isnan(X[part].T))
        yield part, own.completed((X[part] - mean).T[None])[0].T, own.covariances[0]


def filled(X: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The rows with their conditional means under one Gaussian."""
    if covariance.ndim == 1:
        return np.where(np.isnan(X), mean, X)
    found = X.copy()
    for part, deviations, _ in _completions(X, mean, covariance):
        found[part] = np.where(np.isnan(X[part]), mean + deviations, X[part])
    return found


def observed_moments(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and variance over the rows that have it."""
    shares = np.where(np.isnan(X), 0, weights[:, None])
    shares = shares / np.where(shares.any(0), shares.sum(0), 1)
    mean = (shares * np.nan_to_num(X)).sum(0)
    return mean, (shares * np.nan_to_num(X - mean) ** 2).sum(0)


def one_gaussian(
    X: np.ndarray,
    weights: np.ndarray,
    diagonal: bool,
    start: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a covariance by some iterations of EM, for starts and automatic choices."""
    mean, variances = observed_moments(X, weights)
    if diagonal:
        unseen, (middle, spread) = np.isnan(X).all(0), start or (mean, variances)
        return np.where(unseen, middle, mean), np.where(unseen, spread, variances)
    mean, covariance = start or (mean, np.diag(variances))
    varying, shares = np.diag(covariance) > 0, weights / weights.sum()
    for _ in range(_N_ITERATIONS):
        first, second = np.zeros_like(mean), np.zeros_like(covariance)
        for part, deviations, covariances in _completions(X, mean, covariance):
            first += shares[part] @ deviations * varying
            second += (shares[part] * deviations.T) @ deviations
            second += np.tensordot(shares[part], covariances, 1)
        second *= np.outer(varying, varying)
        mean, covariance = mean + first, second - np.outer(first, first)
    return mean, covariance


def unobserved_rows(X: np.ndarray) -> np.ndarray:
    return np.concatenate([np.isnan(X[part]).all(1) for part in chunks(*X.shape)])


def _together(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Whether some row with weight has both of two columns."""
    found = np.zeros((X.shape[1], X.shape[1]), bool)
    for part in chunks(*X.shape):
        seen = (~np.isnan(X[part]) & (weights[part, None] > 0)).astype(np.float32)
        found |= seen.T @ seen > 0
    return found


def check_columns(X: np.ndarray, weights: np.ndarray, columns: Sequence[str] | None) -> None:
    seen = [(~np.isnan(X[part]) & (weights[part, None] > 0)).any(0) for part in chunks(*X.shape)]
    if (empty := np.flatnonzero(~np.any(seen, 0))).size:
        raise ValueError(
            f"nothing is observed in column{'s' * (len(empty) > 1)} "
            f"{column_names(columns, empty)}; drop {'them' if len(empty) > 1 else 'it'}"
        )


def warnings_of_gaps(
    X: np.ndarray, weights: np.ndarray, columns: Sequence[str] | None
) -> Iterator[str]:
    if (apart := np.argwhere(np.triu(~_together(X, weights)))).size:
        pairs = listed([f"({column_names(columns, pair)})" for pair in apart], 4)
        yield (
            f"the columns {pairs} are never observed together, so that the data say nothing of "
            "their covariance; drop one of each pair, or use a model along the columns, such as VVI"
        )
