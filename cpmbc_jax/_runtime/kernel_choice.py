"""Which kernels a search on a CPU compiles. Each must save more time than compiling it takes."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from .._data.dataset import SAMPLE, Dataset
from .._ecm.expectation import WIDEST_EXPANDED, Scheme
from .._ecm.loop import Method
from .._models.base import CovarianceModel
from .._models.eigenratio import EigenRatio
from .._models.padding import for_width
from .._models.parsimonious import Parsimonious, with_traced_rotation
from . import devices
from .compilation import WHOLE, Call, cast
from .devices import AXIS, BLOCK
from .iterations import Stage
from .population import Cell, no_candidates
from .runner import Runner
from .tile_kernel import TileKernel, run_tile
from .transfer import tiled_rows

# Below this n k p², compiling takes longer than screening does in any precision.
_FLOAT32_WORK = 1e5
_FLOAT32_RANGE = math.log(4096)
# Above this n k p², a kernel for the model's own structure repays its compilation.
_SPECIAL_WORK = 1e7
# A bound between the shapes of at least this is seldom reached.
_LOOSE = 64
# A selection is small below this work in an iteration. Up to these columns it pads every k alike.
_SMALL_WORK, _FEW_COLUMNS = 4e6, 12
# Its last stages have too few candidates for wider tiles than these.
_SCREENING_LANES, _FINISHING_LANES = 16, 4
# Below these, optimizing the finish takes longer than all the finishes do.
_BRIEF_WORK, _BRIEF_SELECTION = 1.2e5, 3e4
# An exponential with its sums, an eigen-decomposition over p³, and a diagonal M-step over p.
_PER_DENSITY, _PER_DECOMPOSITION, _PER_VARIANCE = 20, 12, 1000


def has_one_covariance(cell: Cell, p: int) -> bool:
    bounds = cell.model.implied_bounds(cell.k, p)
    return bounds is not None and bounds.volume == 0 and bounds.shapes == 1 >= bounds.rotations


def _seldom_needs_solver(model: CovarianceModel) -> bool:
    return type(model) is Parsimonious and not 1 < model.c_shb < _LOOSE


def iteration_work(cell: Cell, n_rows: float, data: Dataset) -> float:
    """For one candidate, in multiply-adds. The search goes by this, and never by the clock."""
    (k, model), n_rows, p = cell, n_rows * data.slowdown, data.p
    if model.rotation == "I":
        return n_rows * k * (4 * p + _PER_DENSITY) + k * (
            _PER_VARIANCE * p if data.diagonal else p**3
        )
    products = n_rows * p * p * (1 if has_one_covariance(cell, p) else k)
    return products + n_rows * k * (2 * p + _PER_DENSITY) + _PER_DECOMPOSITION * k * p**3


def mean_work(cells: Sequence[Cell], n_rows: int, data: Dataset) -> float:
    some = cells[:: len(cells) // 128 + 1]
    return sum(iteration_work(cell, n_rows, data) for cell in some) / len(some)


class KernelChoice:
    """The kernels of one search.

    A small selection would wait mostly for compiling. It therefore has one kernel for screening
    and one for the finish, which serve all its models, with and without rounding.
    """

    def __init__(self, runner: Runner) -> None:
        self.runner, data = runner, runner.data
        self._size = len(data) * runner.largest * data.covariance.size
        costliest = Cell(runner.largest, EigenRatio(1, "I" if data.diagonal else "V"))
        work = iteration_work(costliest, runner.sample, data)
        self._is_small = runner.competing and work < _SMALL_WORK and data.p <= WIDEST_EXPANDED
        self._has_rotations = len({model.rotation for _, model in runner.grid}) > 1
        # For one costly model, the E-step is compiled to suit its structure.
        single = len(runner.cells) == 1 and not self._is_small
        self._is_special = single and not data.has_gaps and self._size > _SPECIAL_WORK
        # The convex solver is half of the code of a diagonal model's exact kernel.
        self.is_partial = data.diagonal and all(_seldom_needs_solver(m) for _, m in runner.grid)
        self._rows = functools.cache(functools.partial(tiled_rows, data))
        self._kernels: dict[tuple, list[TileKernel]] = {}

    def first_dtype(self) -> str:
        """float32 halves the time of a long search of models with tight bounds.

        Looser ones reach variances that float32 cannot resolve, and redoing those costs more.
        """
        options, p = self.runner.options, self.runner.data.p
        bounds = (model.implied_bounds(k, p) for k, model in self.runner.grid)
        tight = all(b and min(b.overall, b.volume + b.within) < _FLOAT32_RANGE for b in bounds)
        quick = options.search == "race" and self._size > _FLOAT32_WORK and tight
        return np.dtype(options.dtype or ("float32" if quick else "float64")).name

    def add_solver(self) -> None:
        self.is_partial = False
        self._kernels = {key: own for key, own in self._kernels.items() if not key[0]}

    def kernels(self, exact: bool, n_rows: int) -> list[TileKernel]:
        """Those that serve the cells between them."""
        runner, p = self.runner, self.runner.data.p
        n_rows = runner.sample if n_rows <= runner.sample and not exact else len(runner.data)
        if (key := (exact, "float64" if exact else runner.dtype, n_rows)) not in self._kernels:
            # A second size repays its compilation only where it runs for long.
            long = n_rows > BLOCK if exact else not (self._is_small and p <= _FEW_COLUMNS)
            half = devices.padded_components(math.ceil(runner.largest / 2))
            by_kernel: dict[Any, dict] = defaultdict(dict)
            for index, (k, model) in enumerate(runner.cells):
                width = half if k <= half and long else runner.width
                leaves, structure = jax.tree.flatten(self._as_run(model, k, width))
                by_kernel[structure, width][index] = leaves
            self._kernels[key] = [self._kernel(kind, own, *key) for kind, own in by_kernel.items()]
        return self._kernels[key]

    def _as_run(self, model: CovarianceModel, k: int, width: int) -> CovarianceModel:
        model = for_width(model, k, width, p := self.runner.data.p)
        if self.runner.data.diagonal:
            return model
        model = model.for_shared_kernel(width, p)
        return with_traced_rotation(model) if self._is_small and self._has_rotations else model

    def _kernel(
        self, kind: tuple[Any, int], served: dict[int, Any], exact: bool, dtype: str, n_rows: int
    ) -> TileKernel:
        """For models of one structure and one padded k, with the constants of each cell served."""
        (structure, k), runner, data, p = kind, self.runner, self.runner.data, self.runner.data.p
        placement = runner.placement(runner.devices, n_rows)
        diagonal = structure.unflatten([0] * structure.num_leaves).rotation == "I"
        diagonal = data.diagonal or (diagonal and not (exact or data.has_gaps))
        pooled = self._is_special and not diagonal and has_one_covariance(runner.cells[0], p)
        form = "either" if exact else "expanded"
        if p > WIDEST_EXPANDED and not (diagonal or pooled):
            form = "centred"
        axis, n_rows = AXIS if placement.by_rows else None, devices.padded_rows(n_rows)
        method = Method(Scheme(data.classification, form, diagonal, axis, pooled=pooled), exact)
        method = method._replace(partial=exact and self.is_partial)
        manner = (form == "expanded", exact, data.trim > 0, runner.options.memory_budget)
        n_lanes, length = devices.choose_tiling(
            placement, (n_rows, k, p), *manner, data.has_gaps, data.diagonal
        )
        if self._is_small:
            most = _FINISHING_LANES if exact else _SCREENING_LANES
            n_lanes = min(n_lanes, most * len(placement.devices))
        tiles = (math.ceil(n_rows / length), length, dtype, placement)
        rows, row_specs = self._rows(self._is_small and n_rows <= SAMPLE, *tiles)
        tile = no_candidates(np, n_lanes, k, p, diagonal=data.diagonal)
        model = [np.zeros(n_lanes)] * structure.num_leaves
        lanes = (structure.unflatten(model), tile.statistics, tile.components.spectrum)
        arguments = (rows, *cast((lanes, Stage(0, 0.0).controls(tile.objective)), dtype))
        specs = (row_specs, WHOLE if placement.by_rows else PartitionSpec(AXIS), WHOLE)
        call = Call(placement, dtype, run_tile, method, arguments, specs, specs[1])
        constants = np.zeros((len(runner.cells), structure.num_leaves))
        constants[list(served)] = list(served.values())
        return TileKernel(call._replace(level=self._level(exact)), np.array([*served]), constants)

    def _level(self, exact: bool) -> int | None:
        """How far to optimize a kernel, if optimizing it fully would take longer than it saves."""
        data, k = self.runner.data, self.runner.largest
        n, p = len(data) * data.slowdown, data.p
        if exact and n * k * (data.covariance.size + 20) < _BRIEF_WORK:
            return 0
        if not self._is_small or (exact and len(data) > SAMPLE):
            return 2 if data.diagonal else None  # its time goes to matrix products
        return 0 if exact and k * (n + 4 * p**3) < _BRIEF_SELECTION else 2
