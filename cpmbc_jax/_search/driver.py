"""A whole search: the screening and the finish, for any number of cells."""

from collections.abc import Sequence

import numpy as np

from .._data.dataset import Dataset
from .._data.options import Options, Reporter
from .._runtime.device_runner import DeviceRunner
from .._runtime.devices import chosen_devices, is_accelerated
from .._runtime.host_runner import HostRunner
from .._runtime.population import Cell, Population, join
from .._runtime.runner import Runner
from . import grid
from .finishing import exact_stage, finish, grow, respect_nesting
from .plan import Plan, contenders, given_starts, places_of, unchanged
from .same_call import check_same_call
from .schedule import ROUGH_ITERATIONS, ROUGH_TOL
from .screening import finalists, screen
from .solutions import Optimum as Optimum  # pickles of the first release look for it here
from .solutions import Solution, solution_of


def search(
    data: Dataset, cells: Sequence[Cell], options: Options, report: Reporter, plan: Plan
) -> list[Solution | None]:
    """A solution for each cell, or None where every start collapsed or the cell dropped out."""
    distinct, position = np.unique(grid.representatives(cells, data.p), return_inverse=True)
    problem = (data, [cells[i] for i in distinct], options, report, plan.grid)
    accelerated = is_accelerated(chosen_devices(options.devices))
    with DeviceRunner(*problem) if accelerated else HostRunner(*problem) as runner:
        check_same_call(runner, plan)
        population, collapsed = _candidates(runner, plan)
        if plan.rough:
            rough = np.ones(len(distinct), bool)
            stage = exact_stage(options, ROUGH_ITERATIONS, ROUGH_TOL)
            unscored = population.waiting | population.stalled
            population = runner.run_roughly(population, unscored, stage)
        else:
            population, rough = _finished(runner, plan, population)
        population, places = population.ranked()
        best = runner.fetch(population.take(places == 0))
    scores = population.scores
    ends = np.searchsorted(population.cell, np.arange(len(distinct) + 1))
    winners, tols = np.searchsorted(best.cell, np.arange(len(distinct))), (options.tol, ROUGH_TOL)
    found, n_starts = [], plan.n_starts if plan.init is None else 0
    for cell, i in zip(cells, position):
        own, tol = scores.take(slice(*ends[i : i + 2])), tols[bool(rough[i])]
        solution = solution_of(cell, own, best, winners[i], tol, collapsed[i])
        found.append(solution and solution._replace(rough=bool(rough[i]), n_starts=n_starts))
    return found


def _finished(runner: Runner, plan: Plan, population: Population) -> tuple[Population, np.ndarray]:
    """The optima, and which cells did not have to meet the tolerance."""
    tol = ROUGH_TOL if plan.coarse else runner.options.tol
    if runner.options.clock.was_cut:
        population = population.best(1)
    population = finish(
        runner, population, population.sound, tol, plan.init is not None, plan.cheap
    )
    population = respect_nesting(runner, population, tol, plan.cheap)
    rough = np.full(len(runner.cells), plan.coarse)
    if plan.coarse:
        rough[contenders(runner, population)] = False
        rough[places_of(runner, plan.focus)] = False
        population = finish(runner, population, ~rough[population.cell], runner.options.tol)
        population = respect_nesting(runner, population, tol)
    return population, rough


def _candidates(runner: Runner, plan: Plan) -> tuple[Population, np.ndarray]:
    """The few of each cell that are worth finishing, and how many of its starts collapsed."""
    none = np.zeros(len(runner.cells), int)
    if plan.init is not None:
        return runner.adopt(given_starts(runner, plan.init)), none
    if not (plan.n_starts or plan.seeding or plan.effort):
        population = runner.adopt(unchanged(runner, plan.known))
        if runner.competing and plan.coarse and runner.sample < len(runner.data) and not plan.rough:
            stage = exact_stage(runner.options, 2, ROUGH_TOL)
            population = grow(runner, runner.run_roughly(population, population.sound, stage), True)
        return population, none
    population, collapsed = screen(runner, plan)
    if not (plan.is_exhaustive(runner.options) or plan.rough):
        population = grow(runner, population)
    population = finalists(runner, plan, population)
    if plan.known and not plan.rough and (plan.seeding or runner.is_accelerated):
        # Cheap steps may lose a little of what exact ones had gained.
        population = join([population, runner.adopt(unchanged(runner, plan.known))])
    return population, collapsed
