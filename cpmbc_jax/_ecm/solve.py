"""One start run to convergence, differentiated implicitly at its fixed point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._docstrings import PURE, documented
from .._models.base import CovarianceModel
from .._models.maximize import usable_start
from .._numerics.batching import Target
from .arguments import (
    checked_components,
    checked_model,
    checked_rows,
    checked_scalar,
    is_classification,
    jitted,
    with_fixed,
)
from .convergence import default_tolerance, is_too_coarse
from .expectation import Scheme
from .fixed_point import fixed_point
from .loop import Controls, Method, State, Status
from .mapped import Start, settle
from .rows import Observed, as_rows, by_pattern, near_origin
from .state import Mixture, Statistics, serializable, to_mixture

_MAX_ITER = 2000


@serializable
class SolveInfo(NamedTuple):
    """How a run of `solve` or `multistart` ended.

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


@jitted("likelihood", "missing", "accelerate")
@documented(PURE)
def solve(
    X: Float[ArrayLike, "n p"],
    start: Mixture,
    model: CovarianceModel,
    sample_weight: Float[ArrayLike, " n"] | None = None,
    *,
    likelihood: str = "mixture",
    trim: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    max_iter: ArrayLike = _MAX_ITER,
    tol: ArrayLike | None = None,
    missing: str = "error",
    noise: Any = False,
    fixed: Any = None,
    accelerate: bool = False,
    df: ArrayLike | None = None,
) -> tuple[Mixture, SolveInfo]:
    """Run EM from one start until it converges.

    The start is first made to satisfy the model's constraints. No later step lowers the objective.
    A run has converged when the steps that are still to come would move no parameter by `tol`.
    Where rounding errors are larger than that, it has converged once it has stayed in place for
    long enough.

    The derivatives are those of the fixed point, so that there are none by `start`.

    Args:
        start: The first parameters. If they leave no weight for any noise, it gets a tenth.
        accelerate: Whether to extrapolate every third step (SQUAREM). Overlapping groups then need
            far fewer iterations, though a start may end at another optimum. It is static.

    Returns:
        The fitted `Mixture`, and a `SolveInfo`. Check its `converged`, since nothing here can warn.
        After a collapse, the mixture is the last valid one.

    Raises:
        ValueError: If an argument has the wrong shape or type.

    Example:
        >>> X = cp.dataset("iris")[0].to_numpy()
        >>> starts = cp.random_starts(jax.random.key(0), X, 3, 8)
        >>> mixtures, info = jax.vmap(cp.solve, (None, 0, None))(X, starts, cp.EigenRatio(16))
        >>> mixtures.means.shape
        (8, 3, 4)
    """
    observed = checked_rows(X, sample_weight, labels, trim, missing, noise, df)
    k = len(checked_components(start, observed.table.X, "start").weights)
    observed = with_fixed(observed, fixed, k)
    return solve_observed(observed, start, model, likelihood, max_iter, tol, accelerate)


def solve_observed(
    observed: Observed,
    start: Mixture,
    model: CovarianceModel,
    likelihood: str = "mixture",
    max_iter: ArrayLike = _MAX_ITER,
    tol: ArrayLike | None = None,
    accelerate: bool = False,
) -> tuple[Mixture, SolveInfo]:
    """`solve`, for data that are checked already."""
    weights, means, spectrum = checked_components(start, observed.table.X, "start")
    model = checked_model(model, len(weights), observed.table.X.dtype)
    method, controls = solving(model, likelihood), until_converged(max_iter, tol, observed.table.X)
    controls = controls._replace(accelerate=True if accelerate else None)
    weights = observed.likelihood.starting_weights(weights)
    means = _with_fixed_means(means, observed)

    def run(near: Observed, shift: Array) -> State:
        statistics = Statistics(weights, means - shift, spectrum.matrices)
        begun = Start(model, statistics, usable_start(model, spectrum), controls)
        return settle(near, begun, method, Target())

    return solution(observed, model, method, run)


def _with_fixed_means(means: Array, observed: Observed) -> Array:
    if (held := observed.likelihood.means) is None:
        return means
    return jnp.where(jnp.isnan(held).any(1, keepdims=True), means, held)


def solving(model: CovarianceModel, likelihood: str) -> Method:
    """Exact steps, measured by how far the parameters move."""
    scheme = Scheme(is_classification(likelihood), "either", diagonal=model.rotation == "I")
    return Method(scheme, exact=True, by_parameters=True)


def until_converged(max_iter: ArrayLike, tol: ArrayLike | None, X: Array) -> Controls:
    tol = checked_scalar("tol", default_tolerance(X) if tol is None else tol)
    return Controls(checked_scalar("max_iter", max_iter) + 1, tol.astype(X.dtype))


def solution(
    observed: Observed,
    model: CovarianceModel,
    method: Method,
    run: Callable[[Observed, Array], State],
) -> tuple[Mixture, SolveInfo]:
    """What `run(rows, shift)` finds on shifted rows, with the derivatives of its fixed point."""
    near, shift = near_origin(by_pattern(observed))
    state = run(near, shift)
    components, objective = fixed_point(as_rows(near), model, state, method.scheme.classification)
    components = components._replace(means=_with_fixed_means(components.means + shift, observed))
    stuck = (state.status == Status.CONVERGED.value) & is_too_coarse(state.components)
    status = jnp.where(stuck, Status.STALLED.value, state.status)
    converged = status == Status.CONVERGED.value
    info = SolveInfo(objective, jnp.maximum(state.n_iter - 1, 0), converged, status)
    return to_mixture(components), info
