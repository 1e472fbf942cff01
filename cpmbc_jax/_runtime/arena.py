"""Running a population inside JAX, as pure functions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._ecm.expectation import Scheme
from .._ecm.loop import Controls, Method, State, Status
from .._ecm.mapped import Start, settle
from .._ecm.rows import Observed
from .._models.base import CovarianceModel
from .._numerics.batching import Target
from .._numerics.lanes import epsilon
from .population import Population, pick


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


def screening(model: CovarianceModel, classification: bool) -> Method:
    """Cheap steps, in the fast form wherever that has any digits left."""
    scheme = Scheme(classification, "either", diagonal=model.rotation == "I", rough=True)
    return Method(scheme, exact=False)


def finishing(classification: bool) -> Method:
    return Method(Scheme(classification, "either"), exact=True)


def attainable(tol: ArrayLike, like: Array) -> Array:
    """A positive tolerance below the rounding of the objective could never be met."""
    tol = jnp.asarray(tol, like.dtype)
    return jnp.where(tol > 0, jnp.maximum(tol, 16 * epsilon(like)), 0)


def advanced(population: Population, state: State) -> Population:
    """The population after its run. A candidate that collapsed keeps its last sound values."""
    moved = population._replace(
        statistics=state.statistics,
        components=state.components,
        objective=state.objective,
        change=state.change,
        status=state.status,
        n_iter=population.n_iter + state.n_iter,
    )
    return pick(population.status == Status.MAX_ITER.value, moved, population)
