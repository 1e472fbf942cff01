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
from .._runtime.arena import attainable
from .._runtime.board_kernels import Contestants, Setting, advance
from .._runtime.population import Population
from .resident import MOST_SEEDING_ROWS, Roles, children, drawn, same, with_leaders


class Course(NamedTuple):
    """What one call is to do."""

    seed: Any
    n_generations: Any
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
        found = drawn(
            observed.X[rows], observed.weights[rows], uniforms, observed.trim, roles.orders.k
        )
        return found._replace(cell=roles.orders.cell).dropping(roles.source != roles.orders.cell)

    def generation(number: Array, state: tuple[Population, Tally]) -> tuple[Population, Tally]:
        key = jax.random.fold_in(jax.random.key(course.seed), number)
        fresh = course.fresh & (number == 0)
        ranked, _ = state[0].distinct(same(observed)).ranked()
        young = lax.cond(fresh, starts, lambda key: children(key, observed, ranked, roles), key)
        before = with_leaders(ranked, young, roles)
        after = advance(setting, observed, who, before, controls)
        ran = before.status == Status.MAX_ITER.value
        failed = ran & (after.status == Status.COLLAPSED.value)
        rescued = failed & course.rescue & jnp.isfinite(after.objective)
        counts = (failed, ran, after.n_iter - before.n_iter)
        tally = Tally(failed & fresh, *(count.sum(dtype=jnp.int32) for count in counts))
        after = after._replace(
            cell=jnp.where(rescued, shadow(after.cell), after.cell),
            status=jnp.where(rescued, Status.CONVERGED.value, after.status),
        )
        return after, jax.tree.map(jnp.add, state[1], tally)

    nothing = Tally(jnp.zeros(size, jnp.int32), *jnp.zeros(3, jnp.int32))
    return lax.fori_loop(jnp.int32(0), course.n_generations, generation, (population, nothing))
