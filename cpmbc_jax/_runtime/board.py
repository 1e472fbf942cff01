"""An accelerator's way to run a population: its parameters stay on the devices.

The host holds the scores. In place of `statistics` it has each candidate's place on the board.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from .._data.dataset import Dataset
from .._data.options import Options, Reporter
from .._ecm.loop import COLD_SWEEPS, Controls, Status
from .._ecm.rows import Observed
from .._numerics.batching import Target
from . import devices
from .arena import finishing
from .board_kernels import Contestants, Setting, gather, on_board, polish
from .compilation import WHOLE, Call, cast, is_compiled
from .devices import AXIS, Placement
from .job import Job
from .population import DROPPED, Cell, Population, join, pick, take
from .transfer import observed_rows

_FEWEST_PLACES = 32
# A selection finishes on this many places in both of its stages, which then share a kernel.
_SELECTION_PLACES = 4096
_WIDEST_FINISH = 512
# So few places are moved whole between host and device, which saves a call to pick from them.
_MOST_MOVED = 64


class Board(Job):
    def __init__(
        self,
        data: Dataset,
        cells: Sequence[Cell],
        options: Options,
        report: Reporter,
        width: int,
        competing: bool,
    ) -> None:
        super().__init__(data, cells, options, report, width, competing)
        self._finisher = self.placement(devices.float64_devices(self.devices), len(data))
        self.has_float64 = self._finisher.devices == self.devices
        wanted = options.dtype if self.has_float64 else None
        self.dtype = np.dtype(wanted or "float32").name
        self._n_finishing = 0
        self._blocks: list[Any] = []  # of parameters; the first may be on the devices
        self._home: Placement | None = None
        self._rows: dict[tuple, Observed] = {}

        models = [model for _, model in cells]
        if len(set(map(jax.tree.structure, models))) > 1:
            models = [model.for_shared_kernel(self.width, data.p) for model in models]
        leaves, structures = zip(*map(jax.tree.flatten, models))
        distinct = list(dict.fromkeys(structures))
        kinds = np.array([distinct.index(structure) for structure in structures], np.int32)
        # In the places of other kinds, a model has the constants of its first cell.
        filled = (
            [leaves[i if own == kind else structures.index(one)] for i, own in enumerate(kinds)]
            for kind, one in enumerate(distinct)
        )
        self.contestants = Contestants(
            kinds, tuple(one.unflatten(np.array(c, float).T) for one, c in zip(distinct, filled))
        )

    def affordable(self, placement: Placement) -> int:
        """How many places fit the memory budget of a device, with the copies that a call makes."""
        budget = devices.memory_budget(placement, self.options.memory_budget)
        count = max(int(budget // (64 * self.width * (self.data.p + 1) ** 2)), 1)
        return 1 << count.bit_length() - 1

    def adopt(self, population: Population) -> Population:
        first = sum(len(statistics.counts) for statistics, _ in self._blocks)
        self._blocks.append((population.statistics, population.components))
        return population._replace(statistics=first + np.arange(population.size), components=None)

    def fetch(self, population: Population) -> Population:
        if not population.size:
            return population
        if len(self._blocks) == 1 and len(self._blocks[0][0].means) <= _MOST_MOVED:
            statistics, components = take(jax.device_get(self._blocks[0]), population.statistics)
            return population._replace(statistics=statistics, components=components)
        # Few sizes mean few compilations.
        step = 1 << max(population.size.bit_length() - 3, 2)
        places = np.resize(population.statistics, step * math.ceil(population.size / step))
        assert self._home is not None
        found = self._gather(self._home, self._blocks[0][0].means.dtype.name, places)
        statistics, components = take(jax.device_get(found), slice(population.size))
        return population._replace(statistics=statistics, components=components)

    def polish(
        self,
        population: Population,
        which: np.ndarray,
        n_iter: int,
        n_rows: int,
        tol: float,
        cold: bool = False,
    ) -> Population:
        if not which.any():
            return population
        placement = self._finisher
        sharing = 1 if placement.by_rows else len(placement.devices)
        size = self._places_to_finish(population.size, sharing)
        # Many rows fill a device by themselves, and idle lanes then cost as much as busy ones.
        lanes = max(size // 8, 4) if len(self.data) > self.sample else size
        method = finishing(self.options.likelihood == "classification")
        method = method._replace(
            scheme=method.scheme._replace(axis_name=AXIS if placement.by_rows else None)
        )
        target = self.target(placement, min(lanes // sharing, _WIDEST_FINISH))
        setting = Setting((method,) * len(self.contestants.models), target, sharing)
        controls = Controls(
            np.int32(min(n_iter, self.options.max_iter + 1)),
            np.float64(tol),
            np.int32(COLD_SWEEPS if cold else 1),
            np.bool_(True),
        )
        ready = population._replace(status=np.where(which, Status.MAX_ITER, DROPPED))
        observed = self.rows(placement, "float64", len(self.data))._replace(n_rows=np.int32(n_rows))  # type: ignore[arg-type]
        cells = np.resize(population.cell, size)
        moved, _ = self.run(polish, setting, placement, observed, ready, cells, controls)
        moved = moved.take(slice(population.size))
        self.note(moved, n_rows)
        return pick(which, moved, population._replace(statistics=moved.statistics))

    def _places_to_finish(self, n_candidates: int, sharing: int) -> int:
        """Room for a new start in each cell as well, so that one size serves to the end."""
        if n_candidates > self._n_finishing:
            size = max(1 << (n_candidates + 2 * len(self.cells)).bit_length(), _FEWEST_PLACES)
            if self.competing:
                size = max(size, min(_SELECTION_PLACES, self.affordable(self._finisher)))
            self._n_finishing = sharing * math.ceil(size / sharing)
        return self._n_finishing

    def target(self, placement: Placement, lanes: int) -> Target:
        budget = devices.memory_budget(placement, self.options.memory_budget)
        return Target(devices.is_accelerated(placement.devices), budget, max(lanes, 1))

    def rows(self, placement: Placement, dtype: str, n_rows: int) -> Observed:
        """The first `n_rows` on the devices."""
        if (placement, dtype, n_rows) not in self._rows:
            self._rows[placement, dtype, n_rows] = observed_rows(
                self.data, n_rows, dtype, placement
            )
        return self._rows[placement, dtype, n_rows]

    def run(
        self,
        kernel: Callable[..., Any],
        setting: Setting,
        placement: Placement,
        observed: Observed,
        population: Population,
        cells: np.ndarray,
        *arguments: Any,
    ) -> tuple[Population, Any]:
        """Call a kernel with a place for each of `cells`. It returns a population and remarks."""
        size, dtype = len(cells), observed.X.dtype.name
        if self._home is not None and self._home.devices != placement.devices:
            population = self.fetch(population)
            self._blocks = []
            population = self.adopt(population)
        scores = population.take(np.arange(size) % population.size)
        scores = scores.dropping(np.arange(size) >= population.size)
        means = self._blocks[0][0].means
        suits = len(self._blocks) == 1 and (len(means), means.dtype) == (size, dtype)
        few = all(len(block[0].means) <= _MOST_MOVED for block in self._blocks)
        if few and setting.n_returned:
            parameters = join(jax.device_get(self._blocks))
            self._blocks = [cast(take(parameters, population.statistics), dtype)]
            scores = scores._replace(statistics=np.arange(size) % population.size)
        elif few and size <= _MOST_MOVED and not suits:
            parameters = join(jax.device_get(self._blocks))
            self._blocks = [cast(take(parameters, scores.statistics), dtype)]
            scores = scores._replace(statistics=np.arange(size))
        elif not suits:
            self._blocks = [self._gather(placement, dtype, scores.statistics)]
            scores = scores._replace(statistics=np.arange(size))
        rows = PartitionSpec(AXIS) if placement.by_rows else WHOLE
        specs = jax.tree.map(lambda _: WHOLE, observed)._replace(X=rows, weights=rows)
        scores = jax.tree.map(
            lambda a: a.astype(dtype if a.dtype.kind == "f" else np.int32), scores
        )
        given = cast((take(self.contestants, cells), scores, arguments), dtype)
        call = Call(
            placement,
            dtype,
            on_board,
            (kernel, setting),
            (observed, self._blocks[0], *given),
            (specs, *[WHOLE] * 4),
        )
        self.tell(0, not is_compiled(call.key))
        held, read = call.run()
        self._blocks, self._home = [held], placement
        scores, remarks = cast(jax.device_get(read), "float64")
        objective = np.where(scores.sound, scores.objective, -np.inf)
        return scores._replace(statistics=np.arange(scores.size), objective=objective), remarks

    def _gather(self, placement: Placement, dtype: str, places: np.ndarray) -> Any:
        blocks = [b if isinstance(b[0].means, jax.Array) else cast(b, dtype) for b in self._blocks]
        return Call(placement, "float64", gather, dtype, (blocks, places.astype(np.int32))).run()
