"""Leaving out the share of the weight that fits worst."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .rows import Rows, fold_tiles, sum_tiles


def _ordinals(x: Array) -> Array:
    """Integers in the same order as the floats."""
    bits = lax.bitcast_convert_type(x, jnp.dtype(f"int{8 * x.dtype.itemsize}"))
    return jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)


def kept_shares(
    rows: Rows,
    score: Callable[[Any], Float[Array, "... rows"]],
    lanes: tuple[int, ...],
    axis_name: str | None,
    at_once: bool,
    differentiable: bool,
) -> Callable[[Any], Float[Array, "... rows"]]:
    """For each tile, how much of each row is kept: 1 above the cut, 0 below, a part at it.

    The cut is found by bisecting its bits. That is exact, needs only sums, which tiles and
    devices can share, and on a CPU is quicker than sorting. Each sum goes tile by tile, or
    `at_once` over all the rows. A derivative holds the cut fixed, and moves the part kept there.
    """
    assert rows.likelihood.trim is not None
    n_tiles, _, length = rows.tiles.X.shape
    empty = _ordinals(jnp.zeros_like(rows.tiles.X, shape=(n_tiles, *lanes, length)))
    ranks = fold_tiles(rows, lambda i, all: all.at[i].set(_ordinals(score(i))), empty)

    def weight_below(cut: Array) -> Array:
        if at_once:
            # Tiles that are not in use have weight zero.
            weights = jnp.expand_dims(
                rows.tiles.weights, range(1, 1 + ranks.ndim - rows.tiles.weights.ndim)
            )
            total = jnp.where(ranks < cut[..., None], weights, 0).sum((0, -1))
            return total if axis_name is None else lax.psum(total, axis_name)
        return sum_tiles(
            rows,
            lambda i: jnp.where(ranks[i] < cut[..., None], rows.tiles.weights[i], 0).sum(-1),
            axis_name,
        )

    amount = rows.likelihood.trim * sum_tiles(
        rows, lambda i: rows.tiles.weights[i].sum(-1), axis_name
    )

    def bisect(_: Array, bracket: tuple[Array, Array, Array, Array]) -> tuple:
        low, high, below_low, below_high = bracket
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        below = lax.stop_gradient(weight_below(middle))
        up = below <= amount
        return (
            jnp.where(up, middle, low),
            jnp.where(up, high, middle),
            jnp.where(up, below, below_low),
            jnp.where(up, below_high, below),
        )

    limits, nothing = jnp.iinfo(ranks.dtype), jnp.zeros_like(rows.tiles.X, shape=lanes)
    ends = (jnp.full_like(nothing, end, ranks.dtype) for end in (limits.min, limits.max))
    cut, end, below, through = lax.fori_loop(0, limits.bits, bisect, (*ends, nothing, nothing))
    if differentiable:
        below, through = weight_below(cut), weight_below(end)
    at_cut = jnp.where(through > below, through - below, 1)
    part, cut = (
        jnp.where(through > below, (through - amount) / at_cut, 1)[..., None],
        cut[..., None],
    )
    return lambda i: jnp.where(ranks[i] == cut, part, ranks[i] > cut)


def trim_rows(scores: np.ndarray, weights: np.ndarray, trim: float) -> tuple[np.ndarray, float]:
    """In NumPy: the weights that are kept, and the score below which a row counts as trimmed."""
    if not trim:
        return weights, -np.inf
    order = np.argsort(scores, stable=True)
    order = order[weights[order] > 0]
    kept = np.zeros_like(weights)
    kept[order] = np.clip(np.cumsum(weights[order]) - trim * weights.sum(), 0, weights[order])
    kept[kept < 1e-9 * weights] = 0
    lowest = scores[kept > 0].min()
    below = scores[(scores < lowest) & (weights > 0)]
    # Halfway across the gap, rounding cannot move a row to the other side.
    return kept, float(lowest + below.max()) / 2 if len(below) else float(lowest) - 1e-9
