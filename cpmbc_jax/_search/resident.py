"""The search's steps on a population that stays inside JAX, as pure functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._ecm.expectation import Scheme
from .._ecm.loop import COLD_SWEEPS, Controls, Method, State, Status
from .._ecm.mapped import Start, settle
from .._ecm.rows import Observed
from .._ecm.starts import draw_starts
from .._models.base import CovarianceModel
from .._numerics.batching import Target
from .._numerics.lanes import epsilon
from .._runtime.population import Population, pick, starting
from .moves import Orders, breed, n_uniforms
from .race import N_PARENTS, SAME_SCREENED, SCREENING_TOL, Heat


class Arena(NamedTuple):
    """What a population runs on, and how."""

    observed: Observed
    model: CovarianceModel  # with one value of each constant, or one for each candidate
    method: Method
    target: Target

    def run(self, population: Population, controls: Controls) -> State:
        """Run the candidates that are still moving. The others take no iteration."""
        moving = population.status == Status.MAX_ITER.value
        models = jax.tree.map(lambda c: jnp.broadcast_to(c, moving.shape), self.model)

        def one(model: CovarianceModel, statistics: Any, previous: Any, max_iter: Array) -> State:
            start = Start(model, statistics, previous, controls._replace(max_iter=max_iter))
            return settle(self.observed, start, self.method, self.target)

        parameters = (population.statistics, population.components.spectrum)
        return jax.vmap(one)(models, *parameters, jnp.where(moving, controls.max_iter, 0))

    def advance(self, population: Population, controls: Controls) -> Population:
        return advanced(population, self.run(population, controls))

    def screen(self, population: Population, heat: Heat, tol: Any = SCREENING_TOL) -> Population:
        return self.advance(population, controls_of(heat, tol, population.objective))

    def same(self, per_weight: float = SAME_SCREENED) -> Array:
        """The gap below which two objectives are one optimum."""
        return per_weight * self.observed.weights.sum()


def screening(model: CovarianceModel, classification: bool) -> Method:
    """Cheap steps, in the fast form wherever that has any digits left."""
    scheme = Scheme(classification, "either", diagonal=model.rotation == "I", rough=True)
    return Method(scheme, exact=False)


def controls_of(heat: Heat, tol: ArrayLike, like: Array) -> Controls:
    # A positive tolerance below the rounding of the objective could never be met.
    tol = jnp.asarray(tol, like.dtype)
    tol = jnp.where(tol > 0, jnp.maximum(tol, 16 * epsilon(like)), 0)
    return Controls(heat.n_iter, tol, jnp.where(heat.cold, COLD_SWEEPS, 1), heat.accelerate)


def advanced(population: Population, state: State) -> Population:
    """The population with the results of its run."""
    failed = state.status == Status.COLLAPSED.value
    moved = population._replace(
        statistics=state.statistics,
        components=state.components,
        objective=jnp.where(failed, -jnp.inf, state.objective),
        change=state.change,
        status=state.status,
        n_iter=population.n_iter + state.n_iter,
    )
    return pick(population.status == Status.MAX_ITER.value, moved, population)


def drawn(X: Array, weights: Array, uniforms: Array, trim: Array | None) -> Population:
    """Random starts for one cell."""
    with jax.default_matmul_precision("highest"):
        statistics = draw_starts(jnp, X, weights, uniforms, trim)
    return starting(jnp.zeros(len(uniforms), jnp.int32), statistics)


def leaders(population: Population, same: Array, count: int) -> Population:
    """The best `count` distinct candidates of the only cell, ready to run again."""
    found = population.distinct(same).ranked()[0].take(slice(count))
    return found._replace(status=jnp.where(found.sound, Status.MAX_ITER.value, found.status))


class Roles(NamedTuple):
    """What each place of a population holds in the next generation."""

    orders: Orders  # of the child that it holds, unless
    rank: Any  # its cell has a distinct candidate of this rank, from 0, which it then keeps
    source: Any  # the cell whose leaders are the child's parents


def next_generation(key: PRNGKeyArray, arena: Arena, old: Population, roles: Roles) -> Population:
    """Keep the leaders that have a place, and fill the other places with their children."""
    old, _ = old.distinct(arena.same()).ranked()
    cells = jnp.where(old.sound, old.cell, jnp.iinfo(jnp.int32).max)

    def span(cell: Array) -> tuple[Array, Array]:
        first = jnp.searchsorted(cells, cell)
        return first, jnp.searchsorted(cells, cell, side="right") - first

    (_, width, p), size = old.statistics.means.shape, len(roles.rank)
    uniforms = jax.random.uniform(key, (size, 2 + n_uniforms(width, p)), old.objective.dtype)
    first, count = span(roles.source)
    # Each leader is half as likely to be the parent as the one before it.
    place = (-jnp.log2(1 - uniforms[:, 0])).astype(jnp.int32) % jnp.clip(count, 1, N_PARENTS)
    parents = first + jnp.where(roles.source == roles.orders.cell, place, 0)
    donors = parents[(uniforms[:, 1] * size).astype(jnp.int32)]
    X, _, _, _, n_rows = arena.observed
    with jax.default_matmul_precision("highest"):
        children = breed(
            old.take(parents),
            old.take(donors),
            roles.orders,
            X,
            len(X) if n_rows is None else n_rows,
            uniforms[:, 2:],
        ).dropping(count == 0)
    first, count = span(roles.orders.cell)
    return pick(roles.rank < count, old.take(first + jnp.minimum(roles.rank, count)), children)
