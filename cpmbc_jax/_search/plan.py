"""Where a search starts, and which cells deserve its effort."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._data.options import Options
from .._ecm.state import Statistics
from .._runtime.population import Cell, Population, padded, starting
from .._runtime.runner import Runner
from . import grid
from .schedule import MAX_GENERATIONS, ROUGH_TOL, SCREENING_TOL
from .solutions import Solution

_N_CONTENDERS, _MARGIN = 6, 50


class Plan(NamedTuple):
    """Where a search starts, and how it spends its effort."""

    n_starts: int  # random ones, for each cell
    init: Statistics | None = None  # a batch of starts to use in place of all others
    known: Sequence[Solution] = ()  # solutions that go on in their own cells
    seeding: bool = False  # they also start the cells that are near them
    effort: int = 0  # the leaders have as many children as those of this many starts would
    generations: int = MAX_GENERATIONS  # at most
    focus: Sequence[Cell] = ()  # if any, only these have children; they always meet the tolerance
    turn: int = 0  # searches of one call with different turns draw different numbers
    grid: Sequence[Cell] = ()  # of a selection, whose cells compete by BIC and share kernels
    coarse: bool = False  # of competing cells, only the best need meet the tolerance
    cheap: bool = False  # and only those need exact M-steps
    rough: bool = False  # no finish: the solutions are for the sample, and only guide what follows

    @property
    def tol(self) -> float:
        """For the screening."""
        return ROUGH_TOL if self.rough and not self.focus else SCREENING_TOL

    def is_exhaustive(self, options: Options) -> bool:
        return options.search == "exhaustive" and not self.known


def contenders(runner: Runner, population: Population) -> np.ndarray:
    """The cells with the best BIC."""
    penalties = runner.n_parameters * np.log(runner.weight(len(runner.data)))
    values = penalties - 2 * population.records(len(runner.cells))
    best = np.argsort(values)[:_N_CONTENDERS]
    return best[values[best] <= values[best[0]] + _MARGIN]


def places_of(runner: Runner, cells: Sequence[Cell]) -> np.ndarray:
    """The runner's cell that poses the same problem, for each of these."""
    return grid.representatives([*runner.cells, *cells], runner.data.p)[len(runner.cells) :]


def given_starts(runner: Runner, init: Statistics) -> Population:
    """Every cell from every one of the given starts."""
    n_cells, n_starts = len(runner.cells), len(init.counts)
    starts = starting(np.zeros(n_starts, int), padded(init, runner.width))
    everywhere = starts.take(np.tile(np.arange(n_starts), n_cells))
    return everywhere._replace(cell=np.repeat(np.arange(n_cells), n_starts))


def unchanged(runner: Runner, known: Sequence[Solution]) -> Population:
    """The known solutions in their own cells, so that none of those cells can get worse."""

    def stacked(*arrays: np.ndarray) -> np.ndarray:
        found = np.zeros((len(arrays), runner.width, *arrays[0].shape[1:]))
        for row, array in zip(found, arrays):
            row[: len(array)] = array
        return found

    statistics, components = jax.tree.map(stacked, *((s.statistics, s.components) for s in known))
    homes = places_of(runner, [solution.cell for solution in known])
    hits = np.array([solution.optima[0].n_finalists for solution in known], np.int32)
    return starting(homes, statistics)._replace(components=components, hits=hits)
