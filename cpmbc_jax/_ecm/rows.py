"""The data as the E-step reads it: tiles of rows, possibly spread over devices."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .gaussians import Frame
from .likelihood import Likelihood
from .table import Table

Total = TypeVar("Total")

# A tile has at most so many rows, and unless that leaves it very few, so many values.
_LONGEST_TILE, _LARGEST_TILE = 4096, 1 << 18
# Each pattern of gaps in a tile costs as much as the whole tile.
_FEW_ROWS = 1536


def tile_with_gaps(n: int) -> int:
    return 16 if n <= _FEW_ROWS else 96


class Observed(NamedTuple):
    """The data of one problem, and what is maximized on them."""

    table: Table
    likelihood: Likelihood = Likelihood()
    n_rows: Any = None  # later rows have weight zero, and need not be read
    frame: Frame | None = None  # for the expanded form alone, and with full covariances

    def weighted(self, weights: Any) -> "Observed":
        return self._replace(table=self.table._replace(weights=weights))

    def under(self, **options: Any) -> "Observed":
        return self._replace(likelihood=self.likelihood._replace(**options))


class Rows(NamedTuple):
    """`Observed` in tiles. Where lanes fall into units with rows of their own, those come first."""

    tiles: Table
    likelihood: Likelihood
    n_tiles: Any = None  # read only this many
    frame: Frame | None = None

    def of_lanes(self, lanes: Int[Array, " m"]) -> "Rows":
        """As some lanes of one unit see them."""

        def picked(a: Array | None, n_axes: int, axis: int = 0) -> Any:
            return a if a is None or a.ndim == n_axes else jnp.take(a, lanes, axis, mode="clip")

        tiles = self.tiles.map(lambda a: a, lambda a: picked(a, 2, 1))
        return self._replace(tiles=tiles, likelihood=self.likelihood.of_lanes(picked))


def as_rows(observed: Observed, longest: int | None = None) -> Rows:
    """Tiles of up to `longest` rows. The weights and labels may have leading axes of lanes."""
    table, likelihood, n_rows, frame = observed
    if jax.export.is_symbolic_dim(n := table.X.shape[0]):
        return Rows(table.transposed().take(None), likelihood, frame=frame)
    usual = min(max(_LARGEST_TILE // table.X.shape[1], 16), _LONGEST_TILE)
    n_tiles = -(-n // (longest or (usual if likelihood.gaps is None else tile_with_gaps(n))))
    length = -(-n // n_tiles)
    if n_tiles > 1:
        length += -length % 16  # whole vector registers
    used = None if n_rows is None or n_tiles == 1 else -(-n_rows.max() // length)
    return Rows(table.tiled(n_tiles, length), likelihood, n_tiles=used, frame=frame)


def by_pattern(observed: Observed) -> Observed:
    """The same problem, with the rows that have the same gaps together."""
    if observed.likelihood.gaps is None:
        return observed
    codes = np.random.default_rng(0).integers(1, 2**31, observed.table.X.shape[1], np.int32)
    order = jnp.argsort(jnp.where(jnp.isnan(observed.table.X), codes, 0).sum(1, dtype=jnp.int32))
    return observed._replace(table=observed.table.take(order))


def near_origin(observed: Observed) -> tuple[Observed, Float[Array, " p"]]:
    """The same problem moved as far towards the origin as brings every row nearer, and that shift.

    Means then keep their digits for the short steps of EM. The shift does not read the weights, so
    that lanes with different ones still share X. Rows of zeros are taken for padding.
    """
    X = lax.stop_gradient(observed.table.X)
    counted = ~jnp.isnan(X) & (X != 0).any(1, keepdims=True)
    low, high = X.min(0, where=counted, initial=np.inf), X.max(0, where=counted, initial=-np.inf)
    shift = jnp.where(low <= high, jnp.clip(0, low, high), 0)
    rounding, means = observed.likelihood.rounding, observed.likelihood.means
    observed = observed._replace(table=observed.table._replace(X=observed.table.X - shift))
    means = None if means is None else means - shift
    return observed.under(rounding=rounding and rounding.moved(shift), means=means), shift


def rows_of_tile(observed: Observed, longest: int) -> Rows:
    """`as_rows` for arrays with leading axes of units and lanes, of size 1 where shared."""
    observed = jax.tree.map(lambda a: a[:, 0] if a.shape[1] == 1 else a, observed)
    n_units = max(len(a) for a in jax.tree.leaves(observed))
    if n_units == 1:
        return as_rows(jax.tree.map(lambda a: a[0], observed), longest)
    each = jax.tree.map(lambda a: jnp.broadcast_to(a, (n_units, *a.shape[1:])), observed)
    rows = jax.vmap(lambda one: as_rows(one, longest))(each)
    return rows if rows.n_tiles is None else rows._replace(n_tiles=rows.n_tiles.max())


def without_padding(rows: Rows) -> Rows:
    """Read no tile after the last one in which a lane has weight."""
    axis = rows.tiles.X.ndim - 3
    if (n_tiles := rows.tiles.X.shape[axis]) == 1:
        return rows
    used = (jnp.moveaxis(rows.tiles.weights, axis, 0) != 0).reshape(n_tiles, -1).any(1)
    return rows._replace(n_tiles=(used * jnp.arange(1, n_tiles + 1, dtype=jnp.int32)).max())


def fold_tiles(rows: Rows, step: Callable[[Any, Total], Total], start: Total) -> Total:
    """Apply `step(tile index, total)` to each tile in use."""
    if rows.n_tiles is not None:
        return lax.fori_loop(jnp.int32(0), rows.n_tiles, step, start)
    if len(rows.tiles.X) == 1:
        return step(0, start)
    # Recomputing each tile keeps the memory of a derivative at that of the data.
    step, tiles = jax.checkpoint(step), jnp.arange(len(rows.tiles.X), dtype=jnp.int32)
    return lax.scan(lambda total, i: (step(i, total), None), start, tiles)[0]


def sum_tiles(rows: Rows, term: Callable[[Any], Total], axis_name: str | None) -> Total:
    """Sum `term(tile index)` over the tiles, and over the devices along `axis_name`."""
    term = jax.jit(term)  # traced once for its shape and for the loop
    shapes = jax.eval_shape(term, jnp.int32(0))
    zeros = jax.tree.map(lambda a: jnp.zeros_like(rows.tiles.X, a.dtype, a.shape), shapes)
    total = fold_tiles(rows, lambda i, sums: jax.tree.map(jnp.add, sums, term(jnp.int32(i))), zeros)
    return total if axis_name is None else lax.psum(total, axis_name)
