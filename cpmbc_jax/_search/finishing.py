"""Exact steps in float64 on all rows, for the few candidates that are left."""

import numpy as np

from .._ecm.loop import Status
from .._runtime.engine import Engine
from .._runtime.population import Population, join
from . import grid
from .race import SAME_FINISHED, SAME_SCREENED, SCREENING_TOL
from .screening import converge

_RUNNER_UP_ITERATIONS = 96
_MAX_NESTING_PASSES = 50


def grow(engine: Engine, population: Population) -> Population:
    """Carry the leaders from the sample through ever more rows, dropping those far behind."""
    n_rows, keep = engine.sample, 8
    p = engine.data.p
    # Fitting a sample's noise can put a worse optimum ahead by about its number of parameters.
    margins = np.array([20 + 2 * model.n_parameters(k, p) for k, model in engine.cells])
    while n_rows < len(engine.data):
        weight = engine.weight(n_rows)
        behind = population.records(len(engine.cells))[population.cell] - population.objective
        close = behind * n_rows / weight <= margins[population.cell]
        population = population.take(close).distinct(SAME_SCREENED * weight).best(keep)
        n_rows, keep = 4 * n_rows, max(keep // 2, 1)
        if 2 * n_rows > len(engine.data):
            break
        engine.stage = f"checking the leaders on {n_rows} rows"
        population = converge(engine, population, 36, n_rows, SCREENING_TOL, exact=True)
    return population


def finish(engine: Engine, population: Population, tol: float, cold: bool = False) -> Population:
    """The distinct optima of each cell. Only its leader may use all the iterations allowed."""
    engine.stage = "finishing"
    options, n_rows = engine.options, len(engine.data)
    same = SAME_FINISHED * engine.weight(n_rows)
    budget = min(_RUNNER_UP_ITERATIONS, options.max_iter + 1)
    population = converge(engine, population, budget, n_rows, tol, exact=True, cold=cold)
    left = options.max_iter + 1 - budget
    while left:
        population, places = population.distinct(same).ranked()
        slow = np.flatnonzero((places == 0) & (population.status == Status.MAX_ITER))
        leaders = converge(engine, population.take(slow), left, n_rows, tol, exact=True)
        population.put(slow, leaders)
        # A leader that collapsed on its way hands over to the next.
        if not (leaders.status == Status.COLLAPSED).any():
            break
    return population.distinct(same)


def respect_nesting(engine: Engine, population: Population, tol: float) -> Population:
    """Restart each cell that a tighter one beats from that one, which exact steps only improve."""
    n_cells, weight = len(engine.cells), engine.weight(len(engine.data))
    population = population.distinct(SAME_FINISHED * weight)
    inside = grid.nesting(engine.cells, engine.data.p) | np.eye(n_cells, dtype=bool)
    tried = np.full(n_cells, -np.inf)
    for _ in range(_MAX_NESTING_PASSES):
        records = population.records(n_cells)
        order = np.argsort(-records, stable=True)
        source = order[inside[:, order].argmax(1)]
        beaten = np.flatnonzero(records[source] > np.maximum(records + 1e-10 * weight, tried))
        if not len(beaten):
            break
        tried[beaten] = records[source[beaten]]
        leaders = population.best(1)
        seeds = leaders.take(np.searchsorted(leaders.cell, source[beaten])).offered_to(beaten)
        population = join([population, finish(engine, seeds, tol)]).distinct(SAME_FINISHED * weight)
    return population
