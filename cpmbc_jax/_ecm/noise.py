"""A uniform component for the noise, and its region. For NumPy or JAX.

Its weight is what those of the other components lack of 1. Outside a run, the counts of a noisy
candidate are shares of the rows likewise, so that they hold on any sample.
"""

from typing import Any

import numpy as np

from .._numerics.lanes import epsilon, namespace

# A start that leaves the noise no weight gets this much.
FIRST_NOISE = 0.1
# Beyond so many columns, principal components would cost more than a diagonal model's fit.
WIDEST_TURNED = 512


def with_noise(joint: Any, weights: Any, log_widths: Any, missing: Any) -> Any:
    """The weighted log-densities of the components, and then that of the noise."""
    xp, widths = namespace(joint), log_widths[..., None]
    volumes = (widths if missing is None else xp.where(missing, 0, widths)).sum(-2)
    height = xp.log(xp.maximum(1 - weights.sum(0), epsilon(weights)))[..., None] - volumes
    return xp.concatenate([joint, xp.broadcast_to(height, joint.shape[1:])[None]])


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
    """In proportion to the ranges of the columns, and without a volume equal to them.

    A row with gaps is uniform over its own columns.
    """
    counted = ~xp.isnan(X) & (weights > 0)[:, None]
    ranges = xp.where(counted, X, -np.inf).max(0) - xp.where(counted, X, np.inf).min(0)
    logs = xp.log(xp.where(ranges > 0, ranges, 1))
    return logs if log_volume is None else logs + (log_volume - logs.sum()) / len(logs)
