"""Working units, and passes over many rows that keep their temporaries small."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._numerics.moments import merged_moments, weighted_moments

_CHUNK_ENTRIES = 1 << 19


def chunks(n: int, width: int) -> Iterator[slice]:
    """Slices of n rows that keep a temporary of that width small."""
    step = max(_CHUNK_ENTRIES // width, 1)
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


class Units(NamedTuple):
    """Working values are (x - centre) / scale."""

    centre: np.ndarray
    scale: np.ndarray

    def convert(self, X: np.ndarray) -> np.ndarray:
        return (np.asarray(X, np.float64) - self.centre) / self.scale

    @property
    def log_volume(self) -> float:
        """What a log-density in the user's units lacks against one in working units."""
        return float(np.log(self.scale).sum())


def moments(
    X: np.ndarray, weights: np.ndarray, rows: np.ndarray, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and covariance of some complete rows."""
    parts = (rows[part] for part in chunks(len(rows), X.shape[1]))
    each = (weighted_moments(units.convert(X[part]), weights[part, None]) for part in parts)
    _, (mean,), (covariance,) = functools.reduce(merged_moments, each)
    return mean, covariance
