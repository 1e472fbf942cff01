"""Random starts, of four kinds in turn, because each kind fails on some data.

Three are k-means++ seeds, with distances between standardized, whitened and raw rows. The fourth
is the paper's: each component is the mean and covariance of p + 1 random rows. For diagonal
covariances the rows are standardized in place of whitened, and fewer rows make a component.
"""

import math
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray

from .._numerics.batching import varying_together
from .._numerics.lanes import divisor, epsilon, inverse_of_lower, search_sorted
from .._numerics.moments import over_entries
from .state import Statistics

_KINDS = 4
# Among so many groups, the rows of those that have a seed outweigh those of the last few that have
# none. Every other start then draws by the eighth power of the distance, and not by its square.
_MANY = 16
_ROWS_FOR_VARIANCES = 16


def n_drawn(p: int, diagonal: bool) -> int:
    """The rows from which the paper's start estimates a component."""
    return min(p + 1, _ROWS_FOR_VARIANCES) if diagonal else p + 1


def draw_starts(
    xp: Any,
    X: Any,
    weights: Any,
    uniforms: Any,
    trim: Any = None,
    used: Any = None,
    diagonal: bool = False,
) -> Statistics:
    """Statistics with a leading axis of starts, from uniform numbers (starts, k, `n_drawn`).

    `xp` is `numpy`, with which the host needs no compilation, or `jax.numpy`. `used` gives
    each start its own number of components, after which the others are empty.
    """
    n_starts, k, _ = uniforms.shape
    weights = weights / weights.sum()
    X = mean_filled(xp, X, weights)
    points, covariances = _three_metrics(xp, X - weights @ X, weights, diagonal)
    used = np.full(n_starts, k) if used is None else used
    # Row i has the starts of kind i, padded to one length.
    places = np.minimum(np.arange(_KINDS)[:, None] + np.arange(0, n_starts, _KINDS), n_starts - 1)
    seeds, left = spread_seeds(xp, points, weights, uniforms[places[:3], :, 0], trim)
    variances = xp.take_along_axis(left, used[places[:3], None] - 1, 2) + epsilon(X)
    covariances = covariances[:, None]
    spread = xp.repeat((over_entries(variances, covariances, 3) * covariances)[:, :, None], k, 2)
    chosen = search_sorted(xp.cumsum(weights), uniforms[places[3]])
    subsets = X[xp.minimum(chosen, len(X) - 1)]
    means = subsets.mean(2)
    deviations = subsets - means[:, :, None]
    products = (deviations**2).sum(2) if diagonal else xp.swapaxes(deviations, 2, 3) @ deviations
    # A little of the whole covariance keeps repeated rows from giving a singular start.
    scatters = products / uniforms.shape[2] + (1e-2 if trim is None else 1e-6) * covariances[1]

    def in_turn(three: Any, fourth: Any) -> Any:
        kinds = xp.concatenate([xp.swapaxes(three, 0, 1), fourth[:, None]], 1)
        return kinds.reshape(-1, *fourth.shape[1:])[:n_starts]

    means, scatters = in_turn(X[seeds], means), in_turn(spread, scatters)
    counts = xp.asarray(np.arange(k) < used[:, None], X.dtype)
    return Statistics(counts / counts.sum(1, keepdims=True), means, scatters)


def _three_metrics(xp: Any, centred: Any, weights: Any, diagonal: bool) -> tuple[Any, Any]:
    """The rows standardized, whitened and as they are, and the covariance that each divides by."""
    eps, variances = epsilon(centred), weights @ centred**2
    scales = xp.sqrt(variances + eps**2 * variances.max())
    if diagonal:
        roots = xp.stack([scales, scales, scales.max() + 0 * scales])
        return centred / roots[:, None], roots**2
    identity = xp.eye(len(scales), dtype=centred.dtype)
    correlation = (weights * centred.T) @ centred / (scales * scales[:, None]) + eps**0.5 * identity
    whole = scales[:, None] * xp.linalg.cholesky(correlation)
    roots = xp.stack([xp.diag(scales), whole, scales.max() * identity])
    return centred @ xp.swapaxes(inverse_of_lower(roots), 1, 2), roots @ xp.swapaxes(roots, 1, 2)


def flat_uniforms(key: PRNGKeyArray, shape: tuple[int, ...], dtype: Any) -> Any:
    """`jax.random.uniform`, whose code XLA would unroll along a short last axis."""
    return jax.random.uniform(key, (math.prod(shape),), dtype).reshape(shape)


def mean_filled(xp: Any, X: Any, weights: Any) -> Any:
    """Gaps, and rows without weight, hold their column's mean. That will do for a start."""
    seen = ~xp.isnan(X) & (weights != 0)[:, None]
    totals = xp.where(seen, weights[:, None], 0).sum(0)
    return xp.where(seen, X, weights @ xp.where(seen, X, 0) / divisor(totals))


def spread_seeds(xp: Any, points: Any, weights: Any, uniforms: Any, trim: Any) -> tuple:
    """The rows that k-means++ picks for each start, and the variance left after each.

    `points` (..., n, p) and `uniforms` (..., starts, k) may have the same leading axes.
    """
    # With its last two entries swapped and the others times -2, a row gives squared distances.
    norms = xp.einsum("...p,...p->...", points, points)[..., None]
    rows = xp.concatenate([points, xp.ones_like(norms), norms], -1)

    keen = np.arange(uniforms.shape[-2])[:, None] % 2 == 0

    def pick(state: tuple[Any, Any], uniform: Any) -> tuple:
        chances, nearest = state
        seed = _drawn(xp, chances, uniform)
        own = xp.take_along_axis(rows, seed[..., None], -2)
        own = xp.concatenate([-2 * own[..., :-2], own[..., :-3:-1]], -1)
        nearest = xp.minimum(xp.abs(own @ rows.mT), nearest)
        far = nearest if trim is None else trimmed(xp, nearest, weights, trim)
        chances = weights * far
        variance = chances.sum(-1) / points.shape[-1]
        if uniforms.shape[-1] >= _MANY:
            far = xp.where(keen, far / divisor(far.max(-1, keepdims=True)), 1)
            chances *= far * far * far
        return (chances, nearest), (seed, variance)

    chances = xp.broadcast_to(weights, (*uniforms.shape[:-1], len(weights)))
    state, turns = (chances, xp.full_like(chances, np.inf)), xp.moveaxis(uniforms, -1, 0)
    if xp is not np:
        state = varying_together(state, (points, turns, trim))
        return jax.tree.map(lambda a: xp.moveaxis(a, 0, -1), lax.scan(pick, state, turns)[1])
    found = []
    for uniform in turns:
        state, picked = pick(state, uniform)
        found.append(picked)
    return tuple(np.stack(part, -1) for part in zip(*found))


def _drawn(xp: Any, chances: Any, uniform: Any) -> Any:
    """An index along the last axis, in proportion to `chances`."""
    if xp is not np:
        running = xp.cumsum(chances, -1)
        return (running < uniform[..., None] * running[..., -1:]).sum(-1)
    # NumPy's running sums are slow, so a block is drawn first.
    n = chances.shape[-1]
    length = math.isqrt(n)
    ends = np.cumsum(np.add.reduceat(chances, np.arange(0, n, length), -1), -1)
    wanted = uniform[..., None] * ends[..., -1:]
    passed = ends < wanted
    wanted -= np.where(passed, ends, 0).max(-1, keepdims=True)
    places = np.minimum(passed.sum(-1, keepdims=True) * length + np.arange(length), n - 1)
    running = np.cumsum(np.take_along_axis(chances, places, -1), -1)
    within = (running < np.minimum(wanted, running[..., -1:])).sum(-1, keepdims=True)
    return np.take_along_axis(places, within, -1)[..., 0]


def trimmed(xp: Any, nearest: Any, weights: Any, trim: Any) -> Any:
    """Zero for the rows that will be trimmed, which must not attract the seeds."""
    ordered = xp.sort(xp.where(weights > 0, nearest, xp.inf), -1)
    last = xp.floor((1 - trim) * ((weights > 0).sum(dtype=nearest.dtype) - 1)).astype("int32")
    return xp.where(nearest > ordered[..., last, None], 0, nearest)
