"""Where a search starts, and which cells deserve its effort."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._ecm.state import Statistics
from .._runtime.job import Job
from .._runtime.population import Cell, Population, padded, starting
from . import grid
from .race import MAX_GENERATIONS, ROUGH_TOL, SCREENING_TOL
from .solutions import Solution

_N_CONTENDERS, _MARGIN = 6, 50


class Plan(NamedTuple):
    """Where a search starts, and how it spends its effort."""

    n_starts: int  # random ones, for each cell
    init: Statistics | None = None  # a batch of starts to use in place of all others
    known: Sequence[Solution] = ()  # solutions that go on in their own cells
    seeding: bool = False  # they also start the cells that are near them
    breeding: int = 0  # the leaders breed as those of this many starts would
    generations: int = MAX_GENERATIONS  # at most
    focus: Sequence[Cell] = ()  # if any, only these cells breed; they always meet the tolerance
    turn: int = 0  # searches of one call with different turns draw different numbers
    width: int = 1  # the largest k of an earlier search, whose kernels are then used again
    competing: bool = False  # the cells compete by BIC
    coarse: bool = False  # of competing cells, only the best need meet the tolerance
    rough: bool = False  # no finish: the solutions are for the sample, and only steer what follows

    @property
    def tol(self) -> float:
        """For the screening."""
        return ROUGH_TOL if self.rough and not self.focus else SCREENING_TOL


def contenders(job: Job, population: Population, n_rows: int) -> np.ndarray:
    """The cells with the best BIC, given objectives on the first `n_rows`."""
    total = job.weight(len(job.data))
    objectives = population.records(len(job.cells)) * total / job.weight(n_rows)
    values = job.n_parameters * np.log(total) - 2 * objectives
    best = np.argsort(values)[:_N_CONTENDERS]
    return np.sort(best[values[best] <= values[best[0]] + _MARGIN * total / job.weight(n_rows)])


def places_of(job: Job, cells: Sequence[Cell]) -> np.ndarray:
    """The job's cell that poses the same problem, for each of these."""
    return grid.representatives([*job.cells, *cells], job.data.p)[len(job.cells) :]


def given_starts(job: Job, init: Statistics) -> Population:
    """Every cell from every one of the given starts."""
    n_cells, n_starts = len(job.cells), len(init.counts)
    starts = starting(np.zeros(n_starts, int), padded(init, job.width))
    everywhere = starts.take(np.tile(np.arange(n_starts), n_cells))
    return everywhere._replace(cell=np.repeat(np.arange(n_cells), n_starts))


def as_population(job: Job, known: Sequence[Solution]) -> Population:
    parts = [(solution.statistics, solution.components) for solution in known]

    def stacked(*arrays: np.ndarray) -> np.ndarray:
        found = np.zeros((len(arrays), job.width, *arrays[0].shape[1:]))
        for row, array in zip(found, arrays):
            row[: len(array)] = array
        return found

    statistics, components = jax.tree.map(stacked, *parts)
    return starting(np.zeros(len(known), int), statistics)._replace(components=components)


def unchanged(job: Job, known: Sequence[Solution]) -> Population:
    """The known solutions in their own cells, so that none of those cells can get worse."""
    homes = places_of(job, [solution.cell for solution in known])
    hits = np.array([solution.optima[0].n_finalists for solution in known], np.int32)
    return as_population(job, known).offered_to(homes)._replace(hits=hits)
