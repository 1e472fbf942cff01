"""A whole search: starts, race, evolution and finish, for any number of cells."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._data.dataset import SAMPLE, Dataset
from .._data.options import Options, Reporter
from .._ecm.state import Statistics
from .._runtime.engine import Engine
from .._runtime.population import Cell, Population, join, padded, starting
from . import grid
from .evolution import evolve
from .finishing import finish, grow, respect_nesting
from .race import SAME_SCREENED, SCREENING_TOL, n_finalists
from .screening import converge, exhaust, keep_best, screen, screen_starts
from .solutions import Optimum as Optimum
from .solutions import Solution, solution_of

_N_CONTENDERS = 6
_N_SEEDS = 3
# Enough for the cells that cannot win: their log-likelihoods are right to about 1e-4 per row.
_COARSE_TOL = 1e-6


class Plan(NamedTuple):
    """Where a search starts, and how it spends its effort."""

    n_starts: int  # for each cell
    init: Statistics | None = None  # a batch of starts to use in place of random ones
    known: Sequence[Solution] = ()  # solutions of similar cells to use in place of random starts
    width: int = 1  # the largest k of an earlier search, whose kernels are then used again
    competing: bool = False  # the cells compete by BIC, and the best of them get the most effort
    coarse: bool = False  # of competing cells, only the best need meet the tolerance


def search(
    data: Dataset, cells: Sequence[Cell], options: Options, report: Reporter, plan: Plan
) -> list[Solution | None]:
    """A solution for each cell, or None where every start collapsed."""
    distinct, position = np.unique(grid.representatives(cells, data.p), return_inverse=True)
    collapsed = np.zeros(len(distinct), int)
    with Engine(data, [cells[i] for i in distinct], options, report, plan.width) as engine:
        _check_agreement(engine, plan.n_starts)
        engine.compile_ahead()
        tol = _COARSE_TOL if plan.coarse else options.tol
        population = _candidates(engine, plan, collapsed)
        population = finish(engine, population, tol, cold=plan.init is not None)
        if plan.known:
            population = join([population, finish(engine, _unchanged(engine, plan.known), tol)])
        population = respect_nesting(engine, population, tol)
        if plan.coarse:
            leading = np.isin(population.cell, _contenders(engine, population, len(data)))
            polished = finish(engine, population.take(leading), options.tol)
            population = respect_nesting(engine, join([population.take(~leading), polished]), tol)
    population, _ = population.ranked()
    ends = np.searchsorted(population.cell, np.arange(len(distinct) + 1))
    return [
        solution_of(cell, population.take(slice(*ends[i : i + 2])), tol, int(collapsed[i]))
        for cell, i in zip(cells, position)
    ]


def _candidates(engine: Engine, plan: Plan, collapsed: np.ndarray) -> Population:
    """The few of each cell that are worth finishing."""
    options, n_starts = engine.options, plan.n_starts
    rng = np.random.default_rng([options.seed, 1])
    if plan.init is not None:
        return _given(engine, plan.init)
    if options.search == "exhaustive" and not plan.known:
        population = exhaust(engine, rng, n_starts, collapsed)
    else:
        if plan.known:
            population = _seeded(engine, plan.known)
        else:
            population = evolve(
                engine, rng, screen_starts(engine, rng, n_starts, collapsed), n_starts
            )
        if plan.competing and not plan.known:
            contenders = _contenders(engine, population, engine.sample)
            population = evolve(engine, rng, population, options.n_starts // 2, contenders)
        population = grow(engine, population)
    same = SAME_SCREENED * engine.weight(engine.sample)
    return population.distinct(same).best(n_finalists(n_starts) // 2)


def _contenders(engine: Engine, population: Population, n_rows: int) -> np.ndarray:
    """The cells with the best BIC, given objectives on the first `n_rows`."""
    total = engine.weight(len(engine.data))
    counts = np.array([model.n_parameters(k, engine.data.p) for k, model in engine.cells])
    objectives = population.records(len(counts)) * total / engine.weight(n_rows)
    return np.sort(np.argsort(counts * np.log(total) - 2 * objectives)[:_N_CONTENDERS])


def _given(engine: Engine, init: Statistics) -> Population:
    """Every cell from every one of the given starts."""
    n_cells, n_starts = len(engine.cells), len(init.counts)
    starts = starting(np.zeros(n_starts, int), padded(init, engine.width))
    everywhere = starts.take(np.tile(np.arange(n_starts), n_cells))
    return everywhere._replace(cell=np.repeat(np.arange(n_cells), n_starts))


def _as_population(engine: Engine, known: Sequence[Solution]) -> Population:
    def one(solution: Solution) -> Population:
        parameters = jax.tree.map(lambda a: a[None], (solution.statistics, solution.components))
        statistics, components = padded(parameters, engine.width)
        return starting(np.zeros(1, int), statistics)._replace(components=components)

    return join([one(solution) for solution in known])


def _unchanged(engine: Engine, known: Sequence[Solution]) -> Population:
    """The known solutions in their own cells, so that none of those cells can get worse."""
    cells = [*engine.cells, *(solution.cell for solution in known)]
    homes = grid.representatives(cells, engine.data.p)[len(engine.cells) :]
    hits = np.array([solution.optima[0].n_finalists for solution in known], np.int32)
    return _as_population(engine, known).offered_to(homes)._replace(hits=hits)


def _seeded(engine: Engine, known: Sequence[Solution]) -> Population:
    """Each cell from the best of the nearest known solutions."""
    engine.stage = f"seeding {len(engine.cells)} cells"
    seeds = _as_population(engine, known)
    near = grid.nearest(engine.cells, [solution.cell for solution in known], engine.data.p, 0)
    targets = np.repeat(np.arange(len(near)), [len(sources[:_N_SEEDS]) for sources in near])
    sources = np.concatenate([sources[:_N_SEEDS] for sources in near])
    batches = (
        seeds.take(sources[at : at + 1024]).offered_to(targets[at : at + 1024])
        for at in range(0, len(targets), 1024)
    )
    population = keep_best((screen(engine, batch, 4, cold=True) for batch in batches), 1)
    return converge(engine, population, 9, engine.sample, SCREENING_TOL)


def _check_agreement(engine: Engine, n_starts: int) -> None:
    """Processes that differ in their input would wait for one another for ever."""
    if len({device.process_index for device in engine.devices}) == 1:
        return
    data, options = engine.data, engine.options
    choices = ("seed", "likelihood", "trim", "search", "max_iter", "tol", "standardize", "sharding")
    call = [
        engine.cells,
        engine.dtype,
        len(data),
        n_starts,
        *(getattr(options, c) for c in choices),
    ]
    digest = hashlib.sha256(repr(call).encode())
    digest.update(np.ascontiguousarray(data.X[data.order[:SAMPLE]]).tobytes())
    digest.update(data.ordered_weights[:SAMPLE].tobytes())
    everyone = multihost_utils.process_allgather(np.frombuffer(digest.digest(), np.uint8))
    if (everyone != everyone[0]).any():
        raise ValueError(
            "the processes were given different data or options; every process must make the "
            "same call with the whole table, or pass devices=jax.local_devices() to work alone"
        )
