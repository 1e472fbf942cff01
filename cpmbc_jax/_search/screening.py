"""Running the search for `fit` and `select` a stretch at a time, with progress and a time limit."""

from collections.abc import Sequence

import jax
import numpy as np

from .._ecm.loop import Status
from .._runtime.population import Population, join, no_candidates, padded, starting
from .._runtime.runner import Runner
from . import grid
from .candidates import Cells, adjusted
from .effort import Effort, effort_of, is_exhaustive
from .generations import Tally, in_proportion, run_generations
from .grid import places_of
from .kmeans_starts import sifted_starts
from .requests import Accuracy, Explore, Extend
from .schedule import MANY_COMPONENTS, MANY_HITS, SAME_SCREENED, n_finalists
from .solutions import Solution
from .uniforms import seed_of


def screen(runner: Runner, request: Explore) -> tuple[Population, np.ndarray]:
    """The leaders of each cell, and how many of its starts collapsed."""
    effort, n_cells = effort_of(runner, request), len(runner.cells)
    seed = seed_of(runner.options.seed, request.turn)
    if request.n_starts:
        # A preliminary search may use up the time limit, and then no finish follows.
        may_end = request.accuracy is Accuracy.PRELIMINARY and runner.options.time_limit is not None
        runner.compile_ahead(effort.n_rows, with_finish=not may_end)
    population = runner.adopt(_given(runner, request, effort, np.random.default_rng(seed)))
    left = np.where(runner.data.has_optima(runner.ks), effort.n_starts, min(effort.n_starts, 1))
    cells, left = jax.tree.map(
        lambda a: np.pad(a, [(0, runner.n_cells - n_cells)] + [(0, 0)] * (a.ndim - 1)),
        (_cells(runner, request, effort.n_children), left),
    )
    tally = Tally.at_first(runner.n_cells)
    while True:
        n_starts = np.minimum(left, effort.batch)
        if effort.schedule.fills_slots:
            n_starts = in_proportion(left, effort.n_slots - population.sound.sum())
        runner.stage = _stage(runner, request, left.any(), tally)
        left = np.maximum(left - n_starts, 0)
        last = tally.n_generations + (1 if left.any() else effort.stretch)
        rest = (cells, effort.schedule, tally, n_starts, seed, last)
        population, tally = runner.screen(run_generations, population, *rest, sizes=effort)
        served = left.any() or np.isfinite(tally.best[:n_cells]).all()
        if runner.raises_precision(tally.n_failed / max(tally.n_run, 1) if served else 1):
            return screen(runner, request)
        if not (left.any() or tally.n_children.any()) or runner.options.clock.ends_search():
            return population.ranked()[0], tally.n_collapsed


def finalists(runner: Runner, request: Explore, leaders: Population) -> Population:
    """The few of each cell that are worth finishing."""
    leaders, places = leaders.distinct(SAME_SCREENED * runner.data.weight(runner.sample)).ranked()
    worthy = places < n_finalists(max(request.n_starts, request.effort)) // 2
    # Where many starts agree on the best, the children that did not beat it are of no interest.
    worthy &= (leaders.hits > 0) | (leaders.hits[np.arange(leaders.size) - places] < MANY_HITS)
    worthy &= (places == 0) | (runner.ks[leaders.cell] < MANY_COMPONENTS)
    worthy |= leaders.best_converged
    if is_exhaustive(runner.options, request):
        worthy &= (places == 0) | (leaders.status == Status.CONVERGED)
    return leaders.take(worthy)


def unchanged(runner: Runner, known: Sequence[Solution]) -> Population:
    """The known solutions in their own cells, so that none of those cells can get worse."""

    def stacked(*arrays: np.ndarray) -> np.ndarray:
        found = np.zeros((len(arrays), runner.width, *arrays[0].shape[1:]))
        for row, array in zip(found, arrays):
            row[: len(array)] = array
        return found

    statistics, components = jax.tree.map(stacked, *((s.statistics, s.components) for s in known))
    homes = places_of(runner, [solution.cell for solution in known])
    hits = np.array([solution.optima[0].n_finalists for solution in known], np.int32)
    return starting(homes, statistics)._replace(components=components, hits=hits)


def _given(
    runner: Runner, request: Explore, effort: Effort, rng: np.random.Generator
) -> Population:
    """The known solutions, and any starts that k-means sifts from more than can be run."""
    data, parts = runner.data, [unchanged(runner, request.known)] if request.known else []
    for k in np.unique(runner.ks[runner.ks > 1]) if effort.n_sifted else ():
        n_tried, sharing = request.n_starts - effort.n_starts, np.flatnonzero(runner.ks == k)
        best = sifted_starts(data, rng, k, n_tried, effort.n_sifted, runner.options.clock)
        copies = join([padded(best, runner.width)] * len(sharing))
        parts.append(
            adjusted(starting(np.repeat(sharing, effort.n_sifted), copies), data.likelihood)
        )
    shape = int(runner.is_accelerated), runner.width, data.p
    return join(parts) if parts else no_candidates(np, *shape, diagonal=data.diagonal)


def _cells(runner: Runner, request: Explore, n_children: int) -> Cells:
    seeding = isinstance(request, Extend)
    everyone = np.arange(len(runner.cells))
    homes = places_of(runner, [s.cell for s in request.known])
    having = places_of(runner, request.focus) if request.focus and not seeding else everyone
    having = having[((runner.ks[having] > 1) | seeding) & (n_children > 0)]
    lenders = np.unique(homes) if seeding else everyone
    near, counts = grid.neighbours(runner.cells, having, lenders, runner.data.p)
    # There is room for two children of the neighbours of each kind, and one of the cell's own.
    least = (2 * (counts > 0) * np.arange(1, 4)).max(1) + 1
    wanted = np.isin(everyone, having) * np.maximum(n_children, least * (not seeding))
    shared = np.array([model._shares_axes() for _, model in runner.cells])
    return Cells(runner.ks, shared, wanted, near, counts)


def _stage(runner: Runner, request: Explore, has_starts: bool, tally: Tally) -> str:
    if has_starts:
        return f"comparing {request.n_starts} starts"
    if isinstance(request, Extend):
        return f"starting {len(runner.cells)} models from related fits"
    return f"improving the best starts, round {tally.n_of_children + 1}"
