"""Moving rows and tiles of starts between the host's layout and a kernel's."""

import math
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from .._data.dataset import Dataset
from .._data.units import chunks
from .._ecm.loop import Controls, Status
from .._ecm.rows import Observed, Rows
from .compilation import cast
from .devices import AXIS, Placement
from .kernel import Lanes, Outcome, Signature, compiled
from .population import Population


def tile_rows(
    data: Dataset, n_tiles: int, length: int, dtype: str
) -> tuple[np.ndarray, np.ndarray]:
    """The first rows and their weights in the kernel's layout, padded with weight zero."""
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
    return x, weights


def observed_rows(data: Dataset, n_rows: int, dtype: str, placement: Placement) -> Observed:
    """The first rows on the devices, padded to one of a few lengths. Devices take them in turn."""
    n_parts = len(placement.devices) if placement.by_rows else 1
    step = 1 << max(math.ceil(n_rows / n_parts).bit_length() - 3, 7)
    length = step * math.ceil(n_rows / n_parts / step)
    X, weights = np.zeros((n_parts, length, data.p), dtype), np.zeros((n_parts, length), dtype)
    for part in chunks(n_rows, data.p):
        place, device = np.divmod(np.arange(part.start, part.stop), n_parts)
        X[device, place], weights[device, place] = data.read(part)
    spec = PartitionSpec(AXIS if placement.by_rows else None)
    with jax.enable_x64(True):
        rows = placement.put(X.reshape(-1, data.p), spec), placement.put(weights.ravel(), spec)
    trim: Any = np.array(data.trim, dtype) if data.trim else None
    blur, extras = cast((data.blur, data.extras), dtype)
    return Observed(*rows, None, trim, np.int32(n_rows), None, blur, extras)  # type: ignore[arg-type]


def advance_tile(
    signature: Signature,
    rows: Rows,
    controls: Controls,
    constants: np.ndarray,
    population: Population,
    members: np.ndarray,
) -> None:
    """Advance one tile of the population in place."""
    k, dtype, placement = signature.k, signature.dtype, signature.placement
    filled = np.resize(members, signature.tiling.lanes)
    with np.errstate(over="ignore"):
        model = signature.structure.unflatten(constants[population.cell[filled]].T.astype(dtype))
    parameters = (population.statistics, population.components.spectrum)
    lanes = Lanes(model, *jax.tree.map(lambda a: a[filled, :k].astype(dtype), parameters))
    # A positive tolerance below the rounding of the objective could never be met.
    tol = np.maximum(controls.tol, 16 * np.finfo(dtype).eps) if controls.tol else 0
    controls = jax.tree.map(
        lambda value, like: np.asarray(value, like.dtype),
        controls._replace(tol=tol),
        signature.arguments()[2],
    )
    kernel = compiled(signature)
    with jax.enable_x64(dtype == "float64"):
        if len(placement.devices) > 1:
            lanes = jax.tree.map(lambda a: placement.put(a, signature.specs()[1]), lanes)
        outcome = jax.tree.map(
            lambda a: np.asarray(a)[: len(members)], kernel(rows, lanes, controls)
        )
    failed = outcome.status == Status.COLLAPSED
    outcome = outcome._replace(
        objective=np.where(failed, -np.inf, outcome.objective),
        n_iter=population.n_iter[members] + outcome.n_iter,
    )
    for name in Outcome._fields:
        for target, values in zip(
            *map(jax.tree.leaves, (getattr(population, name), getattr(outcome, name)))
        ):
            target[(members, slice(k))[: target.ndim]] = values
