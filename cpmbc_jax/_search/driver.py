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
from .evolution import evolve
from .finishing import finish, grow, respect_nesting
from .plan import Plan, as_population, contenders, given_starts, unchanged
from .race import SAME_SCREENED, SCREENING_TOL, n_finalists
from .screening import exhaust, keep_best, screen, screen_starts
from .solutions import Optimum as Optimum
from .solutions import Solution, solution_of
from .steering import screen_widely

_N_SEEDS = 3
_FEWEST_PILOT_STARTS = 64
# Enough for the cells that cannot win: their log-likelihoods are right to about 1e-4 per row.
_COARSE_TOL = 1e-6


def search(
    data: Dataset, cells: Sequence[Cell], options: Options, report: Reporter, plan: Plan
) -> list[Solution | None]:
    """A solution for each cell, or None where every start collapsed."""
    distinct, position = np.unique(grid.representatives(cells, data.p), return_inverse=True)
    collapsed = np.zeros(len(distinct), int)
    problem = (data, [cells[i] for i in distinct], options, report, plan.width)
    accelerated = is_accelerated(chosen_devices(options.devices))
    with Board(*problem, plan.competing) if accelerated else Engine(*problem) as job:
        check_agreement(job, plan)
        tol = _COARSE_TOL if plan.coarse else options.tol
        parts = [_candidates(job, plan, collapsed)] if plan.n_starts else []
        if plan.known:
            parts.append(job.adopt(unchanged(job, plan.known)))
        population = join(parts)
        population = finish(job, population, population.sound, tol, cold=plan.init is not None)
        population = respect_nesting(job, population, tol)
        if plan.coarse:
            leading = np.isin(population.cell, contenders(job, population, len(data)))
            population = respect_nesting(job, finish(job, population, leading, options.tol), tol)
        population, places = population.ranked()
        best = job.fetch(population.take(places == 0))
    scores = population._replace(statistics=None, components=None)
    ends = np.searchsorted(population.cell, np.arange(len(distinct) + 1))
    winners = np.searchsorted(best.cell, np.arange(len(distinct)))
    return [
        solution_of(cell, scores.take(slice(*ends[i : i + 2])), best, winners[i], tol, collapsed[i])
        for cell, i in zip(cells, position)
    ]


def _candidates(job: Job, plan: Plan, collapsed: np.ndarray) -> Population:
    """The few of each cell that are worth finishing."""
    if isinstance(job, Engine):
        job.compile_ahead()
    if plan.init is not None:
        return job.adopt(given_starts(job, plan.init))
    rng = np.random.default_rng([job.options.seed, 1])
    exhaustive = job.options.search == "exhaustive" and not plan.known
    if isinstance(job, Board):
        population = screen_widely(job, rng, plan, collapsed)
        return population if exhaustive else grow(job, population)
    assert isinstance(job, Engine)
    if exhaustive:
        population = exhaust(job, rng, plan.n_starts, collapsed)
    elif plan.pilot:
        n_starts = min(plan.n_starts, max(plan.n_starts // 4, _FEWEST_PILOT_STARTS))
        population = grow(job, screen_starts(job, rng, n_starts, collapsed))
    else:
        if plan.known:
            population = _seeded(job, plan.known)
        else:
            population = screen_starts(job, rng, plan.n_starts, collapsed)
        if plan.breeds:
            population = evolve(job, rng, population, plan.n_starts)
        if plan.breeds and plan.competing:
            chosen = contenders(job, population, job.sample)
            population = evolve(job, rng, population, job.options.n_starts // 2, chosen)
        population = grow(job, population)
    same = SAME_SCREENED * job.weight(job.sample)
    return population.distinct(same).best(n_finalists(plan.n_starts) // 2)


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
    population = keep_best((screen(engine, batch, 4, cold=True) for batch in batches), 1)
    return engine.converge(population, 9, engine.sample, SCREENING_TOL)
