"""A CPU's way to run a search: its steps run in NumPy, and only the iterations are compiled.

The host packs the candidates that still move into tiles, and runs those from several threads.
"""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import jax
import numpy as np
from jax.sharding import PartitionSpec

from .._ecm.expectation import WIDEST_EXPANDED, Scheme
from .._ecm.loop import Method, Status
from .._ecm.rows import Observed
from .._models.eigenratio import EigenRatio
from .._models.padding import for_width
from .._models.parsimonious import Parsimonious, with_traced_rotation
from . import devices
from .cache import path_of
from .compilation import WHOLE, Call, cast, is_compiled, once
from .cost import has_one_covariance, iteration_work, mean_work
from .devices import AXIS, BLOCK
from .iterations import Stage
from .population import Cell, Population, no_candidates
from .runner import Runner
from .threads import single_threaded_blas
from .tile_kernel import TileKernel, run_tile
from .transfer import tiled_rows

# Below this n k p², compiling takes longer than screening does in any precision.
_FLOAT32_WORK = 1e5
_FLOAT32_RANGE = math.log(4096)
# A call does about this much for a lane, so that progress and the clock are looked at often.
_CALL_WORK = 2e10
# Above this n k p², a kernel for the model's own structure repays its compilation.
_SPECIAL_WORK = 1e7
# Below this work in an iteration, no further kernel saves the time that it takes to compile.
_LIGHT_WORK = 4e6
# Below this, optimizing the finish takes longer than a hundred finishes do.
_BRIEF_WORK, _BRIEF_SELECTION = 1.2e5, 3e4
# With fewer columns LAPACK is hardly used, and with more its threads earn their keep.
_THREADED_BY_LAPACK = range(17, 512)


class HostRunner(Runner):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        data, options = self.data, self.options
        self._work = mean_work(self.cells, self.sample, data)
        size = len(data) * self.largest * data.p**2
        # A selection on a small table would wait mostly for compiling, and so uses two kernels.
        work = iteration_work(
            Cell(self.largest, EigenRatio(1)), self.sample * data.slowdown, data.p
        )
        self._is_light = self.competing and work < _LIGHT_WORK and data.p <= WIDEST_EXPANDED
        self._has_rotations = len({model.rotation for _, model in self.grid}) > 1
        # For one costly model, the E-step is compiled to suit its structure.
        self._is_special = len(self.cells) == 1 and not data.has_gaps and size > _SPECIAL_WORK
        # With few rows for their columns, cheap steps save less than their kernel takes to compile.
        diagonal = self._is_special and self.cells[0].model.rotation == "I"
        self._is_always_exact = diagonal and len(data) <= self.largest * data.p
        # float32 halves the time of a long search of models with tight bounds. Looser ones
        # reach variances that float32 cannot resolve, and redoing those costs more.
        bounds = (model.implied_bounds(k, data.p) for k, model in self.grid)
        tight = all(b and min(b.overall, b.volume + b.within) < _FLOAT32_RANGE for b in bounds)
        quick = options.search == "race" and size > _FLOAT32_WORK and tight
        self.dtype = np.dtype(options.dtype or ("float32" if quick else "float64")).name
        self._n_screened = self._n_redone = 0
        self._failed = False
        self._finishing_since: float | None = None
        self._rows = functools.cache(functools.partial(tiled_rows, data, self._is_light))
        self._kernels: dict[tuple, list[TileKernel]] = {}
        self._pool = ThreadPoolExecutor(devices.host_threads(self.devices))
        self._held = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if self.data.p in _THREADED_BY_LAPACK and self.ks.max() > 1:
            self._held.enter_context(single_threaded_blas())
        return self

    def __exit__(self, *error: Any) -> None:
        with self._held:
            self._pool.shutdown(wait=error[0] is None, cancel_futures=True)

    def compile_ahead(self, n_rows: int) -> None:
        for exact, n in ((False, n_rows), (True, len(self.data))):
            for call in (kernel.call for kernel in self._kernels_for(exact, n)):
                if is_compiled(call.key):
                    continue
                path_of(call.key)  # its imports are then done, and the threads keep their order
                if exact and len(self.devices) == 1:
                    call.compile_later()
                else:
                    self._pool.submit(once, call.key, call.compile)

    def screen(
        self, step: Callable[..., Any], population: Population, *rest: Any, sizes: Any
    ) -> tuple[Population, Any]:
        def advance(population: Population, stage: Stage) -> Population:
            if not (stage.cold or population.waiting.any()) and self.options.clock.ends_search():
                best = population.records(self.n_cells)[population.cell]
                population = population.marking(population.objective < best)
            n_rows = sizes.n_rows // 2 if stage.on_half else sizes.n_rows
            return self._converge(population, population.moving, stage, n_rows, exact=False)

        return step(advance, self._sample, population, *rest)

    @functools.cached_property
    def _sample(self) -> Observed:
        rows, weights = self.data.take(slice(self.sample))
        return Observed(rows, weights, None, self.data.trim or None, extras=self.data.extras)  # type: ignore[arg-type]

    def run_exactly(
        self, population: Population, which: np.ndarray, stage: Stage, n_rows: int
    ) -> Population:
        return self._converge(population, which, stage, n_rows, exact=True)

    def run_cheaply(
        self, population: Population, which: np.ndarray, stage: Stage, n_rows: int
    ) -> Population:
        exact = self.dtype != "float64" or n_rows > self.sample
        return self._converge(population, which, stage, n_rows, exact)

    def run_roughly(self, population: Population, which: np.ndarray, stage: Stage) -> Population:
        population = self._converge(population, which, stage, self.sample, exact=False)
        if self.dtype == "float64":
            return population
        leaders = population.best(1)
        return self.run_exactly(leaders, leaders.sound, Stage(1, stage.tol), self.sample)

    def _converge(
        self, population: Population, which: np.ndarray, stage: Stage, n_rows: int, exact: bool
    ) -> Population:
        """Run a stage in short calls, packing the tiles again with the lanes that still move."""
        population, members = jax.tree.map(np.array, population), np.flatnonzero(which)
        left, clock = stage.n_iter, self.options.clock
        # SQUAREM leaps in every third iteration.
        cycles = _CALL_WORK * self.sample / self._work / n_rows / 3
        usual = 3 * int(np.clip(cycles, 2, 4 if self.competing else 8))
        while len(members) and left > 0:
            stage = stage._replace(n_iter=left if left < 2 * usual else usual)
            self._advance(population, members, stage, n_rows, exact)
            self.note(population.scores.take(members), n_rows)
            members, left = members[population.moving[members]], left - stage.n_iter
            stage = stage._replace(cold=False)
            if exact and self._finishing_since is None:
                self._finishing_since = clock.elapsed
            if len(members) and left > 0:
                since = self._finishing_since or 0
                left *= not (clock.ends_finish(since) if exact else clock.ends_search())
        return population

    def _advance(
        self, population: Population, members: np.ndarray, stage: Stage, n_rows: int, exact: bool
    ) -> None:
        """Run every tile once, in place. What cheap steps cannot resolve is redone accurately."""
        controls, tasks = stage.controls(np.zeros((), "float64" if exact else self.dtype)), []
        for kernel in self._kernels_for(exact, n_rows):
            # Cells with like constants share tiles, since they tend to take the same branches.
            cells, places = kernel.cells, np.full(len(self.cells), -1)
            places[cells[np.lexsort([cells, *kernel.constants[cells].T])]] = range(len(cells))
            own = members[places[population.cell[members]] >= 0]
            own, key = own[np.argsort(places[population.cell[own]], stable=True)], kernel.call.key
            for start in range(0, len(own), kernel.n_lanes):
                tile = (population, own[start : start + kernel.n_lanes], controls, n_rows)
                tasks.append((key, self._pool.submit(self._unless_failed, kernel, *tile)))
        for done, (key, task) in enumerate(tasks):
            self.tell(done / len(tasks), not is_compiled(key))
            task.result()
        if exact:
            return
        failed = members[population.status[members] == Status.COLLAPSED]
        self._n_screened += len(members)
        self._n_redone += len(failed)
        if len(failed):
            promoted = self._n_redone > self._n_screened / 8 and self.dtype == "float32"
            self.dtype = "float64" if promoted else self.dtype
            self._advance(population, failed, stage, n_rows, exact=not promoted)

    def _unless_failed(self, kernel: TileKernel, *tile: Any) -> None:
        """Run no tile after one has failed: a collective with a lost process could block."""
        if not self._failed:
            try:
                kernel.advance(*tile)
            except BaseException:
                self._failed = True
                raise

    def _kernels_for(self, exact: bool, n_rows: int) -> list[TileKernel]:
        exact |= self._is_always_exact
        n_rows = self.sample if n_rows <= self.sample and not exact else len(self.data)
        if (key := (exact, "float64" if exact else self.dtype, n_rows)) not in self._kernels:
            by_kernel: dict[Any, dict] = defaultdict(dict)
            half = devices.padded_components(math.ceil(self.largest / 2))
            for index, (k, model) in enumerate(self.cells):
                # A second size repays its compilation only where it runs for long.
                narrow = k <= half and not self._is_light and (not exact or n_rows > BLOCK)
                width = half if narrow else self.width
                model = for_width(model, k, width, self.data.p)
                if self._is_light and self._has_rotations and isinstance(model, Parsimonious):
                    model = with_traced_rotation(model)
                elif not (self._is_special and model.rotation == "I"):
                    model = model.for_shared_kernel(width, self.data.p)
                leaves, structure = jax.tree.flatten(model)
                by_kernel[structure, width][index] = leaves
            self._kernels[key] = [self._kernel(kind, own, *key) for kind, own in by_kernel.items()]
        return self._kernels[key]

    def _kernel(
        self, kind: tuple[Any, int], served: dict[int, Any], exact: bool, dtype: str, n_rows: int
    ) -> TileKernel:
        """For models of one structure and one padded k, with the constants of each cell served."""
        (structure, k), data, p = kind, self.data, self.data.p
        placement = self.placement(self.devices, n_rows)
        diagonal = structure.unflatten([0] * structure.num_leaves).rotation == "I"
        diagonal &= (not exact or self._is_special) and not data.has_gaps
        pooled = self._is_special and not diagonal and has_one_covariance(self.cells[0], p)
        form = "either" if exact else "expanded"
        if p > WIDEST_EXPANDED and not (diagonal or pooled):
            form = "centred"
        axis, n_rows = AXIS if placement.by_rows else None, devices.padded_rows(n_rows)
        method = Method(Scheme(self.classification, form, diagonal, axis, pooled=pooled), exact)
        manner = (form == "expanded", exact, data.trim > 0, self.options.memory_budget)
        n_lanes, length = devices.choose_tiling(placement, (n_rows, k, p), *manner, data.has_gaps)
        if self._is_light:  # its last stages have too few candidates for wide tiles
            n_lanes = min(n_lanes, (4 if exact else 16) * len(placement.devices))
        rows, row_specs = self._rows(math.ceil(n_rows / length), length, dtype, placement)
        tile, model = no_candidates(np, n_lanes, k, p), [np.zeros(n_lanes)] * structure.num_leaves
        lanes = (structure.unflatten(model), tile.statistics, tile.components.spectrum)
        arguments = (rows, *cast((lanes, Stage(0, 0.0).controls(tile.objective)), dtype))
        specs = (row_specs, WHOLE if placement.by_rows else PartitionSpec(AXIS), WHOLE)
        call = Call(
            placement, dtype, run_tile, method, arguments, specs, specs[1], self._level(exact)
        )
        constants = np.zeros((len(self.cells), structure.num_leaves))
        constants[list(served)] = list(served.values())
        return TileKernel(call, np.array(list(served)), constants)

    def _level(self, exact: bool) -> int | None:
        """How far to optimize a kernel, if optimizing it fully would take longer than it saves."""
        n, k, p = len(self.data) * self.data.slowdown, self.largest, self.data.p
        if exact and n * k * (p * p + 20) < _BRIEF_WORK:
            return 0
        if not self._is_light:
            return None
        return 0 if exact and k * (n + 4 * p**3) < _BRIEF_SELECTION else 2
