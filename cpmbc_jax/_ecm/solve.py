"""One start run to convergence, differentiated implicitly at its fixed point."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._models.base import CovarianceModel
from .._models.maximize import usable_start
from .._numerics.batching import Target
from .._numerics.spectrum import Spectrum
from .arguments import (
    are_options_valid,
    checked_components,
    checked_model,
    checked_scalar,
    is_classification,
)
from .convergence import default_tolerance, is_too_coarse
from .expectation import Scheme
from .implicit import differentiable
from .loop import Controls, Method, State, Status
from .mapped import Start, settle
from .rows import Observed, as_rows, by_pattern, near_origin
from .state import Components, Mixture, Statistics, serializable, to_mixture

MAX_ITER = 2000


@serializable
class SolveInfo(NamedTuple):
    """How a run of `solve`, of a search or of `fixed_point` ended.

    Attributes:
        log_likelihood: That of the returned mixture, or -inf if no iterate was valid.
        n_iter: The number of iterations.
        converged: Whether `status` is `Status.CONVERGED`.
        status: The value of a `Status`.
    """

    log_likelihood: Float[Array, ""]
    n_iter: Int[Array, ""]
    converged: Bool[Array, ""]
    status: Int[Array, ""]


def solve_observed(
    observed: Observed,
    start: Mixture,
    model: CovarianceModel,
    likelihood: str = "mixture",
    max_iter: ArrayLike = MAX_ITER,
    tol: ArrayLike | None = None,
    accelerate: bool = False,
) -> tuple[Mixture, SolveInfo]:
    """`solve`, for data that are checked already."""
    X = observed.table.X
    components = checked_components(start, X, "start")
    model = checked_model(model, len(components.weights), X.dtype, components.spectrum.is_diagonal)
    problem = shifted(observed)
    method, controls = solving(model, likelihood), until_converged(max_iter, tol, X)
    controls = controls._replace(accelerate=True if accelerate else None)
    begun = Start(model, *problem.start(model, components), controls)
    state = settle(problem.near, begun, method, Target())
    return problem.result(model, state, method, len(components.weights))


def solving(model: CovarianceModel, likelihood: str) -> Method:
    """Exact steps, measured by how far the parameters move."""
    scheme = Scheme(is_classification(likelihood), "either", diagonal=model.rotation == "I")
    return Method(scheme, exact=True, by_parameters=True)


def info_of(objective: Array, n_steps: Array, status: Array) -> SolveInfo:
    """The first of the steps only makes the start feasible, or finds its objective."""
    return SolveInfo(
        log_likelihood=objective,
        n_iter=jnp.maximum(n_steps - 1, 0),
        converged=status == Status.CONVERGED.value,
        status=status,
    )


def until_converged(max_iter: ArrayLike, tol: ArrayLike | None, X: Array) -> Controls:
    tol = checked_scalar("tol", default_tolerance(X) if tol is None else tol)
    return Controls(checked_scalar("max_iter", max_iter) + 1, tol.astype(X.dtype))


class Shifted(NamedTuple):
    """A problem whose rows were moved towards the origin, and the way there and back."""

    near: Observed
    shift: Float[Array, " p"]
    fixed_means: Array | None  # as they were given

    def start(self, model: CovarianceModel, given: Components) -> tuple[Statistics, Spectrum]:
        """What the first M-step gets."""
        weights = self.near.likelihood.starting_weights(given.weights)
        means = self._with_fixed(given.means) - self.shift
        return Statistics(weights, means, given.spectrum.scatters), usable_start(
            model, given.spectrum
        )

    def result(
        self, model: CovarianceModel, state: State, method: Method, n_used: ArrayLike
    ) -> tuple[Mixture, SolveInfo]:
        """That of a finished run, with the derivatives of its fixed point."""
        valid = are_options_valid(self.near, len(state.components.weights), n_used)
        state = failed_unless(valid & model._is_valid(n_used), state)
        found, objective = differentiable(
            as_rows(self.near), model, state, method.scheme.classification
        )
        found = found._replace(means=self._with_fixed(found.means + self.shift))
        stuck = (state.status == Status.CONVERGED.value) & is_too_coarse(state.components)
        status = jnp.where(stuck, Status.STALLED.value, state.status)
        return to_mixture(found), info_of(objective, state.n_iter, status)

    def _with_fixed(self, means: Array) -> Array:
        if self.fixed_means is None:
            return means
        return jnp.where(jnp.isnan(self.fixed_means).any(1, keepdims=True), means, self.fixed_means)


def shifted(observed: Observed) -> Shifted:
    return Shifted(*near_origin(by_pattern(observed)), fixed_means=observed.likelihood.means)


def failed_unless(valid: Array, state: State) -> State:
    return state._replace(
        status=jnp.where(valid, state.status, Status.COLLAPSED.value),
        objective=jnp.where(valid, state.objective, -jnp.inf),
    )
