"""What a search asks of the place where it runs."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from .._data.dataset import SAMPLE, Dataset
from .._data.options import Options, Reporter
from .._numerics.spectrum import rows_needed
from . import devices
from .devices import BLOCK, Placement
from .iterations import Stage
from .population import Cell, Population


def sample_size(data: Dataset, k: int) -> int:
    """The rows on which starts are compared."""
    wanted = 20 * k * rows_needed(data.p, data.diagonal)
    return min(len(data), max(SAMPLE, BLOCK * math.ceil(wanted / BLOCK)))


class Runner(abc.ABC):
    """Runs candidates of the given cells on one data set. Use it as a context manager.

    A runner may keep the candidates' parameters to itself. Only the population that its last call
    returned is then of use, with what was taken from that or adopted since.
    """

    dtype: str  # of the screening

    def __init__(
        self,
        data: Dataset,
        cells: Sequence[Cell],
        options: Options,
        report: Reporter,
        grid: Sequence[Cell],
    ) -> None:
        self.data, self.cells, self.options, self.report = data, cells, options, report
        self.stage, self.competing = "starting", bool(grid)
        self.devices = devices.chosen_devices(options.devices)
        self.is_accelerated = devices.is_accelerated(self.devices)
        self.n_cells = len(cells)  # the length to which arrays over the cells are padded
        self.ks = np.array([cell.k for cell in cells])
        self.grid = [*grid, *cells]  # what the kernels are chosen for
        self.largest = max(cell.k for cell in self.grid)
        self.width = devices.padded_components(self.largest)
        self.sample = sample_size(data, self.largest)
        self._rivals = (len(data), data.rounding is None)
        options.best_so_far.setdefault(self._rivals, (0, math.inf))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        return None

    @functools.cached_property
    def n_parameters(self) -> np.ndarray:
        return np.array([self.data.n_parameters(*cell) for cell in self.cells])

    def note(self, population: Population, n_rows: int) -> None:
        """Keep the best value so far, which progress shows. From a sample it is an estimate."""
        if not self.options.progress or not (sound := population.sound).any():
            return
        total = self.data.total_weight
        kept, cells = total * (1 - self.data.trim), population.cell[sound]
        values = population.objective[sound] + self.data.mean_shift(n_rows)
        values *= -2 * total / self.data.weight(n_rows)
        if self.competing:
            values += self.n_parameters[cells] * math.log(kept)
        n_before, best = self.options.best_so_far[self._rivals]
        if (-n_rows, values.min()) < (-n_before, best):
            self.options.best_so_far[self._rivals] = (n_rows, float(values.min()))

    def tell(self, done: float, compiling: bool) -> None:
        n_rows, value = self.options.best_so_far[self._rivals]
        text = self.stage + " (compiling)" * compiling
        if math.isfinite(value):
            name, value = ("BIC", value) if self.competing else ("log-likelihood", -value / 2)
            text += f"; best {name} {'about ' * (n_rows < len(self.data))}{value:.2f}"
        self.report(text, done)

    def placement(self, chosen: tuple[Any, ...], n_rows: int) -> Placement:
        sharding = self.options.sharding
        by_rows = sharding == "rows" or (sharding == "auto" and n_rows > self.sample)
        return Placement(chosen, by_rows and len(chosen) > 1)

    def adopt(self, population: Population) -> Population:
        """Take over candidates whose parameters are on the host."""
        return population

    def fetch(self, population: Population) -> Population:
        """The candidates with their parameters on the host."""
        return population

    def compile_ahead(self, n_rows: int, with_finish: bool) -> None:
        """Start on the kernels of a search from random starts, if they can compile side by side."""
        return None

    def raises_precision(self, failed_share: float) -> bool:
        """Whether so many candidates have failed that the search must begin again."""
        return False

    def run_cheaply(
        self, population: Population, which: np.ndarray, stage: Stage, n_rows: int
    ) -> Population:
        """As `run_exactly`, but the M-steps need only be feasible."""
        return self.run_exactly(population, which, stage, n_rows)

    def run_on_sample(self, population: Population, which: np.ndarray, stage: Stage) -> Population:
        """The population after those in `which` took the cheapest steps there are on the sample.

        The leader of each cell then meets its bounds to the precision of float64.
        """
        others = population.sound & ~which
        population = self.run_exactly(population, which, stage, self.sample)
        return self._with_precise_leaders(population, stage) if others.any() else population

    def _with_precise_leaders(self, population: Population, stage: Stage) -> Population:
        if self.dtype == "float64":
            return population
        leaders = population.best(1)
        return self.run_exactly(leaders, leaders.sound, Stage(1, stage.tol), self.sample)

    @abc.abstractmethod
    def run_exactly(
        self, population: Population, which: np.ndarray, stage: Stage, n_rows: int
    ) -> Population:
        """The population after those in `which` took exact float64 steps on the first rows."""

    @abc.abstractmethod
    def screen(
        self, step: Callable[..., Any], population: Population, *rest: Any, sizes: Any
    ) -> tuple[Population, Any]:
        """Call `step(advance, observed, population, *rest)`, where `advance` takes cheap steps.

        `sizes` has `n_rows` to read and, for a device, its `n_slots` and the `n_returned` leaders.
        """
