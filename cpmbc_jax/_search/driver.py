"""A whole search: starts, race, evolution and finish, for any number of cells."""

import hashlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import multihost_utils

from .._ecm.loop import Status
from .._ecm.state import Statistics
from . import grid
from .dataset import SAMPLE, Dataset
from .engine import Engine
from .evolution import evolve
from .finishing import finish, grow, respect_nesting
from .options import DEFAULT_TOL, Options, Reporter
from .population import Cell, Population, join, padded, starting
from .race import (
    SAME_SCREENED,
    SCREENING_TOL,
    converge,
    exhaust,
    keep_best,
    n_finalists,
    race,
    screen,
)


class Optimum(NamedTuple):
    """A local optimum that the search found, and how many finalists ended there."""

    log_likelihood: float
    n_finalists: int


class Solution(NamedTuple):
    """The best candidate of a cell, in working units."""

    cell: Cell
    statistics: Any
    components: Any
    converged: bool
    n_iter: int
    optima: tuple[Optimum, ...]
    n_collapsed: int


def search(
    data: Dataset,
    cells: Sequence[Cell],
    options: Options,
    report: Reporter,
    n_starts: int,
    init: Statistics | None = None,
    known: Sequence[Solution] = (),
    width: int = 1,
) -> list[Solution | None]:
    """A solution for each cell, or None where every start collapsed.

    The search starts from `n_starts` random starts a cell, or from the batch `init` alone, or
    from the `known` solutions of similar cells. With the `width` of an earlier search, its largest
    k, the kernels of that search are used again.
    """
    distinct, position = np.unique(grid.representatives(cells, data.p), return_inverse=True)
    rng = np.random.default_rng([options.seed, 1])
    collapsed = np.zeros(len(distinct), int)
    with Engine(data, [cells[i] for i in distinct], options, report, width) as engine:
        _check_agreement(engine, n_starts)
        engine.compile_ahead()
        if init is not None:
            population = finish(engine, _given(engine, init), cold=True)
        else:
            if known:
                population = evolve(engine, rng, _seeded(engine, known), n_starts)
            elif options.search == "race":
                population = evolve(engine, rng, race(engine, rng, n_starts, collapsed), n_starts)
            else:
                population = exhaust(engine, rng, n_starts, collapsed)
            if known or options.search == "race":
                population = grow(engine, population)
            same = SAME_SCREENED * engine.weight(engine.sample)
            population = finish(engine, population.distinct(same).best(n_finalists(n_starts) // 2))
        if known:
            population = join([population, _unchanged(engine, known)])
        population, _ = respect_nesting(engine, population).ranked()
    return [
        _solution(cell, population.take(population.cell == index), options, int(collapsed[index]))
        for cell, index in zip(cells, position)
    ]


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
    return finish(engine, _as_population(engine, known).offered_to(homes)._replace(hits=hits))


def _seeded(engine: Engine, known: Sequence[Solution]) -> Population:
    """Each cell from the best of the nearest known solutions."""
    engine.stage = f"seeding {len(engine.cells)} cells"
    seeds = _as_population(engine, known)
    near = grid.nearest(engine.cells, [solution.cell for solution in known], engine.data.p, 0)
    targets = np.repeat(np.arange(len(near)), [len(sources[:4]) for sources in near])
    sources = np.concatenate([sources[:4] for sources in near])
    batches = (
        seeds.take(sources[at : at + 1024]).offered_to(targets[at : at + 1024])
        for at in range(0, len(targets), 1024)
    )
    population = keep_best((screen(engine, batch, 4, cold=True) for batch in batches), 1)
    return converge(engine, population, 48, engine.sample, SCREENING_TOL)


def _solution(
    cell: Cell, candidates: Population, options: Options, n_collapsed: int
) -> Solution | None:
    if not candidates.size:
        return None
    converged = (candidates.status == Status.CONVERGED) | (candidates.change < DEFAULT_TOL)
    optima = tuple(
        Optimum(float(candidates.objective[i]), int(candidates.hits[i]))
        for i in range(candidates.size)
        if i == 0 or candidates.change[i] < max(SCREENING_TOL, options.tol)
    )
    parameters = (candidates.statistics, candidates.components)
    statistics, components = jax.tree.map(lambda a: a[0, : cell.k].copy(), parameters)
    n_iter = int(candidates.n_iter[0])
    return Solution(cell, statistics, components, bool(converged[0]), n_iter, optima, n_collapsed)


def _check_agreement(engine: Engine, n_starts: int) -> None:
    """Processes that differ in their input would wait for one another for ever."""
    if len({device.process_index for device in engine.devices}) == 1:
        return
    data, options = engine.data, engine.options
    choices = ("seed", "likelihood", "trim", "search", "max_iter", "tol", "standardize", "sharding")
    call = [engine.cells, engine.dtype, len(data), n_starts, *(getattr(options, c) for c in choices)]
    digest = hashlib.sha256(repr(call).encode())
    digest.update(np.ascontiguousarray(data.X[data.order[:SAMPLE]]).tobytes())
    digest.update(data.ordered_weights[:SAMPLE].tobytes())
    everyone = multihost_utils.process_allgather(np.frombuffer(digest.digest(), np.uint8))
    if (everyone != everyone[0]).any():
        raise ValueError(
            "the processes were given different data or options; every process must make the "
            "same call with the whole table, or pass devices=jax.local_devices() to work alone"
        )
