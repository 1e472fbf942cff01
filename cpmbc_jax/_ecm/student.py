"""Student t components, as a correction to the terms of Gaussian ones. For NumPy or JAX.

A t row is a Gaussian row whose covariance is divided by a gamma variable. The E-step weights each
row by that variable's conditional mean, (df + p) / (df + δ) at a squared distance of δ.
"""

from typing import Any

import numpy as np

from .._numerics.elementary import log_of_one_plus
from .._numerics.lanes import namespace, over_lanes
from .._numerics.moments import over_entries, per_count
from .state import Statistics

# Beyond this, t components equal Gaussian ones in every digit.
LARGEST_DF = 1e18
# Stirling's series is exact to 1e-13 from here on.
_SHIFT = 12


def log_height_ratio(df: Any, p: Any) -> Any:
    """The log-density of a t component at its centre, less that of a Gaussian one.

    That is log Γ(a + b) - log Γ(a) - b log a for a = df / 2 and b = p / 2. Written so, its terms
    would cancel for a large df.
    """
    xp, a, b = namespace(df, p), df / 2, p / 2
    far = a + _SHIFT

    def series(z: Any) -> Any:
        s = (1 / z) ** 2
        return (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680))) / z

    shifted = (far + b - 0.5) * xp.log1p(b / far) - b + series(far + b) - series(far)
    steps = xp.log1p(xp.expand_dims(b, -1) / (a[..., None] + xp.arange(_SHIFT, dtype=a.dtype)))
    return shifted + b * xp.log1p(_SHIFT / a) - steps.sum(-1)


def student_terms(gaussian: Any, peaks: Any, df: Any, p: Any) -> tuple[Any, Any]:
    """The weighted log-densities of t components, and the rows' weights in their moments.

    `gaussian` has the weighted log-densities of Gaussians with the same parameters, and `peaks`
    their values at the means. `p` counts the observed columns of each row.
    """
    xp = namespace(gaussian)
    df, p = (xp.asarray(a, gaussian.dtype) for a in (df, p))
    # Rounding can put a row slightly above the peak.
    ratios = xp.where(gaussian > peaks, 0, peaks - gaussian) * (2 / df)
    logs = np.log1p(ratios) if xp is np else log_of_one_plus(ratios)
    # XLA computes a quotient once, and would repeat anything cheaper for each of its uses.
    inverse = 2 / (df + p)
    joint = ((peaks + log_height_ratio(df, p)) * inverse - logs) / inverse
    # With this last use of `joint`, XLA cannot overwrite it in a loop that it would not vectorize.
    return joint, (1 + p / df) / (1 + ratios + (joint - joint))


def student_statistics(weighted: Statistics, counts: Any, fixed: Any) -> Statistics:
    """The statistics of t components, whose scatters are divided by counts without the weights."""
    xp = namespace(counts)
    used = xp.minimum(counts, weighted.counts) >= xp.finfo(counts.dtype).tiny
    ratios = per_count(xp.where(used, weighted.counts, 1), xp.where(used, counts, 1))[:, None]
    means = weighted.means
    if fixed is not None:
        # The M-step adds the square of a mean's offset to the scatter, so it takes the ratio too.
        fixed = xp.moveaxis(fixed, 0, -1) if fixed.ndim > 2 else over_lanes(fixed, means.ndim - 2)
        padding = [(0, len(means) - len(fixed))] + [(0, 0)] * (fixed.ndim - 1)
        fixed = xp.pad(fixed, padding, constant_values=xp.nan)
        free = xp.isnan(fixed).any(1, keepdims=True)
        means += (xp.sqrt(ratios) - 1) * xp.where(free, 0, means - fixed)
    return Statistics(counts, means, weighted.scatters * over_entries(ratios, weighted.scatters))
