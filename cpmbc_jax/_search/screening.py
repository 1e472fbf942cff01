"""Screening a population that the host holds, in the short calls that suit a CPU."""

from collections.abc import Iterable, Iterator

import numpy as np

from .._ecm.loop import Status
from .._ecm.starts import draw_starts
from .._runtime.devices import BLOCK
from .._runtime.engine import Engine
from .._runtime.population import Population, join, padded, starting
from .race import ROUGH_TOL, SCREENING_TOL, Heat, heats_of_starts, n_finalists, race, rough_heats
from .sketch import sifted_starts
from .suiting import suited

_BATCH_BYTES = 64 << 20
_LARGEST_BATCH = 4096


def screen(engine: Engine, population: Population, n_iter: int, cold: bool = False) -> Population:
    """A few plain iterations on the sample."""
    n_iter = min(n_iter, engine.options.max_iter + 1)
    return engine.advance(population, n_iter, engine.sample, SCREENING_TOL, cold=cold)


def batches(
    engine: Engine, rng: np.random.Generator, n_starts: int, n_drawn: int
) -> Iterator[Population]:
    """Starts, the same for all cells with one k, in batches of bounded memory.

    If more are to be drawn than to be run, half of those that run are the best of all the others.
    """
    data, clock = engine.data, engine.options.clock
    rows, weights = data.take(slice(max(min(engine.sample, 2 * BLOCK), engine.sample // 2)))
    room = min(_BATCH_BYTES // (16 * engine.width * (data.p + 1) ** 2), _LARGEST_BATCH)
    for k in np.unique(engine.ks):
        sharing = np.flatnonzero(engine.ks == k)
        count = n_starts if data.has_optima(k) else 1
        step = 4 * max(room // (4 * len(sharing)), 1)
        for start in range(0, count, step):
            if start and clock.ends_search():
                break
            size = min(step, count - start)
            n_sifted = size // 2 if n_drawn > n_starts and k > 1 else 0
            uniforms = rng.random((size - n_sifted, k, data.p + 1))
            drawn = draw_starts(np, rows, weights, uniforms, data.seeding_trim)
            if n_sifted:
                n_tried = n_drawn * size // count - len(uniforms)
                drawn = join([drawn, sifted_starts(data, rng, k, n_tried, n_sifted, clock)])
            copies = join([padded(drawn, engine.width)] * len(sharing))
            yield suited(starting(np.repeat(sharing, size), copies), data.extras)


def count_collapsed(population: Population, collapsed: np.ndarray) -> Population:
    np.add.at(collapsed, population.cell[population.status == Status.COLLAPSED], 1)
    return population


def keep_best(batches: Iterable[Population], count: int) -> Population:
    """The best `count` of each cell, without ever holding all the batches."""
    settled, current = [], None
    for batch in batches:
        if current is not None and np.isin(batch.cell[0], current.cell):
            batch = join([current, batch])
        elif current is not None:
            settled.append(current)
        current = batch.best(count)
    assert current is not None
    return join([*settled, current]).best(count)


def screen_starts(
    engine: Engine,
    rng: np.random.Generator,
    n_starts: int,
    n_drawn: int,
    collapsed: np.ndarray,
    tol: float,
) -> Population:
    """The finalists of each cell, converged on the sample."""
    clock = engine.options.clock

    def advance(population: Population, heat: Heat, n_rows: int = engine.sample) -> Population:
        if not heat.cold and clock.ends_search():
            population = population.best(1)
        how = {"accelerate": heat.accelerate, "cold": heat.cold}
        moved = engine.converge(population, heat.n_iter, n_rows, tol, **how)
        return count_collapsed(moved, collapsed)

    first, *later = (rough_heats if tol >= ROUGH_TOL else heats_of_starts)(n_starts)
    engine.stage = f"screening {n_drawn} starts"
    n_rows = engine.sample if engine.sample == len(engine.data) else engine.sample // 2
    everyone = batches(engine, rng, n_starts, n_drawn)
    population = keep_best((advance(batch, first, n_rows) for batch in everyone), first.keep)
    engine.stage = "racing the best starts"
    return race(population, later, advance)


def exhaust(
    engine: Engine, rng: np.random.Generator, n_starts: int, collapsed: np.ndarray
) -> Population:
    """Every start runs plain iterations on all rows. The best, and the best that converged."""
    options, n_rows = engine.options, len(engine.data)
    engine.stage = f"running {n_starts} starts"

    def run(batch: Population) -> Population:
        n_iter = options.max_iter + 1
        batch = engine.converge(batch, n_iter, n_rows, options.tol, accelerate=False, cold=True)
        return count_collapsed(batch, collapsed)

    everyone = batches(engine, rng, n_starts, n_starts)
    population, places = keep_best(map(run, everyone), n_finalists(n_starts)).ranked()
    return population.take((places == 0) | (population.status == Status.CONVERGED))
