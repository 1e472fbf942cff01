"""Working units, and passes over many rows that keep their temporaries small."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._numerics.moments import merged_moments, weighted_moments
from .powers import Powers

_CHUNK_ENTRIES, _SHORT_ROW = 1 << 19, 16


def chunks(n: int, width: int) -> Iterator[slice]:
    """Slices of n rows that keep a temporary of that width small."""
    step = max(_CHUNK_ENTRIES // width, 1)
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


def blocks(X: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some rows by chunks, with their places. NumPy is slow along a short last axis in memory."""
    for part in chunks(len(rows), X.shape[1]):
        block = X.take(rows[part], 0) if X.flags.c_contiguous else X[rows[part]]
        yield rows[part], np.asfortranarray(block) if X.shape[1] <= _SHORT_ROW else block


class Units(NamedTuple):
    """Working values are (x - centre) / scale, after any power transformation of x."""

    centre: np.ndarray
    scale: np.ndarray
    powers: Powers | None = None

    def transformed(self, X: np.ndarray) -> np.ndarray:
        return np.asarray(X, np.float64) if self.powers is None else self.powers.apply(X)

    def convert(self, X: np.ndarray) -> np.ndarray:
        return (self.transformed(X) - self.centre) / self.scale

    def restore(self, rows: np.ndarray) -> np.ndarray:
        """The inverse of `convert`."""
        values = self.centre + self.scale * rows
        return values if self.powers is None else self.powers.invert(values)

    def log_slopes(self, X: np.ndarray) -> np.ndarray:
        """The logarithm of the derivative of `convert` at each value, and zero in the gaps."""
        own = 0 if self.powers is None else self.powers.log_slopes(X)
        return np.where(np.isnan(X), 0, own - np.log(self.scale))

    def log_jacobians(self, X: np.ndarray) -> np.ndarray | float:
        """What each row's log-density gains from working units to the user's."""
        if self.powers is None and not np.isnan(X).any():
            return -self.log_volume
        return self.log_slopes(X).sum(1)

    def of_columns(self, kept: list[int]) -> "Units":
        return Units(
            self.centre[kept], self.scale[kept], self.powers and self.powers.of_columns(kept)
        )

    @property
    def log_volume(self) -> float:
        """What the scales take from the log-density of a complete row."""
        return float(np.log(self.scale).sum())


def moments(
    X: np.ndarray, weights: np.ndarray, rows: np.ndarray, units: Units, diagonal: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and covariance of some complete rows, or only its `diagonal`."""
    parts = ((units.convert(block), weights[i, None]) for i, block in blocks(X, rows))
    each = (weighted_moments(*part, diagonal) for part in parts)
    _, (mean,), (covariance,) = functools.reduce(merged_moments, each)
    return mean, covariance
