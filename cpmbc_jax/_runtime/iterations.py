"""Running the candidates of a population for some iterations, inside JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._ecm.expectation import Scheme
from .._ecm.loop import COLD_SWEEPS, Controls, Method, State
from .._ecm.mapped import Start, settle
from .._ecm.rows import Observed
from .._models.base import CovarianceModel
from .._numerics.batching import FOREVER, Target
from .._numerics.lanes import namespace
from .population import Population, pick


class Stage(NamedTuple):
    """Some iterations of the candidates, and which of them go on afterwards."""

    n_iter: Any
    tol: Any
    keep: Any = FOREVER  # the best of each cell
    cold: Any = False  # the axes do not yet belong to the statistics; None never asks
    accelerate: Any = False
    by_gain: Any = False  # the best are those likely to gain most on their own parents
    on_half: Any = False  # of the rows of a sample

    def controls(self, like: Any) -> Controls:
        """A positive tolerance below the rounding of the objective could never be met."""
        xp, least = namespace(like), 16 * np.finfo(like.dtype).eps
        tol = xp.where(self.tol > 0, xp.maximum(self.tol, least), 0).astype(like.dtype)
        sweeps = None if self.cold is None else xp.where(self.cold, COLD_SWEEPS, 1)
        return Controls(self.n_iter, tol, sweeps, self.accelerate)


# Runs a stage for the candidates whose status is `MAX_ITER`.
Advance = Callable[[Population, Stage], Population]


class Iterations(NamedTuple):
    """What a population runs on, and how."""

    observed: Observed
    model: CovarianceModel  # with one value of each constant, or one for each candidate
    method: Method
    target: Target

    def run(self, population: Population, controls: Controls) -> State:
        """The candidates that no longer move take no iteration."""
        models = jax.tree.map(lambda c: jnp.broadcast_to(c, population.size), self.model)

        def one(model: CovarianceModel, statistics: Any, previous: Any, max_iter: Any) -> State:
            start = Start(model, statistics, previous, controls._replace(max_iter=max_iter))
            return settle(self.observed, start, self.method, self.target)

        parameters = (population.statistics, population.components.spectrum)
        return jax.vmap(one)(models, *parameters, population.moving * controls.max_iter)

    def advance(self, population: Population, stage: Stage) -> Population:
        """A candidate that collapses keeps its last sound values."""
        state = self.run(population, stage.controls(self.observed.table.X))
        names = ("statistics", "components", "objective", "change", "status")
        moved = population._replace(**{name: getattr(state, name) for name in names})
        moved = moved._replace(n_iter=population.n_iter + state.n_iter)
        return pick(population.moving, moved, population)


def screening(model: CovarianceModel, classification: bool, form: str = "either") -> Method:
    """Cheap steps, by default in the fast form wherever that has any digits left."""
    scheme = Scheme(classification, form, diagonal=model.rotation == "I", lenient=True)
    return Method(scheme, exact=False)


def finishing(classification: bool, axis_name: str | None = None) -> Method:
    return Method(Scheme(classification, "either", axis_name=axis_name), exact=True)
