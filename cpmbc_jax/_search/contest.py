"""The race and the breeding of one cell as a pure function, which `vmap` takes to many."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._ecm.loop import Status
from .._numerics.batching import FOREVER, varying_together
from .._runtime.arena import Arena
from .._runtime.population import Population
from .moves import Orders
from .race import Heat, heats_of_children, heats_of_starts, n_children, n_finalists, patience, race
from .resident import Roles, children, run_heat, same, with_leaders


class _Season(NamedTuple):
    number: Array
    population: Population
    record: Array
    spent: Array  # generations since the record last rose
    n_collapsed: Array
    going: Array


def contest(
    key: PRNGKeyArray,
    arena: Arena,
    starts: Population,
    n_generations: ArrayLike,
    max_iter: ArrayLike,
    k: Any,
) -> tuple[Population, Array]:
    """The finalists after up to `n_generations` of breeding, and how many starts collapsed."""
    n_starts = starts.size
    finalists, tolerance = n_finalists(n_starts), same(arena.observed)
    places = jnp.arange(finalists + n_children(n_starts), dtype=jnp.int32)
    orders = Orders(0 * places, 0 * places + k, places < 0, arena.model.rotation not in "IV")
    roles = Roles(orders, orders.cell, orders.cell, jnp.where(places < finalists, places, FOREVER))
    everyone = jnp.arange(max(n_starts, len(places)))
    # The leaders stay among their children, and so take places in those heats.
    later = [heat._replace(keep=heat.keep + finalists) for heat in heats_of_children(n_starts)]

    def advance(population: Population, heat: Heat) -> Population:
        return run_heat(
            arena, population, heat._replace(n_iter=jnp.minimum(heat.n_iter, max_iter + 1))
        )

    def resized(population: Population) -> Population:
        last = population.size - 1
        return population.take(jnp.minimum(everyone, last)).dropping(everyone > last)

    def generation(season: _Season) -> _Season:
        first = season.number == 0
        heats = jax.tree.map(lambda *two: jnp.where(first, *two), heats_of_starts(n_starts), later)
        raced = race(season.population, heats, advance)
        failed = ((raced.status == Status.COLLAPSED.value) & first).sum(dtype=jnp.int32)
        ranked, _ = raced.distinct(tolerance).ranked()
        young = children(jax.random.fold_in(key, season.number), arena.observed, ranked, roles)
        bred = with_leaders(ranked, young, roles)
        is_leader, record = bred.objective > -jnp.inf, bred.objective[0]
        spent = jnp.where(record > season.record + 10 * tolerance, 0, season.spent + 1)
        # No neighbouring cell lends a hand here, so the search waits one generation longer.
        going = (spent <= patience(is_leader.sum())) & (season.number < n_generations) & (k > 1)
        going &= is_leader.any()
        population = resized(bred.dropping(~going & ~is_leader))
        return _Season(
            season.number + 1, population, record, spent, season.n_collapsed + failed, going
        )

    zero: Any = jnp.int32(0)
    opening = _Season(zero, resized(starts), starts.objective.max(), zero, zero, zero == 0)
    opening, _ = varying_together((opening, (arena.observed, arena.model)))
    closing = lax.while_loop(lambda season: season.going, generation, opening)
    return closing.population, closing.n_collapsed
