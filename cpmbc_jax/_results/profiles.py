"""Each component's centre and spread in the user's units, and the certainty of its rows."""

from typing import Any

import numpy as np

from .._data.units import chunks
from .distribution import Distribution

# As within one standard deviation of a Gaussian's mean.
_UPPER = 0.8413447460685429


def half_widths(fitted: Distribution) -> np.ndarray:
    """Of the ranges that hold the middle 68% of each column, on the transformed scale."""
    from scipy import special

    return np.sqrt(fitted._variances) * special.stdtrit(min(fitted.df, 1e12), _UPPER)


def middle_ranges(fitted: Distribution) -> np.ndarray:
    """The ends of those ranges in the user's units, of shape (2, k, p)."""
    ends = fitted.means + np.array([-1, 1])[:, None, None] * half_widths(fitted)
    return ends if (powers := fitted._units.powers) is None else powers.invert(ends)


def certainties(fit: Any, X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean probability with which each cluster's rows belong to it, or NaN if it has none."""
    sums, totals = np.zeros((2, fit.k + 1))
    for part in chunks(len(X), fit.k * fit.p):
        rows = fit._projected(X[part])
        labels, own = fit._labels_of(rows) + 1, weights[part]
        sums += np.bincount(labels, own * fit.working_density.probabilities(rows).max(1), fit.k + 1)
        totals += np.bincount(labels, own, fit.k + 1)
    return (sums / np.where(totals > 0, totals, np.nan))[1:]
