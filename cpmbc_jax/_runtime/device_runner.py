"""An accelerator's way to run a search: its steps are compiled, and the parameters stay there.

The host holds the scores. In place of `statistics` it has each candidate's place on the devices.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from .._ecm.expectation import WIDEST_EXPANDED
from .._ecm.loop import Status
from .._ecm.rows import Observed
from .._models.padding import for_kernel, for_width
from .._numerics.batching import Target
from . import devices
from .compilation import WHOLE, Call, cast, is_compiled
from .device_kernel import Setting, gather, run_step
from .devices import AXIS, Placement
from .iterations import Advance, Stage, finishing, screening
from .population import DROPPED, Population, join, pick, take
from .runner import Runner
from .transfer import observed_rows

# Parameters of up to so many candidates are arranged on the host, which saves a call.
_MOST_MOVED = 64
_FEWEST_FINISHING, _WIDEST_FINISH = 32, 512
# The searches of a selection are padded to these sizes, and so share their kernels.
_SELECTION_CELLS, _SELECTION_FINISHING = 1024, 4096


def _one_stage(advance: Advance, _: Any, population: Population, stage: Stage) -> tuple:
    return advance(population, stage), None


class DeviceRunner(Runner):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        data, n_cells = self.data, len(self.cells)
        self._finisher = self.placement(devices.float64_devices(self.devices), len(data))
        self._n_finishing, self._home = 0, self._finisher
        self._blocks: list[Any] = []  # of parameters; the first may be on the devices
        self._rows: dict[tuple, Observed] = {}
        if n_cells > 1 or self.competing:
            self.n_cells = max(1 << n_cells.bit_length(), _SELECTION_CELLS * self.competing)

        # The precisions and forms of the E-step to try. Where components may truly collapse,
        # float32 could not tell that from its own rounding.
        has_float64 = self._finisher.devices == self.devices
        self._forms = [("float64" if has_float64 else "float32", "either")]
        bounds = (model.implied_bounds(k, data.p) for k, model in self.cells)
        wants_float64 = has_float64 and np.dtype(self.options.dtype or "float32").itemsize == 8
        if not wants_float64 and all(b is None or b.overall < math.inf for b in bounds):
            quick = [("float32", "expanded"), ("float32", "centred")]
            self._forms = quick[data.p > WIDEST_EXPANDED and not data.diagonal :] + self._forms
        self.dtype = self._forms[0][0]

        models = [for_width(model, k, self.width, data.p) for k, model in self.cells]
        if len({jax.tree.structure(model) for _, model in self.grid}) > 1:
            models = [for_kernel(model, self.width, data.p, data.diagonal) for model in models]
        leaves, structures = zip(*map(jax.tree.flatten, models))
        distinct = list(dict.fromkeys(structures))
        kinds = np.resize([distinct.index(structure) for structure in structures], self.n_cells)
        # In the cells of other kinds, a model has the constants of its own first cell.
        own = np.arange(self.n_cells) % n_cells
        sources = (np.where(kinds == i, own, structures.index(s)) for i, s in enumerate(distinct))
        tables = (np.array([leaves[i] for i in cells], float).T for cells in sources)
        self._models = kinds, tuple(s.unflatten(table) for s, table in zip(distinct, tables))

    def screen(
        self, step: Callable[..., Any], population: Population, *rest: Any, sizes: Any
    ) -> tuple[Population, Any]:
        (dtype, form), placement, models = self._forms[0], Placement(self.devices), self._models[1]
        methods = tuple(screening(model, self.data.classification, form) for model in models)
        observed = self._observed(placement, dtype, sizes.n_rows)
        whitened = not (self.data.has_gaps or any(method.scheme.diagonal for method in methods))
        if form == "expanded" and whitened:
            observed = observed._replace(frame=cast(self.data.frame, dtype))
        lanes = sizes.n_slots // len(self.devices) // (1 if len(models) == 1 else 8)
        target = self._target(placement, lanes)
        setting = Setting(step, methods, target, len(self.devices), sizes.n_returned)
        return self._run(setting, placement, observed, population, sizes.n_slots, *rest)

    def raises_precision(self, failed_share: float) -> bool:
        if len(self._forms) == 1 or failed_share <= 1 / 8:
            return False
        self._forms, self._blocks = self._forms[1:], []
        self.dtype = self._forms[0][0]
        return True

    def adopt(self, population: Population) -> Population:
        first = sum(len(statistics.counts) for statistics, _ in self._blocks)
        self._blocks.append((population.statistics, population.components))
        return population._replace(statistics=first + np.arange(population.size), components=None)

    def fetch(self, population: Population) -> Population:
        if not population.size:
            return population
        # Few sizes mean few compilations.
        step = 1 << max(population.size.bit_length() - 4, 2)
        size, dtype = step * math.ceil(population.size / step), self._blocks[0][0].means.dtype.name
        found = self._arranged(self._home, dtype, np.resize(population.statistics, size))
        statistics, components = take(jax.device_get(found), slice(population.size))
        return population._replace(statistics=statistics, components=components)

    def run_exactly(
        self, population: Population, which: np.ndarray, stage: Stage, n_rows: int
    ) -> Population:
        if not which.any():
            return population
        placement, large = self._finisher, len(self.data) > self.sample
        sharing = 1 if placement.by_rows else len(placement.devices)
        if population.size > self._n_finishing:
            # With room for a new start in each cell, one size serves to the end.
            size = max(1 << (population.size + 2 * len(self.cells)).bit_length(), _FEWEST_FINISHING)
            if self.competing and len(self.data) <= 2 * self.sample:
                most = devices.most_candidates(
                    placement, self.options, self.width, self.data.n_moments
                )
                size = max(size, min(_SELECTION_FINISHING, most))
            self._n_finishing = sharing * math.ceil(size / sharing)
        # Many rows fill a device by themselves, and idle lanes then cost as much as busy ones.
        lanes = min(self._n_finishing // sharing // (8 if large else 1), _WIDEST_FINISH)
        method = finishing(self.data.classification, AXIS if placement.by_rows else None)
        methods = (method,) * len(self._models[1])
        setting = Setting(_one_stage, methods, self._target(placement, lanes), sharing)
        observed = self._observed(placement, "float64", len(self.data))
        observed = observed._replace(n_rows=np.int32(n_rows))
        ready = population._replace(status=np.where(which, Status.MAX_ITER, DROPPED))
        moved, _ = self._run(setting, placement, observed, ready, self._n_finishing, stage)
        moved = moved.take(slice(population.size))
        return pick(which, moved, population._replace(statistics=moved.statistics))

    def _target(self, placement: Placement, lanes: int) -> Target:
        budget = devices.memory_budget(placement, self.options.memory_budget)
        return Target(devices.is_accelerated(placement.devices), budget, max(lanes, 1))

    def _observed(self, placement: Placement, dtype: str, n_rows: int) -> Observed:
        if (key := (n_rows, dtype, placement)) not in self._rows:
            shared = self.competing and n_rows <= self.sample and not self.data.has_patterns
            self._rows[key] = observed_rows(self.data, shared, *key)
        return self._rows[key]

    def _run(
        self,
        setting: Setting,
        placement: Placement,
        observed: Observed,
        population: Population,
        size: int,
        *rest: Any,
    ) -> tuple[Population, Any]:
        """Call a kernel with `size` slots, and keep the parameters that it returns."""
        dtype, (held, *others) = observed.table.X.dtype.name, self._blocks
        if self._home.devices != placement.devices and isinstance(held[0].means, jax.Array):
            population, self._blocks = self.fetch(population), []
            population = self.adopt(population)
            held, others = self._blocks[0], []
        scores = population.take(np.arange(size) % population.size)
        scores = scores.marking(np.arange(size) >= population.size)
        n_held = 1 if setting.n_returned else size
        if others or (len(held[0].means), held[0].means.dtype) != (n_held, dtype):
            held = self._arranged(placement, dtype, scores.statistics[:n_held])
            scores = scores._replace(statistics=np.arange(size) % n_held)
        rows = PartitionSpec(AXIS) if placement.by_rows else WHOLE
        specs = jax.tree.map(lambda _: WHOLE, observed)._replace(table=rows)
        arguments = (observed, held, *cast((self._models, scores, rest), dtype))
        call = Call(placement, dtype, run_step, setting, arguments, (specs, *[WHOLE] * 4))
        self.tell(0, not is_compiled(call.key))
        held, read = call.run()
        self._blocks, self._home = [held], placement
        scores, result = cast(jax.device_get(read), "float64")
        objective = np.where(scores.sound, scores.objective, -np.inf)
        population = scores._replace(statistics=np.arange(scores.size), objective=objective)
        self.note(population, int(observed.n_rows))
        return population, result

    def _arranged(self, placement: Placement, dtype: str, places: np.ndarray) -> Any:
        """The parameters at these places, as one block."""
        if max(len(places), *(len(block[0].means) for block in self._blocks)) <= _MOST_MOVED:
            return cast(take(join(jax.device_get(self._blocks)), places), dtype)
        return Call(placement, "float64", gather, dtype, cast((self._blocks, places), dtype)).run()
