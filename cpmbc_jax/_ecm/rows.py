"""The data as the E-step reads it: tiles of rows, possibly spread over devices."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .extras import Extras
from .gaussians import Frame
from .rounding_variance import RoundingVariance

Total = TypeVar("Total")

_LONGEST_TILE = 4096
# Each pattern of gaps in a tile costs as much as the whole tile.
_FEW_ROWS = 1536


def tile_with_gaps(n: int) -> int:
    return 16 if n <= _FEW_ROWS else 96


class Observed(NamedTuple):
    """The data of one problem. The fields that are None cost nothing."""

    X: Float[Array, "n p"]
    weights: Float[Array, " n"]
    labels: Int[Array, " n"] | None = None  # the known component, or -1
    trim: Float[Array, ""] | None = None  # the share of the weight to leave out
    n_rows: Int[Array, ""] | None = None  # later rows have weight zero, and need not be read
    frame: Frame | None = None  # for the expanded form alone, and with full covariances
    rounding_variance: RoundingVariance | None = None
    extras: Extras = Extras()


class Rows(NamedTuple):
    """`Observed` in tiles, padded with weight zero. Weights, labels and trim may vary by lane.

    Where the lanes fall into units with rows of their own, those four have the units first.
    """

    x: Float[Array, "tiles p rows"]
    weights: Float[Array, "tiles ... rows"]
    labels: Int[Array, "tiles ... rows"] | None = None
    trim: Float[Array, "..."] | None = None
    n_tiles: Int[Array, ""] | None = None  # read only this many tiles
    frame: Frame | None = None
    rounding_variance: RoundingVariance | None = None
    extras: Extras = Extras()

    def of_lanes(self, lanes: Int[Array, " m"]) -> "Rows":
        """As some lanes of one unit see them."""

        def picked(a: Array | None, n_axes: int, axis: int = 0) -> Any:
            return a if a is None or a.ndim == n_axes else jnp.take(a, lanes, axis, mode="clip")

        n_axes = Extras(gaps=1, noise=1, means=2, weights=1, equal=0, df=0)
        return self._replace(
            weights=picked(self.weights, 2, 1),
            labels=picked(self.labels, 2, 1),
            trim=picked(self.trim, 0),
            extras=Extras(*map(picked, self.extras, n_axes)),
        )


def as_rows(observed: Observed, longest: int | None = None) -> Rows:
    """Tiles of up to `longest` rows. The weights and labels may have leading axes of lanes."""
    X, weights, labels, trim, n_rows, *rest = observed
    if jax.export.is_symbolic_dim(X.shape[0]):
        known = None if labels is None else labels[None]
        return Rows(X.T[None], weights[None], known, trim, None, *rest)  # type: ignore[arg-type]
    longest = longest or (_LONGEST_TILE if observed.extras.gaps is None else tile_with_gaps(len(X)))
    n_tiles = -(-len(X) // longest)
    length = -(-len(X) // n_tiles)
    if n_tiles > 1:
        length += -length % 16  # whole vector registers

    def tiled(a: Array, mode: str) -> Array:
        padding = [(0, 0)] * (a.ndim - 1) + [(0, n_tiles * length - len(X))]
        return jnp.moveaxis(jnp.pad(a, padding, mode).reshape(*a.shape[:-1], -1, length), -2, 0)

    known = None if labels is None else tiled(labels, "edge")
    used = None if n_rows is None or n_tiles == 1 else -(-n_rows.max() // length)
    return Rows(tiled(X.T, "edge"), tiled(weights, "constant"), known, trim, used, *rest)  # type: ignore[arg-type]


def by_pattern(observed: Observed) -> Observed:
    """The same problem, with the rows that have the same gaps together."""
    if observed.extras.gaps is None:
        return observed
    codes = np.random.default_rng(0).integers(1, 2**31, observed.X.shape[1], np.int32)
    order = jnp.argsort(jnp.where(jnp.isnan(observed.X), codes, 0).sum(1, dtype=jnp.int32))
    X, weights, labels = jax.tree.map(lambda a: a[order], observed[:3])
    return observed._replace(X=X, weights=weights, labels=labels)


def near_origin(observed: Observed) -> tuple[Observed, Float[Array, " p"]]:
    """The same problem moved as far towards the origin as brings every row nearer, and that shift.

    Means then keep their digits for the short steps of EM. The shift does not read the weights, so
    that lanes with different ones still share X. Rows of zeros are taken for padding.
    """
    X = lax.stop_gradient(observed.X)
    counted = ~jnp.isnan(X) & (X != 0).any(1, keepdims=True)
    low, high = X.min(0, where=counted, initial=np.inf), X.max(0, where=counted, initial=-np.inf)
    shift = jnp.where(low <= high, jnp.clip(0, low, high), 0)
    rounding_variance, extras = observed.rounding_variance, observed.extras
    if rounding_variance is not None:
        rounding_variance = rounding_variance.moved(shift)
    if extras.means is not None:
        extras = extras._replace(means=extras.means - shift)
    return observed._replace(
        X=observed.X - shift, rounding_variance=rounding_variance, extras=extras
    ), shift


def rows_of_tile(observed: Observed, longest: int) -> Rows:
    """`as_rows` for arrays with leading axes of units and lanes, of size 1 where shared."""
    observed = jax.tree.map(lambda a: a[:, 0] if a.shape[1] == 1 else a, observed)
    n_units = max(len(a) for a in jax.tree.leaves(observed))
    if n_units == 1:
        return as_rows(jax.tree.map(lambda a: a[0], observed), longest)
    each = jax.tree.map(lambda a: jnp.broadcast_to(a, (n_units, *a.shape[1:])), observed)
    rows = jax.vmap(lambda one: as_rows(one, longest))(each)
    return rows if rows.n_tiles is None else rows._replace(n_tiles=rows.n_tiles.max())


def fold_tiles(rows: Rows, step: Callable[[Any, Total], Total], start: Total) -> Total:
    """Apply `step(tile index, total)` to each tile in use."""
    if rows.n_tiles is not None:
        return lax.fori_loop(jnp.int32(0), rows.n_tiles, step, start)
    if len(rows.x) == 1:
        return step(0, start)
    # Recomputing each tile keeps the memory of a derivative at that of the data.
    step, tiles = jax.checkpoint(step), jnp.arange(len(rows.x), dtype=jnp.int32)
    return lax.scan(lambda total, i: (step(i, total), None), start, tiles)[0]


def sum_tiles(rows: Rows, term: Callable[[Any], Total], axis_name: str | None) -> Total:
    """Sum `term(tile index)` over the tiles, and over the devices along `axis_name`."""
    term = jax.jit(term)  # traced once for its shape and for the loop
    shapes = jax.eval_shape(term, jnp.int32(0))
    zeros = jax.tree.map(lambda a: jnp.zeros_like(rows.x, a.dtype, a.shape), shapes)
    total = fold_tiles(rows, lambda i, sums: jax.tree.map(jnp.add, sums, term(jnp.int32(i))), zeros)
    return total if axis_name is None else lax.psum(total, axis_name)
