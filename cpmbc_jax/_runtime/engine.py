"""A CPU's way to run a population: the host holds it, and hands it over tile by tile."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from .._data.dataset import Dataset
from .._data.options import Options, Reporter
from .._ecm.expectation import WIDEST_EXPANDED, Scheme
from .._ecm.loop import COLD_SWEEPS, Controls, Status
from .._ecm.rows import Rows
from . import devices
from .cache import path_of
from .compilation import cast, is_compiled
from .cost import has_one_covariance, mean_work
from .devices import BLOCK
from .job import Job
from .kernel import Signature, compiled
from .population import Cell, Population
from .threads import single_threaded_blas
from .transfer import advance_tile, tile_rows

# Below this n k p², compiling takes longer than screening does in any precision.
_FLOAT32_WORK = 1e5
_FLOAT32_RANGE = math.log(4096)
# A call does about this much for a lane, so that progress and the clock are looked at often.
_CALL_WORK = 2e10
# Above this n k p², a kernel for the model's own structure repays its compilation.
_SPECIAL_WORK = 1e7
# Below this, optimizing the finish takes longer than a hundred finishes do.
_BRIEF_WORK = 1.2e5
# With fewer columns LAPACK is hardly used, and with more its threads earn their keep.
_THREADED_BY_LAPACK = range(17, 512)


class _Assignment(NamedTuple):
    """A kernel, the cells that it serves, and a row of their models' constants for every cell."""

    signature: Signature
    cells: np.ndarray
    constants: np.ndarray


class Engine(Job):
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
        self._work = mean_work(cells, self.sample, data)
        self._half_width = devices.padded_components(math.ceil(self.largest / 2))
        self.dtype = np.dtype(options.dtype or self._default_dtype(self.largest)).name
        self._n_screened = self._n_doubtful = 0
        self._failed = False
        self._finishing_since: float | None = None
        self._buffers: dict[tuple, tuple[jax.Array, jax.Array]] = {}
        self._plans: dict[tuple[bool, int], list[_Assignment]] = {}
        self._pool = ThreadPoolExecutor(devices.host_threads(self.devices))
        self._held = contextlib.ExitStack()

    def __enter__(self) -> Self:
        if self.data.p in _THREADED_BY_LAPACK and self.ks.max() > 1:
            self._held.enter_context(single_threaded_blas())
        return self

    def __exit__(self, *error: Any) -> None:
        with self._held:
            self._pool.shutdown(wait=error[0] is None, cancel_futures=True)

    def _default_dtype(self, k: int) -> str:
        """float32 halves the time of a long race between models with tight bounds.

        Looser ones reach variances that float32 cannot resolve, and redoing those costs more.
        """
        p = self.data.p
        long_race = self.options.search == "race" and len(self.data) * k * p * p > _FLOAT32_WORK
        bounds = (model.implied_bounds(k, p) for _, model in self.cells)
        tight = all(b and min(b.overall, b.volume + b.within) < _FLOAT32_RANGE for b in bounds)
        return "float32" if long_race and tight else "float64"

    def compile_ahead(self) -> None:
        """Start on all the kernels of a search from random starts, which compile side by side."""
        screening = self._plan(False, self.sample) if self.options.search == "race" else []
        for signature, *_ in [*screening, *self._plan(True, len(self.data))]:
            if not is_compiled(signature):
                path_of(signature)  # its imports are then done, and the threads keep their order
                self._pool.submit(compiled, signature)

    def polish(
        self,
        population: Population,
        which: np.ndarray,
        n_iter: int,
        n_rows: int,
        tol: float,
        cold: bool = False,
    ) -> Population:
        moved = self.converge(population.take(which), n_iter, n_rows, tol, exact=True, cold=cold)
        population = jax.tree.map(np.array, population)
        population.put(which, moved)
        return population

    def settle(
        self, population: Population, which: np.ndarray, n_iter: int, tol: float
    ) -> Population:
        population = jax.tree.map(np.array, population)
        population.put(which, self.converge(population.take(which), n_iter, self.sample, tol))
        if self.dtype == "float64":
            return population
        return self.advance(population.best(1), 1, self.sample, tol, exact=True)

    def converge(
        self,
        population: Population,
        n_iter: int,
        n_rows: int,
        tol: float,
        *,
        exact: bool = False,
        accelerate: bool = True,
        cold: bool = False,
    ) -> Population:
        """Run to convergence in short calls, repacking the tiles with the lanes that still move."""
        left = min(n_iter, self.options.max_iter + 1)
        moving = np.arange(population.size)
        # SQUAREM leaps in every third iteration.
        usual = 3 * int(
            np.clip(
                _CALL_WORK * self.sample / self._work / n_rows / 3, 2, 4 if self.competing else 8
            )
        )
        clock = self.options.clock
        while len(moving) and left > 0:
            steps = left if left < 2 * usual else usual
            whole = len(moving) == population.size
            some = population if whole else population.take(moving)
            some = self.advance(
                some, steps, n_rows, tol, exact=exact, accelerate=accelerate, cold=cold
            )
            if whole:
                population = some
            else:
                population.put(moving, some)
            moving, left, cold = moving[some.status == Status.MAX_ITER], left - steps, False
            if exact and self._finishing_since is None:
                self._finishing_since = clock.elapsed
            if len(moving) and left > 0 and self._is_late(exact):
                break
        return population

    def _is_late(self, exact: bool) -> bool:
        clock = self.options.clock
        return clock.ends_finish(self._finishing_since or 0) if exact else clock.ends_search()

    def advance(
        self,
        population: Population,
        n_iter: int,
        n_rows: int,
        tol: float,
        *,
        exact: bool = False,
        accelerate: bool = False,
        cold: bool = False,
    ) -> Population:
        """Run each candidate for up to `n_iter` iterations on the first `n_rows` rows.

        Screening uses cheap steps in the fast form. `exact` uses exact steps in the accurate
        form, in float64. `cold` says that the axes do not yet belong to the statistics.
        """
        controls = Controls(n_iter, tol, COLD_SWEEPS if cold else 1, accelerate)
        result = self._dispatch(population, controls, n_rows, exact)
        self.note(result, n_rows)
        if exact:
            return result
        # What the fast form cannot resolve may be sound in a more accurate one.
        doubtful = np.flatnonzero(result.status == Status.COLLAPSED)
        self._n_screened += population.size
        self._n_doubtful += len(doubtful)
        if len(doubtful):
            common = self._n_doubtful > self._n_screened / 8
            promote = common and self.dtype == "float32"
            if promote:
                self.dtype = "float64"
                self._plans.clear()
            choices = {"exact": not promote, "accelerate": accelerate, "cold": cold}
            again = self.advance(population.take(doubtful), n_iter, n_rows, tol, **choices)
            result.put(doubtful, again)
        return result

    def _dispatch(
        self, population: Population, controls: Controls, n_rows: int, exact: bool
    ) -> Population:
        """Run every tile, from several threads, into a copy of the population."""
        result = jax.tree.map(np.array, population)
        tasks, used = [], []
        for signature, cells, constants in self._plan(exact, n_rows):
            # Cells with like constants share tiles, since they tend to take the same branches.
            places = np.full(len(self.cells), -1)
            places[cells[np.lexsort([cells, *constants[cells].T])]] = range(len(cells))
            members = np.argsort(places[population.cell], stable=True)
            members = members[places[population.cell[members]] >= 0]
            size = signature.tiling.lanes
            if not len(members):
                continue
            shared = (signature, self._rows(signature, n_rows), controls, constants, result)
            for start in range(0, len(members), size):
                tasks.append(
                    self._pool.submit(self._unless_failed, *shared, members[start : start + size])
                )
                used.append(signature)
        for done, (task, signature) in enumerate(zip(tasks, used)):
            self.tell(done / len(tasks), not is_compiled(signature))
            task.result()
        return result

    def _unless_failed(self, *arguments: Any) -> None:
        """Run no tile after one has failed: a collective with a lost process could block."""
        if not self._failed:
            try:
                advance_tile(*arguments)
            except BaseException:
                self._failed = True
                raise

    @property
    def _is_special(self) -> bool:
        """Whether one costly model is fitted, whose structure may then shape the E-step."""
        n, p = len(self.data), self.data.p
        single = len(self.cells) == 1 and not self.data.has_gaps
        return single and n * self.largest * p * p > _SPECIAL_WORK

    def _plan(self, exact: bool, n_rows: int) -> list[_Assignment]:
        capacity = self.sample if n_rows <= self.sample and not exact else len(self.data)
        if (exact, capacity) not in self._plans:
            by_kernel: dict[Any, list] = defaultdict(list)
            for index, (k, model) in enumerate(self.cells):
                # A second size repays its compilation only where it runs for long.
                narrow = k <= self._half_width and (not exact or capacity > BLOCK)
                width = self._half_width if narrow else self.width
                if not (self._is_special and model.rotation == "I"):
                    model = model.for_shared_kernel(width, self.data.p)
                leaves, structure = jax.tree.flatten(model)
                by_kernel[structure, width].append((index, leaves))
            plan = self._plans[exact, capacity] = []
            for (structure, width), entries in by_kernel.items():
                cells = np.array([index for index, _ in entries])
                constants = np.zeros((len(self.cells), len(entries[0][1])))
                constants[cells] = [leaves for _, leaves in entries]
                signature = self._signature(structure, width, capacity, exact)
                plan.append(_Assignment(signature, cells, constants))
        return self._plans[exact, capacity]

    def _signature(self, structure: Any, k: int, n_rows: int, exact: bool) -> Signature:
        p, options, dtype = self.data.p, self.options, "float64" if exact else self.dtype
        placement = self.placement(self.devices, n_rows)
        diagonal = structure.unflatten([0] * structure.num_leaves).rotation == "I"
        diagonal &= (not exact or self._is_special) and not self.data.has_gaps
        pooled = self._is_special and not diagonal and has_one_covariance(self.cells[0], p)
        form = "either" if exact else "expanded"
        if p > WIDEST_EXPANDED and not (diagonal or pooled):
            form = "centred"
        scheme = Scheme(
            classification=options.likelihood == "classification",
            form=form,
            diagonal=diagonal,
            pooled=pooled,
            axis_name=devices.AXIS if placement.by_rows else None,
        )
        n_rows, trimmed = devices.padded_rows(n_rows), self.data.trim > 0
        kind = (form == "expanded", exact, trimmed, options.memory_budget, self.data.has_gaps)
        tiling = devices.choose_tiling(placement, (n_rows, k, p), *kind)
        n_tiles = math.ceil(n_rows / tiling.rows)
        choices = (dtype, scheme, trimmed, exact, placement, self.data.rounding is not None)
        work = len(self.data) * self.data.slowdown * self.largest * (p * p + 20)
        extras = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, dtype), self.data.extras)
        brief = exact and work < _BRIEF_WORK
        return Signature(structure, k, p, n_tiles, tiling, *choices, brief, extras)

    def _rows(self, signature: Signature, n_rows: int) -> Rows:
        """The data on the devices, with the tiles that cover the first `n_rows` in use."""
        length, placement, specs = signature.tiling.rows, signature.placement, signature.specs()[0]
        key = (signature.n_tiles, length, signature.dtype, placement)
        if key not in self._buffers:
            x, weights = tile_rows(self.data, *key[:3])
            with jax.enable_x64(True):
                self._buffers[key] = (
                    placement.put(x, specs.x),
                    placement.put(weights, specs.weights),
                )
        trim = np.array(self.data.trim, signature.dtype) if signature.trimmed else None
        used = np.int32(math.ceil(n_rows / length))
        blur, extras = cast((self.data.blur, self.data.extras), signature.dtype)
        return Rows(*self._buffers[key], None, trim, used, None, blur, extras)  # type: ignore[arg-type]
