"""Missing values, noise, fixed parameters and t components, as the loop is told of them."""

from typing import Any, NamedTuple

import numpy as np

# A start that leaves the noise no weight gets this much.
FIRST_NOISE = 0.1
# With equal weights, an emptied component keeps this count, which tells it from the padding.
TRACE = 1e-34


class Extras(NamedTuple):
    """For NumPy or JAX. The fields that are None cost nothing.

    The weight of the noise is what those of the components lack of 1. Outside a run, the counts of
    a noisy candidate are shares of the rows likewise, so that they hold on any sample.
    """

    gaps: Any = None  # (p,): NaN in X is a missing value, and adds this to its row's log-density
    noise: Any = None  # (p,): the logarithms of the widths of the uniform component's region
    means: Any = None  # (k, p), with NaN for a component whose mean is free
    weights: Any = None  # (k,), likewise
    equal: Any = None  # any number, if the weights are equal
    df: Any = None  # the degrees of freedom of t components

    @property
    def is_ordered(self) -> bool:
        """Whether the components have places of their own."""
        return self.means is not None or self.weights is not None


def seeding_trim(trim: Any, extras: Extras) -> Any:
    """The share of the rows that must not attract the seeds of a start, or None."""
    if extras.noise is None:
        return trim
    return 2 * FIRST_NOISE + (0 if trim is None else trim * (1 - 2 * FIRST_NOISE))


def starting_weights(xp: Any, weights: Any, extras: Extras) -> Any:
    """Those of a given start, along the last axis, with some left for any noise."""
    if extras.noise is not None:
        total = weights.sum(-1, keepdims=True)
        weights = weights * xp.where(total > 1 - 1e-5, (1 - FIRST_NOISE) / total, 1)
    return weights if extras.equal is None else xp.maximum(weights, TRACE)


def bounding_box(xp: Any, X: Any, weights: Any, covariance: Any = None) -> tuple[Any, Any, Any]:
    """The corner, axes and widths of the smaller box around the rows that have weight.

    As in mclust, one lies along the columns and one along the principal components. Rows with gaps
    have only the first.
    """
    seen, identity = ~xp.isnan(X), xp.eye(X.shape[1], dtype=X.dtype)
    rows, shares = xp.where(seen, X, 0), weights / weights.sum()
    counted = seen & (weights > 0)[:, None]

    def along(axes: Any) -> tuple[Any, Any, Any]:
        values = rows @ axes
        low = xp.where(counted, values, np.inf).min(0)
        return axes @ low, axes, xp.where(counted, values, -np.inf).max(0) - low

    if covariance is None:
        centred = rows - shares @ rows
        covariance = (shares * centred.T) @ centred
    plain, turned = along(identity), along(xp.linalg.eigh(covariance)[1])
    solid = turned[2].min() > 1e3 * np.finfo(X.dtype).eps * turned[2].max()
    sizes = [xp.log(xp.where(box[2] > 0, box[2], 1)).sum() for box in (plain, turned)]
    better = (seen | (weights == 0)[:, None]).all() & solid & (sizes[1] < sizes[0])
    corner, axes, widths = (xp.where(better, new, old) for old, new in zip(plain, turned))
    return corner, axes, widths


def log_widths(xp: Any, X: Any, weights: Any, log_volume: Any) -> Any:
    """In proportion to the ranges of the columns. A row with gaps is uniform over its own."""
    counted = ~xp.isnan(X) & (weights > 0)[:, None]
    ranges = xp.where(counted, X, -np.inf).max(0) - xp.where(counted, X, np.inf).min(0)
    logs = xp.log(xp.where(ranges > 0, ranges, 1))
    return logs + (log_volume - logs.sum()) / len(logs)
