"""Where a search starts, and which cells deserve its effort."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from .._ecm.state import Statistics
from .._runtime.job import Job
from .._runtime.population import Population, join, padded, starting
from . import grid
from .solutions import Solution

_N_CONTENDERS = 6


class Plan(NamedTuple):
    """Where a search starts, and how it spends its effort.

    With `known` solutions no start is drawn. For 0 starts they only go on in their own cells, for
    1 they also seed the others, and for more they breed as that many starts would.
    """

    n_starts: int  # for each cell
    init: Statistics | None = None  # a batch of starts to use in place of random ones
    known: Sequence[Solution] = ()  # solutions of similar cells to use in place of random starts
    width: int = 1  # the largest k of an earlier search, whose kernels are then used again
    competing: bool = False  # the cells compete by BIC, and the best of them get the most effort
    coarse: bool = False  # of competing cells, only the best need meet the tolerance
    pilot: bool = False  # a quick race will do, with no breeding

    @property
    def breeds(self) -> bool:
        return not self.pilot and (self.n_starts > 1 or not self.known)


def contenders(job: Job, population: Population, n_rows: int) -> np.ndarray:
    """The cells with the best BIC, given objectives on the first `n_rows`."""
    total = job.weight(len(job.data))
    counts = np.array([model.n_parameters(k, job.data.p) for k, model in job.cells])
    objectives = population.records(len(counts)) * total / job.weight(n_rows)
    return np.sort(np.argsort(counts * np.log(total) - 2 * objectives)[:_N_CONTENDERS])


def given_starts(job: Job, init: Statistics) -> Population:
    """Every cell from every one of the given starts."""
    n_cells, n_starts = len(job.cells), len(init.counts)
    starts = starting(np.zeros(n_starts, int), padded(init, job.width))
    everywhere = starts.take(np.tile(np.arange(n_starts), n_cells))
    return everywhere._replace(cell=np.repeat(np.arange(n_cells), n_starts))


def as_population(job: Job, known: Sequence[Solution]) -> Population:
    def one(solution: Solution) -> Population:
        parameters = jax.tree.map(lambda a: a[None], (solution.statistics, solution.components))
        statistics, components = padded(parameters, job.width)
        return starting(np.zeros(1, int), statistics)._replace(components=components)

    return join([one(solution) for solution in known])


def unchanged(job: Job, known: Sequence[Solution]) -> Population:
    """The known solutions in their own cells, so that none of those cells can get worse."""
    cells = [*job.cells, *(solution.cell for solution in known)]
    homes = grid.representatives(cells, job.data.p)[len(job.cells) :]
    hits = np.array([solution.optima[0].n_finalists for solution in known], np.int32)
    return as_population(job, known).offered_to(homes)._replace(hits=hits)
