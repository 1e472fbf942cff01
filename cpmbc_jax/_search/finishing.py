"""Exact steps in float64 on all rows, for the few candidates that are left."""

import numpy as np

from .._ecm.loop import Status
from .._runtime.job import Job
from .._runtime.population import Population, join
from . import grid
from .race import SAME_FINISHED, SAME_SCREENED, SCREENING_TOL

_RUNNER_UP_ITERATIONS = 96
_MAX_NESTING_PASSES = 50


def projected(values: np.ndarray, counts: np.ndarray, seen: float, total: float) -> np.ndarray:
    """The BIC to expect on all the rows, from that on some, and the numbers of parameters.

    A fit gains about its count by the noise of a sample, and a search of many optima as much again.
    """
    deviances = values - counts * np.log(seen)
    return deviances * total / seen + counts * (2 * (total / seen - 1) + np.log(total))


def grow(job: Job, population: Population, culling: bool = False) -> Population:
    """Carry the leaders from the sample through ever more rows, dropping those far behind.

    With `culling`, whole cells drop out too: all but the best so far, and the best in prospect.
    """
    n_rows, keep = job.sample, 8
    # Fitting a sample's noise can put a worse optimum ahead by about its number of parameters.
    margins = 20 + 2 * job.n_parameters
    while n_rows < len(job.data):
        weight = job.weight(n_rows)
        behind = population.records(len(job.cells))[population.cell] - population.objective
        close = behind * n_rows / weight <= margins[population.cell]
        population = population.take(close).distinct(SAME_SCREENED * weight).best(keep)
        if culling and n_rows > job.sample:
            population = _culled(job, population, weight, max(keep // 2, 1))
        n_rows, keep = 4 * n_rows, max(keep // 2, 1)
        if 2 * n_rows > len(job.data) or job.options.clock.ends_search():
            break
        job.stage = f"checking the leaders on {n_rows} rows"
        population = job.polish(population, population.sound, 36, n_rows, SCREENING_TOL)
    return population


def _culled(job: Job, population: Population, weight: float, count: int) -> Population:
    counts = job.n_parameters
    values = counts * np.log(weight) - 2 * population.records(len(counts))
    later = projected(values, counts, weight, job.weight(len(job.data)))
    return population.take(np.isin(population.cell, np.argsort([values, later])[:, :count]))


def finish(
    job: Job, population: Population, which: np.ndarray, tol: float, cold: bool = False
) -> Population:
    """The distinct optima, once those in `which` have run. Only leaders may run for long."""
    job.stage = "finishing"
    n_rows, cells = len(job.data), population.cell[which]
    same = SAME_FINISHED * job.weight(n_rows)
    budget = min(_RUNNER_UP_ITERATIONS, job.options.max_iter + 1)
    population = job.polish(population, which, budget, n_rows, tol, cold)
    left = job.options.max_iter + 1 - budget
    while left:
        population, places = population.distinct(same).ranked()
        slow = (
            (places == 0) & (population.status == Status.MAX_ITER) & np.isin(population.cell, cells)
        )
        population = job.polish(population, slow, left, n_rows, tol)
        # A leader that collapsed on its way hands over to the next.
        if population.sound.all():
            break
        cells = population.cell[~population.sound]
    return population.distinct(same)


def respect_nesting(job: Job, population: Population, tol: float) -> Population:
    """Restart each cell that a tighter one beats from that one, which exact steps only improve."""
    n_cells, weight = len(job.cells), job.weight(len(job.data))
    inside = grid.nesting(job.cells, job.data.p) | np.eye(n_cells, dtype=bool)
    tried = np.full(n_cells, -np.inf)
    for _ in range(_MAX_NESTING_PASSES):
        records = population.records(n_cells)
        order = np.argsort(-records, stable=True)
        source = order[inside[:, order].argmax(1)]
        beaten = np.flatnonzero(records[source] > np.maximum(records + 1e-10 * weight, tried))
        beaten = beaten[np.isfinite(records[beaten]) | (not job.competing)]
        if not len(beaten):
            break
        tried[beaten] = records[source[beaten]]
        leaders = population.best(1)
        seeds = leaders.take(np.searchsorted(leaders.cell, source[beaten])).offered_to(beaten)
        population = join([population, seeds])
        population = finish(job, population, np.isneginf(population.objective), tol)
    return population
