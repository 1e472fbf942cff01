"""The search's steps on a population that stays inside JAX, as pure functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._ecm.extras import seeding_trim
from .._ecm.loop import COLD_SWEEPS, Controls, Status
from .._ecm.rows import Observed
from .._ecm.starts import draw_starts, roughly_filled
from .._runtime.arena import Arena, attainable
from .._runtime.population import Population, pick, starting
from .moves import Orders, breed, n_uniforms
from .race import N_PARENTS, SAME_SCREENED, SCREENING_TOL, Heat
from .suiting import suited

# Starts are drawn from a sample of this many rows, so that their memory is bounded.
MOST_SEEDING_ROWS = 3072


def run_heat(
    arena: Arena, population: Population, heat: Heat, tol: Any = SCREENING_TOL
) -> Population:
    sweeps, tol = jnp.where(heat.cold, COLD_SWEEPS, 1), attainable(tol, population.objective)
    return arena.advance(population, Controls(heat.n_iter, tol, sweeps, heat.accelerate))


def same(observed: Observed, per_weight: float = SAME_SCREENED) -> Array:
    """The gap below which two objectives are one optimum."""
    return per_weight * observed.weights.sum()


def drawn(observed: Observed, uniforms: Array, used: Any = None) -> Population:
    """Random starts, all in cell 0."""
    trim = seeding_trim(observed.trim, observed.extras)
    with jax.default_matmul_precision("highest"):
        statistics = draw_starts(jnp, observed.X, observed.weights, uniforms, trim, used)
    return suited(starting(jnp.zeros(len(uniforms), jnp.int32), statistics), observed.extras)


def leaders(population: Population, tolerance: Array, count: int) -> Population:
    """The best `count` distinct candidates of the only cell, ready to run again."""
    found = population.distinct(tolerance).ranked()[0].take(slice(count))
    return found._replace(status=jnp.where(found.sound, Status.MAX_ITER.value, found.status))


class Roles(NamedTuple):
    """What each place of a population holds in the next generation."""

    orders: Orders  # of the child that it holds
    source: Any  # the cell whose leaders are that child's parents
    keeps: Any  # but if this cell has a candidate
    rank: Any  # of this rank, from 0, the place holds that one


def _span(ranked: Population, cell: Array) -> tuple[Array, Array]:
    """Where the candidates of each cell begin, and how many they are."""
    cells = jnp.where(ranked.sound, ranked.cell, jnp.iinfo(jnp.int32).max)
    first = jnp.searchsorted(cells, cell)
    return first, jnp.searchsorted(cells, cell, side="right") - first


def children(key: PRNGKeyArray, observed: Observed, ranked: Population, roles: Roles) -> Population:
    """A child for each place; a dropped one where it would have no parent."""
    (_, width, p), size = ranked.statistics.means.shape, len(roles.rank)
    uniforms = jax.random.uniform(key, (size, 2 + n_uniforms(width, p)), ranked.objective.dtype)
    first, count = _span(ranked, roles.source)
    # Each leader is half as likely to be the parent as the one before it.
    place = (-jnp.log2(1 - uniforms[:, 0])).astype(jnp.int32) % jnp.clip(count, 1, N_PARENTS)
    parents = first + jnp.where(roles.source == roles.orders.cell, place, 0)
    donors = parents[(uniforms[:, 1] * size).astype(jnp.int32)]
    chosen = ranked.take(parents)
    with jax.default_matmul_precision("highest"):
        # Rows without weight come last, and are never drawn.
        order, n_rows = jnp.argsort(observed.weights == 0), (observed.weights != 0).sum()
        rows = roughly_filled(jnp, observed.X, observed.weights)[order]
        young = breed(chosen, ranked.take(donors), roles.orders, rows, n_rows, uniforms[:, 2:])
    young = suited(young, observed.extras, chosen)
    return young.dropping(count == 0)


def with_leaders(ranked: Population, young: Population, roles: Roles) -> Population:
    """The next generation: the candidates that have a place to keep, and otherwise the young."""
    first, count = _span(ranked, roles.keeps)
    return pick(roles.rank < count, ranked.take(first + jnp.minimum(roles.rank, count)), young)
