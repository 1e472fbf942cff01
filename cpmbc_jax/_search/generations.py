"""An accelerator's screening kernel: generations of constant width, so that every lane works.

Each generation keeps the leaders of each cell and fills all other places with their children.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._ecm.loop import Controls, Status
from .._ecm.rows import Observed
from .._numerics.batching import FOREVER
from .._runtime.arena import attainable
from .._runtime.board_kernels import Contestants, Setting, advance
from .._runtime.population import Population
from .race import patience
from .resident import MOST_SEEDING_ROWS, Roles, children, drawn, same, with_leaders

# Several generations may pass before a child that is on its way overtakes the leader.
_FEWEST_BARREN = 4


class Course(NamedTuple):
    """What one call is to do."""

    seed: Any
    n_generations: Any  # at most
    allowance: Any  # the generations without a gain that end it, for each unit of `patience`
    fresh: Any  # the first generation has random starts, not children
    n_iter: Any  # in each generation
    tol: Any
    accelerate: Any
    rescue: Any  # a candidate that fails may be sound in a more accurate form


class Tally(NamedTuple):
    failed_starts: Any  # for each place
    n_failed: Any
    n_run: Any
    n_iter: Any  # over all the candidates that ran
    n_generations: Any


def shadow(cell: Any) -> Any:
    """The cell that holds the rescued candidates of a cell, or the reverse."""
    return -1 - cell


def generations(
    setting: Setting,
    observed: Observed,
    who: Contestants,
    population: Population,
    roles: Roles,
    course: Course,
) -> tuple[Population, Tally]:
    size, width, p = population.statistics.means.shape
    controls = Controls(course.n_iter, attainable(course.tol, observed.X), None, course.accelerate)

    def starts(key: Array) -> Population:
        uniforms = jax.random.uniform(key, (size, width, p + 1), observed.X.dtype)
        rows = slice(max(MOST_SEEDING_ROWS, 4 * width * p))
        some = observed._replace(X=observed.X[rows], weights=observed.weights[rows])
        found = drawn(some, uniforms, roles.orders.k)
        return found._replace(cell=roles.orders.cell).dropping(roles.source != roles.orders.cell)

    def generation(state: tuple[Population, Tally, Array, Array]) -> tuple:
        population, so_far, record, barren = state
        key = jax.random.fold_in(jax.random.key(course.seed), so_far.n_generations)
        fresh = course.fresh & (so_far.n_generations == 0)
        ranked, _ = population.distinct(same(observed)).ranked()
        young = lax.cond(fresh, starts, lambda key: children(key, observed, ranked, roles), key)
        before = with_leaders(ranked, young, roles)
        after = advance(setting, observed, who, before, controls)
        ran = before.status == Status.MAX_ITER.value
        failed = ran & (after.status == Status.COLLAPSED.value)
        rescued = failed & course.rescue & jnp.isfinite(after.objective)
        counts = (failed, ran, after.n_iter - before.n_iter, jnp.int32(1))
        tally = Tally(failed & fresh, *(count.sum(dtype=jnp.int32) for count in counts))
        best = jnp.where(after.sound, after.objective, -jnp.inf).max()
        barren = jnp.where(best > record + 10 * same(observed), 0, barren + 1)
        after = after._replace(
            cell=jnp.where(rescued, shadow(after.cell), after.cell),
            status=jnp.where(rescued, Status.CONVERGED.value, after.status),
        )
        return after, jax.tree.map(jnp.add, so_far, tally), jnp.maximum(best, record), barren

    def going(state: tuple[Population, Tally, Array, Array]) -> Array:
        population, tally, _, barren = state
        settled = (population.status == Status.CONVERGED.value) & (roles.rank < FOREVER)
        allowed = course.allowance * patience(settled.sum(dtype=jnp.int32))
        hopeful = barren < jnp.maximum(allowed, _FEWEST_BARREN)
        return hopeful & (tally.n_generations < course.n_generations)

    nothing = Tally(jnp.zeros(size, jnp.int32), *jnp.zeros(4, jnp.int32))
    first = (population, nothing, jnp.array(-jnp.inf, observed.X.dtype), jnp.int32(0))
    population, tally, *_ = lax.while_loop(going, generation, first)
    if setting.n_returned:
        # Half of the places are for the rescued, whose cell comes first.
        best = population.distinct(same(observed)).best(setting.n_returned // 2)
        population = best.ranked()[0].take(slice(setting.n_returned))
    return population, tally
