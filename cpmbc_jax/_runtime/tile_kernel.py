"""The kernel of a `HostRunner`: one tile of candidates, run for many iterations."""

from typing import Any, NamedTuple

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


class TileKernel(NamedTuple):
    """A kernel with its rows, and the cells that it serves."""

    call: Call  # with a tile of zeros
    cells: np.ndarray
    constants: np.ndarray  # a row of their models' constants, for every cell

    @property
    def n_lanes(self) -> int:
        return len(self.call.arguments[1][1].counts)

    def advance(
        self, population: Population, members: np.ndarray, controls: Controls, n_rows: int
    ) -> None:
        """Run one tile in place. A candidate that collapses keeps the parameters that it had."""
        call, (rows, (model, example, _), _) = self.call, self.call.arguments
        filled, k = np.resize(members, self.n_lanes), example.counts.shape[1]
        model = jax.tree.unflatten(
            jax.tree.structure(model), self.constants[population.cell[filled]].T
        )
        parameters = (population.statistics, population.components.spectrum)
        n_tiles = -(-n_rows // rows.x.shape[2])
        lanes, controls, n_tiles = cast(
            ((model, *take(parameters, (filled, slice(k)))), controls, n_tiles), call.dtype
        )
        if len(call.placement.devices) > 1:
            lanes = jax.tree.map(lambda a: call.placement.put(a, call.specs[1]), lanes)
        state = call._replace(arguments=(rows._replace(n_tiles=n_tiles), lanes, controls)).run()
        state = jax.tree.map(lambda a: np.asarray(a)[: len(members)], state)
        sound = state.status != Status.COLLAPSED
        population.status[members], population.change[members] = state.status, state.change
        population.objective[members] = np.where(sound, state.objective, -np.inf)
        population.n_iter[members] += state.n_iter * sound
        old, new = ((one.statistics, one.components) for one in (population, state))
        for whole, part in zip(jax.tree.leaves(old), jax.tree.leaves(new)):
            whole[members[sound], :k] = part[sound]
