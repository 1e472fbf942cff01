"""Where the bulk of each column lies, measured so that a few wild values do not move it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .units import blocks

# In units of the reach; for a Gaussian column that is 13 standard deviations.
_WILD = 8


class Extent(NamedTuple):
    """In the user's units. A constant column has no reach."""

    middle: np.ndarray
    reach: np.ndarray  # nine in ten of the values that are not trimmed lie this near the middle
    typical: np.ndarray  # the median distance from the middle, of the values that have one

    def distances(self, X: np.ndarray) -> np.ndarray:
        """Of each value from its column's middle, in units of the reach. A gap has none."""
        return np.fmax(np.abs(X - self.middle), 0) / np.where(self.reach > 0, self.reach, np.inf)

    def is_wild(self, X: np.ndarray) -> np.ndarray:
        """For each row."""
        return self.distances(X).max(1) > _WILD

    def tame(
        self, X: np.ndarray, rows: np.ndarray, read: Callable[[Any], Any] = np.asarray
    ) -> np.ndarray:
        """Which of the `rows` are not wild. Where most are, in some column, none counts."""
        wild = marked(X, rows, lambda block: self.is_wild(read(block)))
        return ~wild | (wild.mean() > 0.5)

    def is_absurd(self, X: np.ndarray, columns: Any = slice(None)) -> np.ndarray:
        """For each value, whether it is so large that float64 loses all the others beside it."""
        return (np.abs(X) >= 1e15) & (
            np.abs(X - self.middle[columns]) > 1e12 * self.typical[columns]
        )


def marked(X: np.ndarray, rows: np.ndarray, test: Callable[[np.ndarray], Any]) -> np.ndarray:
    """For each of the `rows`, what `test` says of it."""
    return np.concatenate([test(block) for _, block in blocks(X, rows)])


def measure(rows: np.ndarray, weights: np.ndarray, trim: float) -> Extent:
    weights = np.where(np.isnan(rows), 0, weights[:, None])
    (middle,) = _quantiles(rows, weights, np.full((1, rows.shape[1]), 0.5))
    distances = np.abs(rows - middle)
    # Where most values are equal, the others still have a scale of their own.
    equal = (weights * (distances == 0)).sum(0) / weights.sum(0)
    levels = np.stack([np.full_like(equal, max(0.9 - trim, 0.5)), (1 + equal) / 2])
    found = _quantiles(distances, weights, levels)
    reach, typical = found[0], found[1]
    return Extent(middle, np.where(reach > 0, reach, typical), typical)


def _quantiles(rows: np.ndarray, weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Each column's weighted quantiles, at levels of its own."""
    order = np.argsort(rows, 0)
    running = np.cumsum(np.take_along_axis(weights, order, 0), 0)
    places = (running[None] < (levels - 1e-12)[:, None] * running[-1]).sum(1)
    return np.take_along_axis(rows, np.take_along_axis(order, places, 0), 0)
