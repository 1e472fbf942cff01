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
from .._runtime.population import Population
from .candidates import Cells, children, random_starts
from .schedule import MOST_LEADERS, MOST_PATIENCE, N_PARENTS, SAME_SCREENED, Schedule


class Tally(NamedTuple):
    """The state of a search, beside its population. The first four are for each cell."""

    best: Any  # objective
    n_without_gain: Any  # generations
    n_children: Any  # for the next generation; none once the cell has stopped
    n_collapsed: Any  # starts
    n_generations: Any
    n_of_children: Any  # generations
    n_run: Any  # candidates, counted in every stage
    n_failed: Any  # of those
    n_iter: Any  # of all those together

    @classmethod
    def at_first(cls, n_cells: int) -> "Tally":
        return cls(np.full(n_cells, -np.inf), *np.zeros((3, n_cells), "i4"), *np.zeros(5, "i4"))


def run_generations(
    advance: Advance,
    observed: Observed,
    population: Population,
    cells: Cells,
    schedule: Schedule,
    tally: Tally,
    n_starts: Any,
    source: Any,
    last: Any,
) -> tuple[Population, Tally]:
    """Add `n_starts` to each cell, and go on until no cell gains or the `last` generation is done.

    Starts and children are made from the rows of `observed`. `source` is a generator of NumPy, or
    a key or a seed for JAX.
    """
    xp = namespace(population.objective)
    if xp is not np and not jax.dtypes.issubdtype(source.dtype, jax.dtypes.prng_key):
        source = jax.random.wrap_key_data(source) if source.ndim else jax.random.key(source)

    def unfinished(state: tuple[Population, Tally]) -> Any:
        population, tally = state
        return (population.waiting.any() | tally.n_children.any()) & (tally.n_generations < last)

    def step(state: tuple[Population, Tally]) -> tuple[Population, Tally]:
        return generation(advance, observed, cells, schedule, source, *state)

    with jax.default_matmul_precision("highest"):
        number = 2 * tally.n_generations + 1
        starts = random_starts(observed, cells, n_starts, population, source, number)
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
    source: Any,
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
    young = children(observed, cells, counts, leaders, source, 2 * tally.n_generations, turn)
    # With slots to spare, the leaders that still move run again among the young.
    again = schedule.fills_slots & leaders.moving
    young = young.joined(population.keeping(population.waiting), leaders.keeping(again))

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
        return after.arranged(lambda scores: _selected(scores, leaders, stage, weight)), tally

    young, tally = _fold(halve, (young, tally), of_starts, schedule.of_starts, schedule.of_children)
    everyone = leaders.keeping(~again).joined(young)
    leaders = everyone.arranged(lambda scores: _leaders(scores, schedule, len(counts), same))
    return leaders, _counted(tally, leaders, cells, schedule, of_starts, same)


def _leaders(population: Population, schedule: Schedule, n_cells: int, same: Any) -> Population:
    """The best few distinct candidates of each cell, ranked."""
    xp = namespace(population.objective)
    quotas = population.sizes(population.sound, n_cells).astype("float32") * schedule.leading_share
    population, places = population.distinct(same).ranked()
    quotas = xp.where(
        population.stalled, 1, xp.maximum(quotas, schedule.n_leaders)[population.cell]
    )
    return population.keeping((places < quotas) | population.best_converged).ranked()[0]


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
    stages = jax.tree.map(lambda *two: xp.where(choice, *two), first, second)
    table = jax.tree.map(lambda *column: xp.stack(column), *stages)
    return lax.scan(lambda *both: (step(*both), None), state, table)[0]


def _selected(young: Population, leaders: Population, stage: Stage, weight: Any) -> Population:
    """The young that go on after a stage."""
    xp, same = namespace(young.objective), SAME_SCREENED * weight
    young = young.distinct(xp.where(stage.only_new, 5 * same, -1))
    gaps = leaders.objectives(young.cell, MOST_LEADERS) - young.objective[:, None]
    known = ((gaps < 5 * same) & (gaps > -same)).any(1)
    hopeless = gaps[:, N_PARENTS - 1] >= 50 * young.change * weight + same
    young = young._replace(hits=xp.where(stage.only_new, 1, young.hits))
    return young.keeping(~(stage.only_new & known | stage.only_promising & hopeless)).best(
        stage.keep
    )


def _counted(
    tally: Tally, leaders: Population, cells: Cells, schedule: Schedule, of_starts: Any, same: Any
) -> Tally:
    """A cell stops after some generations without a gain: more where its leaders disagree."""
    xp, n_cells = namespace(leaders.objective), len(cells.k)
    best = leaders.objectives(xp.arange(n_cells), 1)[:, 0]
    n_without_gain = xp.where(
        of_starts | (best > tally.best + 10 * same), 0, tally.n_without_gain + 1
    )
    patience = xp.clip(leaders.sizes(leaders.sound, n_cells) // 4, schedule.patience, MOST_PATIENCE)
    n_of_children = tally.n_of_children + ~of_starts
    going = (n_without_gain < patience) & (n_of_children < schedule.n_generations)
    going &= of_starts | (tally.n_children > 0)
    return tally._replace(
        best=best,
        n_without_gain=n_without_gain,
        n_children=(cells.n_children * going).astype("int32"),
        n_generations=tally.n_generations + 1,
        n_of_children=n_of_children,
    )


def search_cells(
    source: Array,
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
        advance, sample, given, cells, schedule, tally, n_starts, source, FOREVER
    )
    return leaders.ranked()[0].restarted(), tally.n_collapsed
