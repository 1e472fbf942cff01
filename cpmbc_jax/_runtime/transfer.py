"""Moving rows to the devices, in the layouts of the two kinds of kernel."""

import math

import jax
import numpy as np
from jax.sharding import PartitionSpec

from .._data.dataset import Dataset
from .._data.rounding import given_rounding
from .._data.units import chunks
from .._ecm.likelihood import Likelihood
from .._ecm.rounding_variance import Slopes
from .._ecm.rows import Observed, Rows
from .._ecm.student import LARGEST_DF
from .._ecm.table import Table
from .compilation import WHOLE, cast
from .devices import AXIS, Placement


def _likelihood(data: Dataset, shared: bool, dtype: str) -> Likelihood:
    """With `shared`, options that are off get values without effect.

    One kernel then serves all the searches of a call. Those values are intervals of width zero, an
    immense df, and powers of 1.
    """
    found = data.likelihood
    if shared:
        rounding = found.rounding or given_rounding(0, None, data.p).variance(data.units)
        if data.among_kinds:
            rounding = rounding._replace(slopes=rounding.slopes or Slopes(*np.ones((4, data.p))))
            found = found._replace(df=min(data.df, LARGEST_DF))
        found = found._replace(rounding=rounding)
    return cast(found, dtype)


def _zeros(like: Table, length: int, dtype: str) -> Table:
    """With a first axis of this length. JAX shares a buffer that is aligned to 64 bytes."""

    def aligned(a: np.ndarray) -> np.ndarray:
        size = length * a[0].size
        spare = np.zeros(size + 16, a.dtype)
        return spare[-spare.ctypes.data % 64 // a.itemsize :][:size].reshape(length, *a.shape[1:])

    return jax.tree.map(aligned, cast(like, dtype))


def tiled_rows(
    data: Dataset, shared: bool, n_tiles: int, length: int, dtype: str, placement: Placement
) -> tuple[Rows, Rows]:
    """The first rows in tiles, padded with weight zero, and how the devices divide them."""
    tiles = _zeros(data.read(slice(1)).tiled(1, length), n_tiles, dtype)
    for part in chunks(min(n_tiles, math.ceil(len(data) / length)), length * data.p):
        some = data.read(slice(part.start * length, part.stop * length))
        jax.tree.map(np.copyto, tiles.take(part), some.tiled(part.stop - part.start, length))
    axis = AXIS if placement.by_rows else None
    specs = jax.tree.map(lambda a: PartitionSpec(*[None] * (a.ndim - 1), axis), tiles)
    placed = jax.tree.map(placement.put, tiles, specs)
    rows = Rows(placed, _likelihood(data, shared, dtype), n_tiles=np.int32(n_tiles))
    return rows, jax.tree.map(lambda _: WHOLE, rows)._replace(tiles=specs)


def padded_table(
    data: Dataset, n_rows: int, length: int, dtype: str, n_parts: int = 1, shared: bool = False
) -> Observed:
    """The first rows, dealt in turn to parts of this length, which are padded with weight zero."""
    table = _zeros(data.read(slice(1)), n_parts * length, dtype)
    for part in chunks(n_rows, data.p):
        place, device = np.divmod(np.arange(part.start, part.stop), n_parts)
        for whole, some in zip(*map(jax.tree.leaves, (table, data.read(part)))):
            whole[device * length + place] = some
    return Observed(table, _likelihood(data, shared, dtype), n_rows=np.int32(n_rows))


def observed_rows(
    data: Dataset, shared: bool, n_rows: int, dtype: str, placement: Placement
) -> Observed:
    """The first rows on the devices, padded to one of a few lengths."""
    n_parts = len(placement.devices) if placement.by_rows else 1
    step = 1 << max(math.ceil(n_rows / n_parts).bit_length() - 3, 7)
    length = step * math.ceil(n_rows / n_parts / step)
    observed = padded_table(data, n_rows, length, dtype, n_parts, shared)
    spec = PartitionSpec(AXIS if placement.by_rows else None)
    return observed._replace(table=jax.tree.map(lambda a: placement.put(a, spec), observed.table))
