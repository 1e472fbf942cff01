"""Improving the finalists: cells seed their neighbours, and leaders breed new starts."""

import numpy as np

from .._runtime.engine import Engine
from .._runtime.population import Population, join
from . import grid
from .moves import Orders, breed, n_uniforms
from .race import (
    N_PARENTS,
    SAME_SCREENED,
    Heat,
    heats_of_children,
    n_children,
    n_finalists,
    patience,
    race,
)
from .screening import keep_best, screen
from .suiting import suited

_BATCH_BYTES = 32 << 20


def evolve(
    engine: Engine,
    rng: np.random.Generator,
    population: Population,
    n_starts: int,
    chosen: np.ndarray,
    n_generations: int,
    tol: float,
) -> Population:
    """Breed until each of the `chosen` cells has gone some generations without a gain."""
    cells, p = engine.cells, engine.data.p
    same = SAME_SCREENED * engine.weight(engine.sample)
    first, *middle, last = heats_of_children(n_starts)
    chosen = np.unique(chosen[engine.ks[chosen] > 1])
    near = [grid.nearest([cells[i] for i in chosen], cells, p, step) for step in (0, -1, 1)]
    neighbours = dict(zip(chosen.tolist(), zip(*near)))
    rows = engine.data.take(slice(engine.sample))[0]
    room = max(_BATCH_BYTES // (16 * engine.width * (p + 32) * (p + 1)), 1)

    def advance(young: Population, heat: Heat) -> Population:
        # A child that only returns to a known optimum must not take a novel one's place.
        return _novel(screen(engine, young, heat.n_iter), population, 5 * same)

    population = population.distinct(same)
    spent = np.zeros(len(cells))
    for generation in range(n_generations):
        records = population.records(len(cells))
        variety = np.bincount(population.cell, minlength=len(cells))
        hopeful = chosen[(spent < patience(variety))[chosen]]
        if not len(hopeful) or engine.options.clock.ends_search():
            break
        parents, _ = population.best(N_PARENTS).ranked()
        targets, sources = _pair(
            rng, parents, len(cells), hopeful, n_children(n_starts), neighbours
        )
        if not len(targets):
            break
        engine.stage = f"improving the leaders, round {generation + 1}"
        broods = (
            _breed(engine, rng, parents, targets[at : at + room], sources[at : at + room], rows)
            for at in range(0, len(targets), room)
        )
        children = (screen(engine, brood, first.n_iter, cold=True) for brood in broods)
        young = race(keep_best(children, first.keep), middle, advance)
        # Only a child that could still become a parent is worth converging.
        worst = np.full(len(cells), np.inf)
        np.minimum.at(worst, parents.cell, parents.objective)
        full = np.bincount(parents.cell, minlength=len(cells)) == N_PARENTS
        reach = young.objective + 50 * young.change * engine.weight(engine.sample)
        young = young.take(~full[young.cell] | (reach > worst[young.cell] - same))
        young = engine.converge(young, last.n_iter, engine.sample, tol)
        population = join([population, young]).distinct(same).best(n_finalists(n_starts))
        spent = np.where(population.records(len(cells)) > records + 10 * same, 0, spent + 1)
    return population


def _pair(
    rng: np.random.Generator,
    parents: Population,
    n_cells: int,
    cells: np.ndarray,
    count: int,
    neighbours: dict[int, tuple[np.ndarray, ...]],
) -> tuple[np.ndarray, np.ndarray]:
    """The cell of each child, and its parent: from the cell itself, or a neighbour's leader."""
    sizes = np.bincount(parents.cell, minlength=n_cells)
    firsts = np.cumsum(sizes) - sizes
    targets, sources = [np.zeros(0, int)], [np.zeros(0, int)]
    for cell in cells:
        picks = []
        for near in neighbours[cell]:
            others = near[(sizes[near] > 0) & (near != cell)]
            if len(others):
                picks += list(firsts[rng.choice(others, max(count // 5, 2))])
        if sizes[cell]:
            places = rng.geometric(0.5, count - min(len(picks), count - 1)) - 1
            picks += list(firsts[cell] + places % sizes[cell])
        targets.append(np.full(len(picks), cell))
        sources.append(np.array(picks, int))
    return np.concatenate(targets), np.concatenate(sources)


def _breed(
    engine: Engine,
    rng: np.random.Generator,
    parents: Population,
    targets: np.ndarray,
    sources: np.ndarray,
    rows: np.ndarray,
) -> Population:
    chosen, k = parents.take(sources), engine.ks[targets]
    donors = parents.take(rng.permutation(sources))
    # A neighbour's leader is offered once as it is.
    offered = np.zeros(len(targets), bool)
    offered[np.unique(targets * parents.size + sources, return_index=True)[1]] = True
    offered &= (chosen.cell != targets) & (engine.ks[chosen.cell] == k)
    shared = np.array([model.rotation not in "IV" for _, model in engine.cells])[targets]
    uniforms = rng.random((len(targets), n_uniforms(engine.width, engine.data.p)))
    young = breed(chosen, donors, Orders(targets, k, offered, shared), rows, len(rows), uniforms)
    return suited(young, engine.data.extras, chosen)


def _novel(young: Population, known: Population, tolerance: float) -> Population:
    young = young.distinct(tolerance)
    seen = np.zeros(young.size, bool)
    for cell in np.unique(young.cell):
        mine = young.cell == cell
        gaps = known.objective[known.cell == cell] - young.objective[mine, None]
        seen[mine] = ((gaps < tolerance) & (gaps > -tolerance / 5)).any(1)
    return young.take(~seen)._replace(hits=np.ones((~seen).sum(), np.int32))
