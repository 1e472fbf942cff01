"""Rows with missing values, in NumPy: their patterns, and their completion under a Gaussian."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .._text import listed
from .checks import column_names
from .units import chunks

_N_ITERATIONS = 30
# The least eigenvalue of a correlation matrix that is inverted.
_FLOOR = 1e-9


class Patterns(NamedTuple):
    rows: np.ndarray  # those with gaps
    which: np.ndarray  # the pattern of each of them
    masks: np.ndarray  # (patterns, p)

    @classmethod
    def of(cls, X: np.ndarray) -> "Patterns":
        missing = np.isnan(X)
        rows = np.flatnonzero(missing.any(1))
        _, first, index = np.unique(keys(missing[rows]), return_index=True, return_inverse=True)
        return cls(rows, index, missing[rows[first]])


def keys(missing: np.ndarray) -> np.ndarray:
    """One value for each row, which is equal where the patterns are."""
    bits = np.ascontiguousarray(np.packbits(missing, 1))
    return bits.view(f"V{bits.shape[1]}")[:, 0]


def comparable(X: np.ndarray) -> np.ndarray:
    """The rows with a value in the gaps that equals itself."""
    return np.where(np.isnan(X), np.inf, X) if X.dtype.kind == "f" else X


class Completion:
    """What a Gaussian with this precision matrix makes of each pattern."""

    def __init__(self, patterns: Patterns, precision: np.ndarray) -> None:
        self.patterns, self.precision = patterns, precision
        masks, roots = patterns.masks, np.sqrt(np.diag(precision))
        both = masks[:, None] & masks[:, :, None]
        blocks = np.where(both, precision / roots / roots[:, None], np.eye(len(roots)))
        self.covariances = np.linalg.inv(blocks) * both / roots / roots[:, None]
        # What the logarithm of the density's height gains by the marginalizing.
        self.rise = masks @ (math.log(2 * math.pi) / 2 - np.log(roots))
        self.rise -= np.linalg.slogdet(blocks)[1] / 2

    def filled(self, deviations: np.ndarray) -> np.ndarray:
        """Rows less the mean, with the conditional means in their gaps."""
        (rows, index, masks), found = self.patterns, deviations.copy()
        known = np.where(masks[index], 0, deviations[rows])
        pulls = (known @ self.precision)[:, :, None]
        found[rows] = known - (self.covariances[index] @ pulls)[:, :, 0]
        return found


def _precision(covariance: np.ndarray) -> np.ndarray:
    spreads = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    values, axes = np.linalg.eigh(covariance / spreads / spreads[:, None])
    return (axes / np.maximum(values, _FLOOR)) @ axes.T / spreads / spreads[:, None]


def filled(X: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The rows with their conditional means under one Gaussian."""
    found, precision = X.copy(), _precision(covariance)
    for part in chunks(len(X), X.shape[1] ** 2):
        values = mean + Completion(Patterns.of(X[part]), precision).filled(X[part] - mean)
        found[part] = np.where(np.isnan(X[part]), values, X[part])
    return found


def observed_moments(X: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's mean and variance over the rows that have it."""
    shares = np.where(np.isnan(X), 0, weights[:, None])
    shares = shares / np.where(shares.any(0), shares.sum(0), 1)
    mean = (shares * np.nan_to_num(X)).sum(0)
    return mean, (shares * np.nan_to_num(X - mean) ** 2).sum(0)


def one_gaussian(
    X: np.ndarray, weights: np.ndarray, start: tuple[np.ndarray, np.ndarray] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a covariance by some iterations of EM, for starts and automatic choices."""
    mean, variances = observed_moments(X, weights)
    mean, covariance = start or (mean, np.diag(variances))
    varying, shares = np.diag(covariance) > 0, weights / weights.sum()
    parts = [(part, Patterns.of(X[part])) for part in chunks(len(X), X.shape[1] ** 2)]
    for _ in range(_N_ITERATIONS):
        precision, first = _precision(covariance), np.zeros_like(mean)
        second = np.zeros_like(covariance)
        for part, patterns in parts:
            completion, own = Completion(patterns, precision), shares[part]
            deviations = completion.filled(X[part] - mean) * varying
            each = np.bincount(patterns.which, own[patterns.rows], len(patterns.masks))
            first += own @ deviations
            second += (own * deviations.T) @ deviations
            second += np.tensordot(each, completion.covariances, 1) * np.outer(varying, varying)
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
