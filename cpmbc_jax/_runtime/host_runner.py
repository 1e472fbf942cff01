"""A CPU's way to run a search: its steps run in NumPy, and only the iterations are compiled.

The host packs the candidates that still move into tiles, and runs those from several threads.
"""

import contextlib
import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import jax
import numpy as np

from .._ecm.loop import Status
from .._ecm.rows import Observed
from .._ecm.table import Table
from . import devices
from .cache import path_of
from .compilation import cast, is_compiled, once
from .iterations import Stage
from .kernel_choice import KernelChoice, mean_work
from .population import Population
from .runner import Runner
from .threads import COLUMNS_FOR_ONE_THREAD, single_threaded_blas
from .tile_kernel import TileKernel

# A call does about this much for a lane, so that progress and the clock are looked at often.
_CALL_WORK = 2e10


class HostRunner(Runner):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._work = mean_work(self.cells, self.sample, self.data)
        self._choice = KernelChoice(self)
        self.dtype = self._choice.first_dtype()
        self._n_screened = self._n_redone = 0
        self._failed = False
        self._finishing_since: float | None = None
        self._pool = ThreadPoolExecutor(devices.host_threads(self.devices))
        self._held = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if self.data.p in COLUMNS_FOR_ONE_THREAD and self.ks.max() > 1:
            self._held.enter_context(single_threaded_blas())
        return self

    def __exit__(self, *error: Any) -> None:
        with self._held:
            self._pool.shutdown(wait=error[0] is None, cancel_futures=True)
        del self._choice  # it refers back to the runner, and holds a copy of the rows

    def compile_ahead(self, n_rows: int, with_finish: bool) -> None:
        for exact, n in [(False, n_rows)] + [(True, len(self.data))] * with_finish:
            for call in (kernel.call for kernel in self._choice.kernels(exact, n)):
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
        return Observed(Table(*self.data.take(slice(self.sample))), self.data.likelihood)

    def run_exactly(
        self, population: Population, which: np.ndarray, stage: Stage, n_rows: int
    ) -> Population:
        return self._converge(population, which, stage, n_rows, exact=True)

    def run_cheaply(
        self, population: Population, which: np.ndarray, stage: Stage, n_rows: int
    ) -> Population:
        exact = self.dtype != "float64" or n_rows > self.sample
        return self._converge(population, which, stage, n_rows, exact)

    def run_on_sample(self, population: Population, which: np.ndarray, stage: Stage) -> Population:
        population = self._converge(population, which, stage, self.sample, exact=False)
        return self._with_precise_leaders(population, stage)

    def _converge(
        self, population: Population, which: np.ndarray, stage: Stage, n_rows: int, exact: bool
    ) -> Population:
        """Run a stage in short calls, packing the tiles again with the lanes that still move."""
        population, members = jax.tree.map(np.array, population), np.flatnonzero(which)
        left, clock = stage.n_iter, self.options.clock
        # SQUAREM leaps in every third iteration.
        cycles = _CALL_WORK * self.sample / self._work / n_rows / 3
        usual = 3 if clock.was_cut else 3 * int(np.clip(cycles, 2, 4 if self.competing else 8))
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
        for kernel in self._choice.kernels(exact, n_rows):
            given = cast(controls, kernel.call.dtype)
            # Cells with like constants share tiles, since they tend to take the same branches.
            cells, places = kernel.cells, np.full(len(self.cells), -1)
            places[cells[np.lexsort([cells, *kernel.constants[cells].T])]] = range(len(cells))
            own = members[places[population.cell[members]] >= 0]
            own, key = own[np.argsort(places[population.cell[own]], stable=True)], kernel.key
            for start in range(0, len(own), kernel.n_lanes):
                tile = (population, own[start : start + kernel.n_lanes], given, n_rows)
                tasks.append((key, self._pool.submit(self._unless_failed, kernel, *tile)))
        for done, (key, task) in enumerate(tasks):
            self.tell(done / len(tasks), not is_compiled(key))
            task.result()
        failed = members[population.status[members] == Status.COLLAPSED]
        if exact:
            if len(failed) and self._choice.is_partial:
                self._choice.add_solver()
                self._advance(population, failed, stage, n_rows, exact)
            return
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
