"""Exact steps in float64 on all rows, for the few candidates that are left."""

import numpy as np

from .._data.options import Options
from .._runtime.iterations import Stage
from .._runtime.population import Population, join
from .._runtime.runner import Runner
from . import grid
from .schedule import (
    CONTENDER_MARGIN,
    GROWING_ITERATIONS,
    MOST_NESTING_PASSES,
    N_CONTENDERS,
    N_GROWN,
    SAME_FINISHED,
    SAME_SCREENED,
    SAMPLE_MARGIN,
    SCREENING_TOL,
)


def exact_stage(options: Options, n_iter: int, tol: float) -> Stage:
    return Stage(min(n_iter, options.max_iter + 1), tol, accelerate=True)


def projected(values: np.ndarray, counts: np.ndarray, seen: float, total: float) -> np.ndarray:
    """The BIC to expect on all the rows, from that on some, and the numbers of parameters.

    A fit gains about its count by the noise of a sample, and a search of many optima as much again.
    """
    deviances = values - counts * np.log(seen)
    return deviances * total / seen + counts * (2 * (total / seen - 1) + np.log(total))


def contenders(runner: Runner, population: Population) -> np.ndarray:
    """The cells with the best BIC."""
    penalties = runner.n_parameters * np.log(runner.data.total_weight)
    values = penalties - 2 * population.records(len(runner.cells))
    best = np.argsort(values)[:N_CONTENDERS]
    return best[values[best] <= values[best[0]] + CONTENDER_MARGIN]


def grow(runner: Runner, population: Population, culling: bool = False) -> Population:
    """Carry the leaders from the sample through ever more rows, dropping those far behind.

    With `culling`, whole cells drop out too: all but the best so far, and the best in prospect.
    """
    n_rows, keep = runner.sample, N_GROWN
    # Fitting a sample's noise can put a worse optimum ahead by about its number of parameters.
    margins = SAMPLE_MARGIN + 2 * runner.n_parameters
    while n_rows < len(runner.data):
        weight = runner.data.weight(n_rows)
        behind = population.records(len(runner.cells))[population.cell] - population.objective
        close = behind * n_rows / weight <= margins[population.cell]
        population = population.take(close).distinct(SAME_SCREENED * weight).best(keep)
        if culling and n_rows > runner.sample:
            population = _culled(runner, population, weight, max(keep // 2, 1))
        n_rows, keep = 4 * n_rows, max(keep // 2, 1)
        if 2 * n_rows > len(runner.data) or runner.options.clock.ends_search():
            break
        stage = exact_stage(runner.options, GROWING_ITERATIONS, SCREENING_TOL)
        runner.stage = f"checking the best starts on {n_rows} rows"
        population = runner.run_exactly(population, population.sound, stage, n_rows)
    return population


def _culled(runner: Runner, population: Population, weight: float, count: int) -> Population:
    counts = runner.n_parameters
    values = counts * np.log(weight) - 2 * population.records(len(counts))
    later = projected(values, counts, weight, runner.data.total_weight)
    return population.take(np.isin(population.cell, np.argsort([values, later])[:, :count]))


def finish(
    runner: Runner,
    population: Population,
    which: np.ndarray,
    tol: float,
    cold: bool = False,
    cheap: bool = False,
) -> Population:
    """The distinct optima, once those in `which` have run."""
    runner.stage = "running the best starts to convergence"
    stage = Stage(runner.options.max_iter + 1, tol, cold=cold, accelerate=True)
    run = runner.run_cheaply if cheap else runner.run_exactly
    population = run(population, which, stage, len(runner.data))
    return population.distinct(SAME_FINISHED * runner.data.total_weight)


def respect_nesting(
    runner: Runner, population: Population, tol: float, cheap: bool = False
) -> Population:
    """Restart each cell that a tighter one beats from that one, which exact steps only improve."""
    n_cells, weight = len(runner.cells), runner.data.total_weight
    inside = grid.nesting(runner.cells, runner.data.p) | np.eye(n_cells, dtype=bool)
    tried = np.full(n_cells, -np.inf)
    for _ in range(MOST_NESTING_PASSES):
        records = population.records(n_cells)
        order = np.argsort(-records, stable=True)
        source = order[inside[:, order].argmax(1)]
        beaten = np.flatnonzero(records[source] > np.maximum(records + 1e-10 * weight, tried))
        beaten = beaten[np.isfinite(records[beaten]) | (not runner.competing)]
        if not len(beaten):
            break
        tried[beaten] = records[source[beaten]]
        leaders = population.best(1)
        seeds = leaders.take(np.searchsorted(leaders.cell, source[beaten])).offered_to(beaten)
        population = join([population, seeds])
        population = finish(runner, population, population.waiting, tol, cheap=cheap)
    return population
