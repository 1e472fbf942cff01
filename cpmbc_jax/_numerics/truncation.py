"""Optimal truncation (Fritz, García-Escudero and Mayo-Iscar, 2013).

The values d are clipped to [m, c m], with the m that minimizes Σ w (log λ + d / λ) over the
clipped values λ. That derivative has the sign of the increasing, piecewise linear function

    g(m) = Σ w (m - d)₊ - Σ w (d / c - m)₊,

so the last breakpoint at which g is negative tells which values are clipped, and m follows.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

# Up to this length, g at all the breakpoints costs less than a sort does on a CPU.
_LONGEST_QUADRATIC = 128
_LONGEST_BROADCAST = 16


def last_negative_by_sorting(values: Array, scaled: Array, weights: Array) -> Array:
    """The last breakpoint with g < 0, by a sort and a scan over the intervals."""
    zeros = jnp.zeros_like(weights)
    points, lower, upper = lax.sort(
        (
            jnp.concatenate([values, scaled]),
            jnp.concatenate([weights, zeros]),
            jnp.concatenate([zeros, weights]),
        ),
        dimension=0,
    )
    # Each sum starts at its own end: a total minus a prefix would lose the small values.
    raised = points * lax.cumsum(lower) - lax.cumsum(lower * points)
    lowered = lax.cumsum(upper * points, reverse=True) - points * lax.cumsum(upper, reverse=True)
    beyond = points < jnp.where(weights > 0, scaled, -jnp.inf).max(0)
    return jnp.where((raised < lowered) & beyond, points, -jnp.inf).max(0)


def last_negative_directly(values: Array, scaled: Array, weights: Array) -> Array:
    """The last breakpoint with g < 0, from g at every breakpoint."""
    points = jnp.concatenate([values, scaled])

    def term(value: Array, scale: Array, weight: Array) -> Array:
        return weight * (jnp.maximum(points - value, 0) - jnp.maximum(scale - points, 0))

    if len(values) <= _LONGEST_BROADCAST:
        g = term(values[:, None], scaled[:, None], weights[:, None]).sum(0)
    else:
        g, _ = lax.scan(
            lambda total, entry: (total + term(*entry), None),
            jnp.zeros_like(points),
            (values, scaled, weights),
            unroll=8,
        )
    return jnp.where(g < 0, points, -jnp.inf).max(0)


def truncate(
    values: Float[Array, "m ..."], c: Float[Array, "..."], weights: Array | None = None
) -> Float[Array, "m ..."]:
    """Optimal truncation along axis 0. The derivative holds the clipped set fixed."""
    if len(values) == 1:
        return values
    weights = jnp.ones_like(values) if weights is None else jnp.broadcast_to(weights, values.shape)
    unbounded = jnp.isinf(c)
    c = jnp.where(unbounded, 2, c)
    scaled = values / c
    route = (
        last_negative_directly if len(values) <= _LONGEST_QUADRATIC else last_negative_by_sorting
    )
    point = route(*lax.stop_gradient((values, scaled, weights)))
    below, above = values <= point, scaled > point
    clipped = jnp.where(below | above, weights, 0)
    total = clipped.sum(0)
    root = (clipped * jnp.where(below, values, scaled)).sum(0) / jnp.where(total > 0, total, 1)

    # Where the weighted values are feasible as they are, only the weightless ones may move.
    smallest = jnp.where(weights > 0, values, jnp.inf).min(0)
    largest = jnp.where(weights > 0, values, 0).max(0)
    slack = (largest <= c * smallest) & (c > 1)
    low = jnp.where(slack, jnp.clip(values.min(0), largest / c, smallest), root)
    high = jnp.where(slack, jnp.maximum(c * low, largest), c * low)
    raised = (values < low) | (below & ~slack)
    lowered = (values > high) | (above & ~slack)
    return jnp.where(unbounded, values, jnp.where(raised, low, jnp.where(lowered, high, values)))


@jax.jit
def optimal_truncation(
    values: Float[ArrayLike, "J L"], c: ArrayLike, weights: Float[ArrayLike, " J"] | None = None
) -> Float[Array, "J L"]:
    """The λ that minimizes Σ_j w_j Σ_l (log λ_jl + d_jl / λ_jl) with max λ / min λ at most `c`.

    `values` are the non-negative d. Feasible values are returned as they are.
    """
    values = jnp.asarray(values, jnp.result_type(jnp.asarray(values).dtype, float))
    if values.ndim != 2:
        raise ValueError(f"values must have shape (J, L), not {values.shape}; use values[None]")
    if weights is not None:
        weights = jnp.asarray(weights, values.dtype)
        if weights.shape != values.shape[:1]:
            raise ValueError(f"weights must have shape ({len(values)},), not {weights.shape}")
        weights = jnp.repeat(jnp.where((weights > 0).any(), weights, 1), values.shape[1])
    return truncate(values.ravel(), jnp.asarray(c, values.dtype), weights).reshape(values.shape)
