"""The kernel of a `HostRunner`: one tile of candidates, run for many iterations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._ecm.loop import Controls, Method, Status, begin, run
from .._ecm.rows import Rows
from .._numerics.lanes import lanes_first, lanes_last
from .compilation import Call, cast
from .population import Population, take


def run_tile(method: Method, rows: Rows, lanes: Any, controls: Controls) -> Any:
    """`lanes` are the model, the statistics and the previous spectrum of each candidate."""
    if (axis := method.scheme.axis_name) is not None:
        # Devices that share the starts must stop together, so they begin from the same bits.
        first = lax.axis_index(axis) == 0
        lanes = lax.psum(jax.tree.map(lambda a: jnp.where(first, a, 0), lanes), axis)
    model, statistics, previous = lanes_last(lanes)
    state = run(rows, model, begin(statistics, previous, method), controls, method)
    return lanes_first(state._replace(source=None, reach=None))  # type: ignore[arg-type]


class TileKernel:
    """A kernel with its rows, and the cells that it serves."""

    def __init__(self, call: Call, cells: np.ndarray, constants: np.ndarray) -> None:
        """`call` has a tile of zeros, and `constants` a row of its model's for every cell."""
        self.call, self.key, self.cells = call, call.key, cells
        self.rows, (model, example, _), _ = call.arguments
        self.n_lanes, self.k = example.counts.shape
        self.structure, self.constants = jax.tree.structure(model), cast(constants, call.dtype)

    def advance(
        self, population: Population, members: np.ndarray, controls: Controls, n_rows: int
    ) -> None:
        """Run one tile in place. A candidate that collapses keeps the parameters that it had.

        Threads cannot share this host code, so it is kept short.
        """
        call, k, filled = self.call, self.k, members[np.arange(self.n_lanes) % len(members)]
        model = jax.tree.unflatten(self.structure, self.constants[population.cell[filled]].T)
        parameters = (population.statistics, population.components.spectrum)
        lanes = (model, *take(parameters, (filled, slice(k))))
        lanes = lanes if call.dtype == "float64" else cast(lanes, call.dtype)
        if len(call.placement.devices) > 1:
            lanes = jax.tree.map(lambda a: call.placement.put(a, call.specs[1]), lanes)
        rows = self.rows._replace(n_tiles=np.int32(-(-n_rows // self.rows.tiles.X.shape[2])))
        state = call._replace(arguments=(rows, lanes, controls)).run()
        state = jax.tree.map(lambda a: np.asarray(a)[: len(members)], state)
        sound = state.status != Status.COLLAPSED.value
        population.status[members], population.change[members] = state.status, state.change
        population.objective[members] = np.where(sound, state.objective, -np.inf)
        population.n_iter[members] += state.n_iter * sound
        old, new = ((one.statistics, one.components) for one in (population, state))
        for whole, part in zip(jax.tree.leaves(old), jax.tree.leaves(new)):
            whole[members[sound], :k] = part[sound]
