"""The data as the E-step reads it: tiles of rows, possibly spread over devices."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

Total = TypeVar("Total")

_LONGEST_TILE = 4096


class Rows(NamedTuple):
    """Padding has weight zero. The fields that are None cost nothing."""

    x: Float[Array, "tiles p rows"]
    weights: Float[Array, "tiles rows"]
    labels: Int[Array, "tiles rows"] | None = None  # the known component, or -1
    trim: Float[Array, ""] | None = None  # the share of the weight to leave out
    n_tiles: Int[Array, ""] | None = None  # read only this many tiles


def as_rows(
    X: Float[Array, "n p"], weights: Array, labels: Array | None, trim: Array | None
) -> Rows:
    n_tiles = -(-len(X) // _LONGEST_TILE)
    length = -(-len(X) // n_tiles)

    def tiled(a: Array, mode: str) -> Array:
        padding = [(0, n_tiles * length - len(a))] + [(0, 0)] * (a.ndim - 1)
        return jnp.pad(a, padding, mode).reshape(n_tiles, length, *a.shape[1:])

    known = None if labels is None else tiled(labels, "edge")
    return Rows(jnp.swapaxes(tiled(X, "edge"), 1, 2), tiled(weights, "constant"), known, trim)


def fold_tiles(rows: Rows, step: Callable[[Any, Total], Total], start: Total) -> Total:
    """Apply `step(tile index, total)` to each tile in use."""
    if rows.n_tiles is not None:
        return lax.fori_loop(jnp.int32(0), rows.n_tiles, step, start)
    if len(rows.x) == 1:
        return step(0, start)
    # Recomputing each tile keeps the memory of a derivative at that of the data.
    return lax.fori_loop(jnp.int32(0), len(rows.x), jax.checkpoint(step), start)


def sum_tiles(rows: Rows, term: Callable[[Any], Total], axis_name: str | None) -> Total:
    """Sum `term(tile index)` over the tiles, and over the devices along `axis_name`."""
    term = jax.jit(term)  # traced once for its shape and for the loop
    shapes = jax.eval_shape(term, jnp.int32(0))
    zeros = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
    total = fold_tiles(rows, lambda i, sums: jax.tree.map(jnp.add, sums, term(jnp.int32(i))), zeros)
    return total if axis_name is None else lax.psum(total, axis_name)
