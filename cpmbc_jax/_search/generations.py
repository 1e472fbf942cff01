"""The search, which `fit`, `select`, `fit_many` and `multistart` all run.

A generation takes new candidates through the stages of successive halving, and merges those that
are left with the leaders of their cells. The new candidates are the starts or, once those have
run, the leaders' children. These are pure functions of arrays. JAX traces them for a population of
fixed size, and on a CPU's host NumPy runs them as they are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Array

from .._ecm.loop import Status
from .._ecm.rows import Observed
from .._numerics.batching import FOREVER, varying_together
from .._numerics.lanes import namespace
from .._runtime.compilation import cast
from .._runtime.iterations import Advance, Stage
from .._runtime.population import Population, take
from .candidates import Cells, children, plain_rows, random_starts
from .crowding import crowded, signatures
from .schedule import ITERATIONS_AHEAD, MANY_HITS, SAME_SCREENED, Schedule


class Tally(NamedTuple):
    """The state of a search, beside its population. The first five are for each cell."""

    best: Any  # objective
    n_without_gain: Any  # generations
    n_children: Any  # for the next generation; none once the cell has stopped
    n_parents: Any  # likewise
    n_collapsed: Any  # starts
    n_generations: Any
    n_of_children: Any  # generations
    n_run: Any  # candidates, counted in every stage
    n_failed: Any  # of those
    n_iter: Any  # of all those together

    @classmethod
    def at_first(cls, n_cells: int) -> "Tally":
        return cls(np.full(n_cells, -np.inf), *np.zeros((4, n_cells), "i4"), *np.zeros(5, "i4"))


def run_generations(
    advance: Advance,
    observed: Observed,
    population: Population,
    cells: Cells,
    schedule: Schedule,
    tally: Tally,
    n_starts: Any,
    seed: Any,
    last: Any,
) -> tuple[Population, Tally]:
    """Add `n_starts` to each cell, and go on until no cell gains or the `last` generation is done.

    Starts and children are made from the rows of `observed`.
    """
    xp = namespace(population.objective)

    def unfinished(state: tuple[Population, Tally]) -> Any:
        population, tally = state
        return (population.waiting.any() | tally.n_children.any()) & (tally.n_generations < last)

    def step(state: tuple[Population, Tally]) -> tuple[Population, Tally]:
        return generation(advance, observed, cells, schedule, seed, *state)

    with jax.default_matmul_precision("highest"):
        number = 2 * tally.n_generations + 1
        starts = random_starts(observed, cells, n_starts, population, seed, number)
        state = population.joined(starts), tally
        if xp is not np:
            return lax.while_loop(unfinished, step, varying_together(state, observed))
        while unfinished(state):
            state = step(state)
        return state


def generation(
    advance: Advance,
    observed: Observed,
    cells: Cells,
    schedule: Schedule,
    seed: Any,
    population: Population,
    tally: Tally,
) -> tuple[Population, Tally]:
    """One generation: of the candidates that have not run if there are any, or else of children."""
    xp, weight = namespace(population.objective), observed.table.weights.sum()
    same, of_starts = SAME_SCREENED * weight, population.waiting.any()
    leaders, _ = population.keeping(~population.waiting).ranked()
    counts, n_free = tally.n_children * ~of_starts, population.size - leaders.sound.sum()
    counts = xp.where(schedule.fills_slots, in_proportion(counts, n_free), counts)
    turn = schedule.turn + tally.n_of_children
    number = 2 * tally.n_generations
    young = children(observed, cells, counts, leaders, tally.n_parents, seed, number, turn)
    # With slots to spare, the leaders that still move run again among the young.
    again = schedule.fills_slots & leaders.moving
    young = young.joined(population.keeping(population.waiting), leaders.keeping(again))
    tally = tally._replace(n_of_children=tally.n_of_children + ~of_starts)
    n_parents, radii = schedule.parents(young.sizes(young.sound, len(counts)), tally.n_of_children)

    def halve(state: tuple[Population, Tally], stage: Stage) -> tuple[Population, Tally]:
        before, tally = state[0].restarted(), state[1]
        after = advance(before, stage)
        collapsed = before.moving & (after.status == Status.COLLAPSED.value)
        failed = collapsed | (before.moving & after.stalled)
        tally = tally._replace(
            n_collapsed=tally.n_collapsed + after.sizes(of_starts & collapsed, len(counts)),
            n_run=tally.n_run + before.moving.sum(dtype="int32"),
            n_iter=tally.n_iter + (after.n_iter - before.n_iter).sum(dtype="int32"),
            n_failed=tally.n_failed + failed.sum(dtype="int32"),
        )
        return after.arranged(lambda scores: _selected(scores, stage, weight)), tally

    young, tally = _fold(halve, (young, tally), of_starts, schedule.of_starts, schedule.of_children)
    everyone = leaders.keeping(~again).joined(young)
    quotas = xp.maximum(n_parents, schedule.n_leaders)
    leaders = _leaders(everyone, observed, quotas, radii, same)
    tally = tally._replace(n_parents=n_parents)
    return leaders, _counted(tally, leaders, cells, schedule, of_starts, same)


def _leaders(
    population: Population, observed: Observed, quotas: Any, radii: Any, same: Any
) -> Population:
    """The best few of each cell, ranked. Those near a better one get only what room is left."""
    xp = namespace(population.objective)
    vectors = (
        None if xp is np and not radii.any() else signatures(population, *plain_rows(observed))
    )

    def choose(scores: Population) -> Population:
        ranked, places = scores.distinct(same).ranked()
        if vectors is not None:
            near = crowded(vectors[ranked.statistics], places, radii[ranked.cell])
            before = xp.cumsum(near) - near
            before -= before[xp.arange(ranked.size) - places]
            n_apart = ranked.sizes(ranked.sound & ~near, len(quotas))[ranked.cell]
            places = xp.where(near, n_apart + before, places - before)
        kept = places < xp.where(ranked.stalled, 1, quotas[ranked.cell])
        return ranked.keeping(kept | ranked.best_converged).ranked()[0]

    return population.arranged(choose)


def in_proportion(counts: Any, total: Any) -> Any:
    """Whole numbers that add up to `total`, unless all `counts` are zero."""
    xp = namespace(counts)
    sums = xp.cumsum(counts).astype("float32")
    ends = xp.round(sums / xp.maximum(sums[-1], 1) * total).astype("int32")
    return xp.diff(ends, prepend=xp.zeros_like(ends[:1]))


def _fold(step: Callable[..., Any], state: Any, choice: Any, first: Any, second: Any) -> Any:
    """`step` for each stage of the `first` list if `choice` holds, or else of the `second`."""
    if (xp := namespace(choice)) is np:
        for stage in first if choice else second:
            state = step(state, stage)
        return state
    table = jax.tree.map(lambda *column: xp.stack(column), *first, *second)
    low, high = (xp.where(choice, 0, len(first)), len(first) + ~choice * len(second))
    return lax.fori_loop(low, high, lambda i, state: step(state, take(table, i)), state)


def _selected(young: Population, stage: Stage, weight: Any) -> Population:
    """The young that go on after a stage. Those that are back at their parent's optimum do not."""
    xp, gains = namespace(young.objective), young.objective - young.baseline
    hoped = gains + ITERATIONS_AHEAD * weight * xp.minimum(young.change, 1)
    back = stage.by_gain & (xp.abs(gains) < SAME_SCREENED * weight)
    return young.marking(back).best(stage.keep, xp.where(stage.by_gain, hoped, young.objective))


def _counted(
    tally: Tally, leaders: Population, cells: Cells, schedule: Schedule, of_starts: Any, same: Any
) -> Tally:
    """A cell stops after some generations without a gain: fewer if many starts reached its best."""
    xp, n_cells = namespace(leaders.objective), len(cells.k)
    best = leaders.objective_at(xp.arange(n_cells), 0)
    n_without_gain = xp.where(
        of_starts | (best > tally.best + 10 * same), 0, tally.n_without_gain + 1
    )
    at_best = leaders.objective > best[leaders.cell] - 10 * same
    hits = leaders.sizes(leaders.hits * at_best, n_cells)
    patience = schedule.most_patience // xp.maximum(hits, 1)
    going = n_without_gain < xp.maximum(patience, schedule.patience)
    going &= (tally.n_of_children < schedule.n_generations) & (of_starts | (tally.n_children > 0))
    return tally._replace(
        best=best,
        n_without_gain=n_without_gain,
        n_children=(cells.n_children // (1 + (hits >= MANY_HITS)) * going).astype("int32"),
        n_generations=tally.n_generations + 1,
    )


def search_cells(
    seed: Array,
    advance: Advance,
    sample: Observed,
    schedule: Schedule,
    cells: Cells,
    n_starts: Array,
    given: Population,
) -> tuple[Population, Array]:
    """A whole search inside JAX, for the pure level to compile and `fit_many` to map.

    `given` has room for the candidates of one generation, and holds any starts but the random ones.
    It returns the leaders, ranked and ready to run again, and how many starts collapsed.
    """
    tally = cast(Tally.at_first(len(cells.k)), sample.table.X.dtype)
    leaders, tally = run_generations(
        advance, sample, given, cells, schedule, tally, n_starts, seed, FOREVER
    )
    return leaders.ranked()[0].restarted(), tally.n_collapsed
