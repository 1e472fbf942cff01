"""What a finished mixture makes of each row, computed on an accelerator for a large table."""

import jax
import numpy as np

from .._data.dataset import Dataset
from .._data.density import Density, Scores
from .._data.options import Options
from .._data.units import chunks
from .._ecm.likelihood import Likelihood
from .._ecm.state import Components
from .._ecm.table import Table
from . import devices
from .compilation import Call, cast
from .population import join, take

# Below this n k p (p + 20), NumPy takes less time than the kernel does to compile.
_LEAST_WORK = 5e9
_LONGEST_TILE = 1 << 16
# A row with a lower log-density may have overflowed on a device.
_FAR_OUT = -1e20


def scores_of(density: Density, data: Dataset, options: Options) -> Scores:
    """`density.score` for the rows that it was fitted to."""
    X, (k, p) = data.X, density.components.means.shape
    size = density.components.spectrum.n_entries
    if len(X) * k * (size + 20 * p) < _LEAST_WORK:
        return density.score(data.table)
    chosen = devices.float64_devices(devices.local(devices.chosen_devices(options.devices)))[:1]
    if not devices.is_accelerated(chosen):
        return density.score(data.table)
    placement, per_row = devices.Placement(chosen), 8 * k * (8 * size if data.has_gaps else 3 * p)
    room = min(devices.memory_budget(placement, options.memory_budget) // per_row, 2 * len(X))
    length = 1 << int(np.clip(room, 1, _LONGEST_TILE)).bit_length() - 1
    mixture, tiles = cast((density.components, density.likelihood(data.has_gaps)), "float64"), []
    for first in range(0, len(X), length):
        rows = data.table.take(slice(first, first + length)).in_units(data.units)
        rows = cast(rows.tiled(1, length).take(0), "float64")
        tiles.append(Call(placement, "float64", _score, None, (*mixture, rows)).run())
        # The host prepares one tile while the device scores another, and gets no further ahead.
        if len(tiles) > 1:
            tiles[-2] = jax.device_get(tiles[-2])
    scores = take(join(jax.device_get(tiles)), slice(len(X)))
    scores.labels[scores.labels == k] = -1
    for part in chunks(*X.shape):
        jacobians = density.units.log_jacobians(X[part])
        scores.best[part] += jacobians
        scores.total[part] += jacobians
    if (far := ~(scores.best > _FAR_OUT)).any():
        for whole, own in zip(scores, density.score(data.table.take(far))):
            whole[far] = own
    return scores


def _score(_: None, components: Components, likelihood: Likelihood, tile: Table) -> Scores:
    return Scores.of(likelihood.terms(components, tile).joint)
