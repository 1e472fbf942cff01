"""Moving rows to the devices, in the layouts of the two kinds of kernel."""

import math
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from .._data.dataset import Dataset
from .._data.rounding import given_rounding
from .._data.units import chunks
from .._ecm.rounding_variance import Slopes
from .._ecm.rows import Observed, Rows
from .._ecm.student import LARGEST_DF
from .compilation import WHOLE, cast
from .devices import AXIS, Placement


def _options(data: Dataset, shared: bool, dtype: str, count: int) -> Any:
    """The fields of `Observed` and of `Rows` that follow the weights.

    With `shared`, options that are off get values without effect, so that one kernel serves all
    the searches of a call: intervals of width zero, an immense df, and powers of 1.
    """
    rounding, extras = data.rounding_variance, data.extras
    if shared:
        rounding = rounding or given_rounding(0, None, data.p).variance(data.units)
        if data.among_kinds:
            rounding = rounding._replace(slopes=rounding.slopes or Slopes(*np.ones((4, data.p))))
            extras = extras._replace(df=min(data.df, LARGEST_DF))
    return cast((None, data.trim or None, count, None, rounding, extras), dtype)


def tiled_rows(
    data: Dataset, shared: bool, n_tiles: int, length: int, dtype: str, placement: Placement
) -> tuple[Rows, Rows]:
    """The first rows in tiles, padded with weight zero, and how the devices divide them."""
    # JAX shares a buffer that is aligned to 64 bytes, and copies any other.
    size = n_tiles * data.p * length
    spare = np.zeros(size + 16, dtype)
    x = spare[-spare.ctypes.data % 64 // spare.itemsize :][:size].reshape(n_tiles, data.p, length)
    weights = np.zeros((n_tiles, length), dtype)
    for part in chunks(min(n_tiles, math.ceil(len(data) / length)), length * data.p):
        values, masses = data.read(slice(part.start * length, part.stop * length))
        missing = -len(values) % length
        x[part] = np.pad(values, [(0, missing), (0, 0)]).reshape(-1, length, data.p).swapaxes(1, 2)
        weights[part] = np.pad(masses, (0, missing)).reshape(-1, length)
    axis = AXIS if placement.by_rows else None
    specs: Any = PartitionSpec(None, None, axis), PartitionSpec(None, axis)
    placed = placement.put(x, specs[0]), placement.put(weights, specs[1])
    rows = Rows(*placed, *_options(data, shared, dtype, n_tiles))
    return rows, jax.tree.map(lambda _: WHOLE, rows)._replace(x=specs[0], weights=specs[1])


def observed_rows(
    data: Dataset, shared: bool, n_rows: int, dtype: str, placement: Placement
) -> Observed:
    """The first rows on the devices, padded to one of a few lengths. Devices take them in turn."""
    n_parts = len(placement.devices) if placement.by_rows else 1
    step = 1 << max(math.ceil(n_rows / n_parts).bit_length() - 3, 7)
    length = step * math.ceil(n_rows / n_parts / step)
    X, weights = np.zeros((n_parts, length, data.p), dtype), np.zeros((n_parts, length), dtype)
    for part in chunks(n_rows, data.p):
        place, device = np.divmod(np.arange(part.start, part.stop), n_parts)
        X[device, place], weights[device, place] = data.read(part)
    spec = PartitionSpec(AXIS if placement.by_rows else None)
    rows = placement.put(X.reshape(-1, data.p), spec), placement.put(weights.ravel(), spec)
    return Observed(*rows, *_options(data, shared, dtype, n_rows))
