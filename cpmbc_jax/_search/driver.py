"""A whole search: starts, race, evolution and finish, for any number of cells."""

from collections.abc import Sequence

import numpy as np

from .._data.dataset import Dataset
from .._data.options import Options, Reporter
from .._runtime.board import Board
from .._runtime.devices import chosen_devices, is_accelerated
from .._runtime.engine import Engine
from .._runtime.job import Job
from .._runtime.population import Cell, Population, join
from . import grid
from .agreement import check_agreement
from .effort import affordable, share_of
from .evolution import evolve
from .finishing import finish, grow, respect_nesting
from .plan import Plan, as_population, contenders, given_starts, places_of, unchanged
from .race import ROUGH_ITERATIONS, ROUGH_TOL, SAME_SCREENED, n_finalists
from .screening import exhaust, keep_best, screen, screen_starts
from .solutions import Optimum as Optimum
from .solutions import Solution, solution_of
from .steering import screen_widely

_N_SEEDS = 2


def search(
    data: Dataset, cells: Sequence[Cell], options: Options, report: Reporter, plan: Plan
) -> list[Solution | None]:
    """A solution for each cell, or None where every start collapsed or the cell dropped out."""
    distinct, position = np.unique(grid.representatives(cells, data.p), return_inverse=True)
    collapsed = np.zeros(len(distinct), int)
    problem = (data, [cells[i] for i in distinct], options, report, plan.width, plan.competing)
    accelerated = is_accelerated(chosen_devices(options.devices))
    with Board(*problem) if accelerated else Engine(*problem) as job:
        check_agreement(job, plan)
        population = _candidates(job, plan, collapsed)
        if plan.rough:
            rough = np.ones(len(distinct), bool)
            unscored = np.isneginf(population.objective)
            population = job.settle(population, unscored, ROUGH_ITERATIONS, ROUGH_TOL)
        else:
            population, rough = _finished(job, plan, population)
        population, places = population.ranked()
        best = job.fetch(population.take(places == 0))
    scores = population._replace(statistics=None, components=None)
    ends = np.searchsorted(population.cell, np.arange(len(distinct) + 1))
    winners, tols = np.searchsorted(best.cell, np.arange(len(distinct))), (options.tol, ROUGH_TOL)
    found, n_starts = [], plan.n_starts if plan.init is None else 0
    for cell, i in zip(cells, position):
        own, tol = scores.take(slice(*ends[i : i + 2])), tols[bool(rough[i])]
        solution = solution_of(cell, own, best, winners[i], tol, collapsed[i])
        found.append(solution and solution._replace(rough=bool(rough[i]), n_starts=n_starts))
    return found


def _finished(job: Job, plan: Plan, population: Population) -> tuple[Population, np.ndarray]:
    """The optima, and which cells did not have to meet the tolerance."""
    tol = ROUGH_TOL if plan.coarse else job.options.tol
    if job.options.clock.was_cut:
        population = population.best(1)
    population = finish(job, population, population.sound, tol, cold=plan.init is not None)
    population = respect_nesting(job, population, tol)
    rough = np.full(len(job.cells), plan.coarse)
    if plan.coarse:
        rough[contenders(job, population, len(job.data))] = False
        rough[places_of(job, plan.focus)] = False
        population = finish(job, population, ~rough[population.cell], job.options.tol)
        population = respect_nesting(job, population, tol)
    return population, rough


def _candidates(job: Job, plan: Plan, collapsed: np.ndarray) -> Population:
    """The few of each cell that are worth finishing."""
    if isinstance(job, Engine) and plan.n_starts and plan.init is None:
        job.compile_ahead()
    if plan.init is not None:
        return job.adopt(given_starts(job, plan.init))
    if not (plan.n_starts or plan.seeding or plan.breeding):
        population = job.adopt(unchanged(job, plan.known))
        if plan.competing and job.sample < len(job.data) and not plan.rough:
            scored = job.settle(population, population.sound, 2, ROUGH_TOL)
            return grow(job, scored, plan.coarse) if plan.coarse else population
        return population
    rng = np.random.default_rng([job.options.seed, 1] + [plan.turn] * (plan.turn > 0))
    exhaustive = job.options.search == "exhaustive" and not plan.known
    if isinstance(job, Board):
        population = screen_widely(job, rng, plan, collapsed)
    elif exhaustive:
        assert isinstance(job, Engine)
        population = exhaust(job, rng, plan.n_starts, collapsed)
    else:
        assert isinstance(job, Engine)
        population = _raced(job, rng, plan, collapsed)
    if not (exhaustive or plan.rough):
        population = grow(job, population)
    if isinstance(job, Engine):
        n_kept = n_finalists(max(plan.n_starts, plan.breeding)) // 2
        population = population.distinct(SAME_SCREENED * job.weight(job.sample)).best(n_kept)
    if plan.seeding or (plan.known and isinstance(job, Board) and not plan.rough):
        # Cheap steps may lose a little of what exact ones had gained.
        population = join([population, job.adopt(unchanged(job, plan.known))])
    return population


def _raced(
    engine: Engine, rng: np.random.Generator, plan: Plan, collapsed: np.ndarray
) -> Population:
    focus = places_of(engine, plan.focus) if plan.focus else np.arange(len(engine.cells))
    share = share_of([engine.cells[i] for i in focus.tolist()], engine.sample, engine.data)
    parts = []
    if plan.n_starts:
        n_full = affordable(plan.n_starts, share)
        parts.append(screen_starts(engine, rng, n_full, plan.n_starts, collapsed, plan.tol))
    if plan.seeding:
        parts.append(_seeded(engine, plan.known))
    elif plan.known:
        engine.stage = "taking up the best so far"
        parts.append(screen(engine, unchanged(engine, plan.known), 1))
    population = join(parts)
    if plan.breeding:
        n_starts = affordable(plan.breeding, share)
        n_generations = min(plan.generations, max(round(plan.generations * share**0.5), 2))
        population = evolve(engine, rng, population, n_starts, focus, n_generations, plan.tol)
    return population


def _seeded(engine: Engine, known: Sequence[Solution]) -> Population:
    """Each cell from the best of the nearest known solutions."""
    engine.stage = f"seeding {len(engine.cells)} cells"
    seeds = as_population(engine, known)
    near = grid.nearest(engine.cells, [solution.cell for solution in known], engine.data.p, 0)
    targets = np.repeat(np.arange(len(near)), [len(sources[:_N_SEEDS]) for sources in near])
    sources = np.concatenate([sources[:_N_SEEDS] for sources in near])
    batches = (
        seeds.take(sources[at : at + 1024]).offered_to(targets[at : at + 1024])
        for at in range(0, len(targets), 1024)
    )
    population = keep_best((screen(engine, batch, 3, cold=True) for batch in batches), 1)
    return engine.converge(population, 24, engine.sample, ROUGH_TOL)
