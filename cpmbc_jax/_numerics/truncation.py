"""Optimal truncation (Fritz, García-Escudero and Mayo-Iscar, 2013).

The values d are clipped to [m, c m], with the m that minimizes Σ w (log λ + d / λ) over the
clipped values λ. That derivative has the sign of the increasing, piecewise linear function

    g(m) = Σ w (m - d)₊ - Σ w (d / c - m)₊,

so a value d is raised if g(d) < 0, and lowered unless g(d / c) < 0. From those, m follows.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._forks import check_not_forked
from .derivatives import constant_unless
from .lanes import broadcasting, divisor, einsum, floating
from .platforms import on_accelerator

# Up to this length, g at all the breakpoints costs least.
_LONGEST_QUADRATIC = 112
_LONGEST_BROADCAST, _BLOCK = 16, 8


def negative_by_sorting(values: Array, scaled: Array, weights: Array) -> Array:
    """Whether g < 0 at each of `values` and then of `scaled`, by a sort and a scan."""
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
    last = jnp.where((raised < lowered) & beyond, points, -jnp.inf).max(0)
    return jnp.concatenate([values, scaled]) <= last


def negative_by_bisection(values: Array, scaled: Array, weights: Array) -> Array:
    """The same, by finding the last number with g < 0 bit by bit. A CPU sorts far more slowly."""
    rows = [jnp.moveaxis(a, 0, -1) for a in (values, scaled, weights)]
    n_bits = 8 * values.dtype.itemsize

    def add_bit(done: Array, found: Array) -> Array:
        tried = found | (1 << (n_bits - 2 - done).astype(found.dtype))
        point = lax.bitcast_convert_type(tried, values.dtype)[..., None]
        g = einsum("...m,...m->...", rows[2], point - _nearest(point, *rows[:2]))
        return jnp.where(g < 0, tried, found)

    none = jnp.zeros_like(values[0] + scaled[0] + weights[0], f"int{n_bits}")
    last = lax.bitcast_convert_type(lax.fori_loop(0, n_bits - 1, add_bit, none), values.dtype)
    return (jnp.concatenate([values, scaled]) <= last) & (last > 0)


def _nearest(points: Array, value: Array, scale: Array) -> Array:
    """`where` is quicker than `clip`, which takes care over NaN."""
    return jnp.where(points > value, value, jnp.where(points < scale, scale, points))


def negative_directly(values: Array, scaled: Array, weights: Array) -> Array:
    """The same, from g at every breakpoint."""
    points = jnp.concatenate([values, scaled])

    def term(points: Array, value: Array, scale: Array, weight: Array) -> Array:
        return weight * (points - _nearest(points, value, scale))

    if len(values) <= _LONGEST_BROADCAST or on_accelerator():
        g = term(points, values[:, None], scaled[:, None], weights[:, None]).sum(0)
    else:
        # XLA vectorizes this only with the points last, and with no total that is carried along.
        at_points = functools.partial(term, jnp.moveaxis(points, 0, -1))
        padding = [(0, -len(values) % _BLOCK)] + [(0, 0)] * (values.ndim - 1)
        blocks = [
            jnp.pad(a, padding).reshape(-1, _BLOCK, *a.shape[1:], 1)
            for a in (values, scaled, weights)
        ]
        sums = lax.map(lambda block: functools.reduce(jnp.add, map(at_points, *block)), blocks)
        g = jnp.moveaxis(sums.sum(0), -1, 0)
    return g < 0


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
    route = negative_by_sorting if on_accelerator() else negative_by_bisection
    route = negative_directly if len(values) <= _LONGEST_QUADRATIC else route
    negative = route(*lax.stop_gradient((values, scaled, weights)))
    below, above = negative[: len(values)], ~negative[len(values) :]
    raising, lowering = jnp.where(below, weights, 0), jnp.where(above, weights, 0)
    raised, total, moment = jnp.stack(
        [raising, raising + lowering, raising * values + lowering * scaled], 1
    ).sum(0)
    low = moment / divisor(total)
    clipped = jnp.where(above | (scaled > low), c * low, values)
    clipped = jnp.where(below | (values < low), low, clipped)
    slack = (raised == 0) & (c > 1) & (weights > 0)
    return jnp.where(unbounded | slack, values, clipped)


@jax.jit
@broadcasting
def optimal_truncation(
    values: Float[ArrayLike, "J L"], c: ArrayLike, weights: Float[ArrayLike, " J"] | None = None
) -> Float[Array, "J L"]:
    """Clip values to the interval [m, c·m] that costs the least likelihood.

    The result λ minimizes the weighted sum of log λ + d / λ over the values d. Values whose ratio
    is already at most `c` are returned as they are.

    Args:
        values: Non-negative numbers, of shape (J, L).
        c: The largest ratio that is allowed between two results. One below 1 gives NaN.
        weights: A weight for each of the J rows. A row of weight zero is clipped to the interval
            that the others set, and is NaN where it was not finite.

    Returns:
        The clipped values.

    Raises:
        ValueError: If an argument has the wrong shape or type.
    """
    check_not_forked()
    values = floating(values)
    if values.ndim != 2:
        raise ValueError(f"values must have shape (J, L), not {values.shape}; use values[None]")
    if jnp.ndim(c):
        raise ValueError(f"c must be a scalar, not of shape {jnp.shape(c)}; use jax.vmap for many")
    weights = jnp.ones_like(values[:, 0]) if weights is None else jnp.asarray(weights, values.dtype)
    if weights.shape != values.shape[:1]:
        raise ValueError(f"weights must have shape ({len(values)},), not {weights.shape}")
    weights = jnp.where((weights != 0).any(), weights, 1)[:, None]
    ignored = (weights == 0) & ~jnp.isfinite(values)
    values, c = jnp.where(ignored, 1, values), jnp.asarray(c, values.dtype)
    weights = jnp.where(ignored, 0, weights)
    sound = jnp.isfinite(weights * values).all() & (c >= 1)
    values, weights, c = constant_unless(sound, (values, weights, c))
    found = truncate(values.ravel(), c, weights.ravel()).reshape(values.shape)
    feasible = (values.max() <= c * values.min()) & (c > 1)
    return jnp.where(ignored | ~(c >= 1), jnp.nan, jnp.where(feasible, values, found))
