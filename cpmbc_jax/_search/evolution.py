"""Improving the finalists: cells seed their neighbours, and leaders breed new starts."""

import numpy as np

from .._runtime.engine import Engine
from .._runtime.population import Population, join
from . import grid
from .moves import mutate, regroup
from .race import SAME_SCREENED, SCREENING_TOL, converge, keep_best, n_finalists, screen

_MAX_GENERATIONS = 20
_N_PARENTS = 4
_BATCH_BYTES = 32 << 20


def evolve(
    engine: Engine,
    rng: np.random.Generator,
    population: Population,
    n_starts: int,
    chosen: np.ndarray | None = None,
) -> Population:
    """Breed until each cell, or each `chosen` one, has gone some generations without a gain."""
    cells, p = engine.cells, engine.data.p
    same = SAME_SCREENED * engine.weight(engine.sample)
    n_children, finalists = max(n_starts // 4, 4), n_finalists(n_starts)
    survivors = max(finalists // 4, 1)
    chosen = np.arange(len(cells)) if chosen is None else chosen
    chosen = chosen[engine.ks[chosen] > 1]
    near = [grid.nearest([cells[i] for i in chosen], cells, p, step) for step in (0, -1, 1)]
    neighbours = dict(zip(chosen.tolist(), zip(*near)))
    rows = engine.data.take(slice(engine.sample))[0]
    room = max(_BATCH_BYTES // (16 * engine.width * (p + 32) * (p + 1)), 1)

    population = population.distinct(same)
    spent = np.zeros(len(cells))
    for generation in range(_MAX_GENERATIONS):
        records = population.records(len(cells))
        # Where finalists disagree the landscape is rough, and the search goes on for longer.
        variety = np.bincount(population.cell, minlength=len(cells))
        patience = np.clip(variety // 4, 1, 6)
        hopeful = chosen[(spent < patience)[chosen]]
        parents, _ = population.best(_N_PARENTS).ranked()
        targets, sources = _pair(rng, parents, len(cells), hopeful, n_children, neighbours)
        if not len(targets):
            break
        engine.stage = f"improving the leaders, round {generation + 1}"
        broods = (
            _breed(engine, rng, parents, targets[at : at + room], sources[at : at + room], rows)
            for at in range(0, len(targets), room)
        )
        children = (screen(engine, brood, 4, cold=True) for brood in broods)
        young = keep_best(children, max(n_children // 3, 2))
        # A child that only returns to a known optimum must not take a novel one's place.
        for n_iter, keep in ((6, 3 * survivors), (9, survivors)):
            young = _novel(screen(engine, young, n_iter), population, 5 * same).best(keep)
        # Only a child that could still become a parent is worth converging.
        worst = np.full(len(cells), np.inf)
        np.minimum.at(worst, parents.cell, parents.objective)
        full = np.bincount(parents.cell, minlength=len(cells)) == _N_PARENTS
        reach = young.objective + 50 * young.change * engine.weight(engine.sample)
        young = young.take(~full[young.cell] | (reach > worst[young.cell] - same))
        young = converge(engine, young, 48, engine.sample, SCREENING_TOL)
        population = join([population, young]).distinct(same).best(finalists)
        spent = np.where(population.records(len(cells)) > records + 10 * same, 0, spent + 1)
    return population


def _pair(
    rng: np.random.Generator,
    parents: Population,
    n_cells: int,
    cells: np.ndarray,
    n_children: int,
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
                picks += list(firsts[rng.choice(others, max(n_children // 5, 2))])
        if sizes[cell]:
            places = rng.geometric(0.5, n_children - min(len(picks), n_children - 1)) - 1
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
    children = mutate(rng, chosen, donors, targets, k, rows)
    # A neighbour's leader is offered once as it is.
    offered = np.zeros(len(targets), bool)
    offered[np.unique(targets * parents.size + sources, return_index=True)[1]] = True
    offered &= (chosen.cell != targets) & (engine.ks[chosen.cell] == k)
    children.put(offered, chosen.take(offered).offered_to(targets[offered]))
    shared = np.array([engine.cells[cell].model.rotation not in "IV" for cell in targets])
    again = shared & ~offered & (rng.random(len(targets)) < 0.25)
    whole = again & (chosen.cell == targets) & (rng.random(len(targets)) < 0.5)
    children.put(whole, chosen.take(whole).offered_to(targets[whole]))
    children.put(again, regroup(rng, children.take(again), k[again]))
    return children


def _novel(young: Population, known: Population, tolerance: float) -> Population:
    young = young.distinct(tolerance)
    seen = np.zeros(young.size, bool)
    for cell in np.unique(young.cell):
        mine = young.cell == cell
        gaps = known.objective[known.cell == cell] - young.objective[mine, None]
        seen[mine] = ((gaps < tolerance) & (gaps > -tolerance / 5)).any(1)
    return young.take(~seen)._replace(hits=np.ones((~seen).sum(), np.int32))
