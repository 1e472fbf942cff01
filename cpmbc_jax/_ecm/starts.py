"""Random starts, of four kinds in turn, because each kind fails on some data.

Three are k-means++ seeds, with distances between standardized, whitened and raw rows. The fourth
is the paper's: each component is the mean and covariance of p + 1 random rows.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from .._numerics.lanes import epsilon
from .._numerics.spectrum import Spectrum, decompose
from .arguments import checked_active, checked_key, checked_table, jitted
from .state import Components, Mixture, Statistics, check_shapes, to_mixture

_KINDS = 4


def draw_starts(
    xp: Any, X: Any, weights: Any, uniforms: Any, trim: Any = None, used: Any = None
) -> Statistics:
    """Statistics with a leading axis of starts, from uniform numbers of shape (starts, k, p + 1).

    `xp` is `numpy`, with which the host needs no compilation, or `jax.numpy`. `used` gives
    each start its own number of components, after which the others are empty.
    """
    n_starts, k, _ = uniforms.shape
    p, eps = X.shape[1], epsilon(X)
    weights = weights / weights.sum()
    X = roughly_filled(xp, X, weights)
    centred = X - weights @ X
    covariance = (weights * centred.T) @ centred
    variances = xp.diag(covariance)
    scales = xp.sqrt(variances + eps**2 * variances.max())
    identity = xp.eye(p, dtype=X.dtype)
    correlation = covariance / (scales * scales[:, None]) + eps**0.5 * identity
    whole = scales[:, None] * xp.linalg.cholesky(correlation)
    roots = (xp.diag(scales), whole, scales.max() * identity)

    used = np.full(n_starts, k) if used is None else used
    parts = []
    for kind, root in enumerate(roots):
        points = xp.linalg.solve(root, centred.T).T
        seeds, left = spread_seeds(xp, points, weights, uniforms[kind::_KINDS, :, 0], trim)
        variance = xp.take_along_axis(left, used[kind::_KINDS, None] - 1, 1)
        scatters = (variance[:, None] + eps) * (root @ root.T)
        parts.append((X[seeds], xp.repeat(scatters[:, None], k, 1)))
    chosen = xp.searchsorted(xp.cumsum(weights), uniforms[_KINDS - 1 :: _KINDS])
    subsets = X[xp.minimum(chosen, len(X) - 1)]
    means = subsets.mean(2)
    deviations = subsets - means[:, :, None]
    scatters = xp.swapaxes(deviations, 2, 3) @ deviations / (p + 1)
    # A little of the whole covariance keeps repeated rows from giving a singular start.
    parts.append((means, scatters + (1e-2 if trim is None else 1e-6) * (whole @ whole.T)))

    order = np.argsort(np.concatenate([np.arange(i, n_starts, _KINDS) for i in range(_KINDS)]))
    means, scatters = (xp.concatenate(pieces)[order] for pieces in zip(*parts))
    counts = xp.asarray(np.arange(k) < used[:, None], X.dtype)
    return Statistics(counts / counts.sum(1, keepdims=True), means, scatters)


def roughly_filled(xp: Any, X: Any, weights: Any) -> Any:
    """Gaps, and rows without weight, hold their column's mean. That will do for a start."""
    seen = ~xp.isnan(X) & (weights != 0)[:, None]
    totals = xp.where(seen, weights[:, None], 0).sum(0)
    return xp.where(seen, X, weights @ xp.where(seen, X, 0) / xp.where(totals > 0, totals, 1))


def spread_seeds(xp: Any, points: Any, weights: Any, uniforms: Any, trim: Any) -> tuple:
    """The rows that k-means++ picks for each start, and the variance left after each."""
    norms = (points**2).sum(1)
    chances = xp.broadcast_to(weights, (len(uniforms), len(points)))
    seeds, left, nearest = [], [], xp.inf
    for uniform in uniforms.T:
        running = xp.cumsum(chances, 1)
        seed = (running < uniform[:, None] * running[:, -1:]).sum(1)
        squares = norms - 2 * points[seed] @ points.T + norms[seed, None]
        nearest = xp.clip(squares, 0, nearest)
        chances = weights * (nearest if trim is None else trimmed(xp, nearest, weights, trim))
        seeds.append(seed)
        left.append(chances.sum(1))
    return xp.stack(seeds, 1), xp.stack(left, 1) / points.shape[1]


def trimmed(xp: Any, nearest: Any, weights: Any, trim: Any) -> Any:
    """Zero for the rows that will be trimmed, which must not attract the seeds."""
    ordered = xp.sort(xp.where(weights > 0, nearest, xp.inf), 1)
    last = xp.floor((1 - trim) * ((weights > 0).sum(dtype=nearest.dtype) - 1)).astype("int32")
    return xp.where(nearest > ordered[:, last, None], 0, nearest)


@jitted("k", "n_starts")
def random_starts(
    key: PRNGKeyArray,
    X: Float[ArrayLike, "n p"],
    k: int,
    n_starts: int,
    sample_weight: Float[ArrayLike, " n"] | None = None,
    *,
    active: ArrayLike | None = None,
) -> Mixture:
    """Mixtures with a leading axis of starts. They obey no model: `solve` makes them feasible.

    Rows are drawn in proportion to `sample_weight`, and those of weight zero have no effect. Only
    the first `active` components have weight. That number may be traced, while `k` is static.
    """
    key, X = checked_key(key), checked_table(X)
    if k < 1 or n_starts < 1:
        raise ValueError(f"k and n_starts must be positive, not {k} and {n_starts}")
    shares = (
        jnp.ones_like(X[:, 0]) if sample_weight is None else jnp.asarray(sample_weight, X.dtype)
    )
    check_shapes(X=(X, "np"), sample_weight=(shares, "n"))
    active, valid = checked_active(active, k)
    uniforms = jax.random.uniform(key, (n_starts, k, X.shape[1] + 1), X.dtype)
    with jax.default_matmul_precision("highest"):
        used = jnp.full(n_starts, active)
        weights, means, scatters = draw_starts(jnp, X, shares, uniforms, used=used)
    weights = jnp.where(valid & (shares >= 0).all(), weights, jnp.nan)
    values, rotations = jax.vmap(decompose)(scatters)
    values = jnp.maximum(values, epsilon(X) * values[..., :1])
    return to_mixture(Components(weights, means, Spectrum(values, rotations)))
