"""One start run to convergence, differentiated implicitly at its fixed point."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._models.base import CovarianceModel
from .._models.derivative import linearize
from .._numerics.batching import Target
from .._numerics.krylov import solve_linear
from .._numerics.lanes import broadcasting, einsum, matmul, transpose
from .arguments import (
    checked_components,
    checked_model,
    checked_rows,
    is_classification,
    jitted,
    with_fixed,
)
from .expectation import Scheme, expect
from .extras import starting_weights
from .loop import Controls, Method, State, Status, movement, rescaled
from .mapped import Start, settle
from .maximization import Held, held_by, ready
from .rows import Observed, Rows, as_rows, by_pattern
from .state import Components, Mixture, Statistics, to_mixture

_MAX_ITER = 2000


class SolveInfo(NamedTuple):
    log_likelihood: Float[Array, ""]  # of the returned mixture; -inf if no iterate was sound
    n_iter: Int[Array, ""]
    converged: Bool[Array, ""]
    status: Int[Array, ""]  # a `Status`


@jitted("likelihood", "missing")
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
) -> tuple[Mixture, SolveInfo]:
    """Make `start` feasible and run exact ECM steps, which never lower the objective.

    It has converged when no parameter moves by `tol` in units of its component's spread; the
    default is about 1e-9 in float64 and 1e-4 in float32. After a collapse the mixture is the
    last sound one. The derivative is that of the fixed point, so `start` has none.

    With `noise`, the weight of the uniform component is what the mixture's weights lack of 1. A
    start that leaves it none gives it a tenth.
    """
    observed = checked_rows(X, sample_weight, labels, trim, missing, noise)
    observed = with_fixed(observed, fixed, jnp.shape(start.weights)[-1])
    return solve_observed(observed, start, model, likelihood, max_iter, tol)


def solve_observed(
    observed: Observed,
    start: Mixture,
    model: CovarianceModel,
    likelihood: str,
    max_iter: ArrayLike = _MAX_ITER,
    tol: ArrayLike | None = None,
) -> tuple[Mixture, SolveInfo]:
    """`solve`, for data that are checked already."""
    dtype = observed.X.dtype
    weights, means, spectrum = checked_components(start, observed.X.shape[1], dtype)
    model = checked_model(model, len(weights), dtype)
    method = solving(model, likelihood)
    weights = starting_weights(jnp, weights, observed.extras)
    if (held := observed.extras.means) is not None:
        means = jnp.where(jnp.isnan(held).any(1, keepdims=True), means, held)
    observed, statistics = by_pattern(observed), Statistics(weights, means, spectrum.matrices)
    begun = Start(model, statistics, spectrum, until_still(max_iter, tol, dtype))
    return solution(observed, model, settle(observed, begun, method, Target()), method)


def solving(model: CovarianceModel, likelihood: str) -> Method:
    """Exact steps, measured by how far the parameters move."""
    scheme = Scheme(is_classification(likelihood), "either", diagonal=model.rotation == "I")
    return Method(scheme, exact=True, measure=movement)


def until_still(max_iter: ArrayLike, tol: ArrayLike | None, dtype: Any) -> Controls:
    default = float(jnp.finfo(dtype).eps) ** 0.575
    return Controls(max_iter + 1, jnp.asarray(default if tol is None else tol, dtype))


def solution(
    observed: Observed, model: CovarianceModel, state: State, method: Method
) -> tuple[Mixture, SolveInfo]:
    """What a run found, with the derivative of its fixed point."""
    scheme = Scheme(method.scheme.classification, differentiable=True)
    components, objective = _fixed_point(scheme, as_rows(observed), model, state)
    converged = state.status == Status.CONVERGED.value
    info = SolveInfo(objective, jnp.maximum(state.n_iter - 1, 0), converged, state.status)
    return to_mixture(components), info


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fixed_point(
    scheme: Scheme, rows: Rows, model: CovarianceModel, state: State
) -> tuple[Components, Array]:
    return state.components, state.objective


@_fixed_point.defjvp
@broadcasting
def _fixed_point_jvp(scheme: Scheme, primals: tuple, tangents: tuple) -> tuple:
    """Solve t = E(M(t)), linearized, for the change of the statistics t."""
    (rows, model, state), (d_rows, d_model, _) = primals, tangents
    components = state.components

    holding = functools.partial(held_by, shape=components.weights.shape)
    held, d_held = holding(rows), jax.jvp(holding, (rows,), (d_rows,))[1]
    source = state.source if held.total is None else rescaled(state, held.total).source
    (counts, _, _, scatters), d_ready = jax.linearize(
        lambda statistics, held: ready(statistics, None, held)[0], source, held
    )
    d_spectrum = linearize(model, counts, scatters, components.spectrum)
    _, d_expect = jax.linearize(lambda c: expect(rows, c, scheme), components)
    _, (pushed, direct) = jax.jvp(lambda r: expect(r, components, scheme), (rows,), (d_rows,))

    def d_maximize(d_statistics: Statistics, d_model: CovarianceModel, d_held: Held) -> Components:
        d_counts, d_weights, d_means, d_scatters = d_ready(d_statistics, d_held)
        return Components(d_weights, d_means, d_spectrum(d_model, d_counts, d_scatters))

    unchanged, *same = jax.tree.map(jnp.zeros_like, (source, model, held))
    pushed = jax.tree.map(jnp.add, pushed, d_expect(d_maximize(unchanged, d_model, d_held))[0])
    d_statistics = _resolvent(
        lambda d: d_expect(d_maximize(d, *same))[0], pushed, components, counts.sum()
    )
    d_components = d_maximize(d_statistics, d_model, d_held)
    return _fixed_point(scheme, *primals), (d_components, direct + d_expect(d_components)[1])


def _resolvent(
    linear: Callable[[Statistics], Statistics], b: Statistics, components: Components, n: Array
) -> Statistics:
    """The t with t = linear(t) + b, in units in which `linear` is nearly symmetric."""
    weights, _, (values, rotations) = components
    spreads = jnp.sqrt(values)[:, None]
    shares = jnp.sqrt(jnp.where(weights > 0, weights, 1))
    factors = Statistics(1 / (n * shares), shares[:, None], shares[:, None, None] / 2**0.5)

    def mapped(t: Statistics, matrix: Array) -> Statistics:
        scatters = matmul(matrix, matmul(t.scatters, transpose(matrix)))
        return Statistics(t.counts, einsum("kab,kb->ka", matrix, t.means), scatters)

    def whiten(t: Statistics) -> Array:
        white = mapped(t, transpose(rotations / spreads))
        return ravel_pytree(jax.tree.map(jnp.multiply, white, factors))[0]

    def restore(flat: Array) -> Statistics:
        counts, means, scatters = jnp.split(flat, [len(values), len(values) + values.size])
        white = Statistics(counts, means.reshape(values.shape), scatters.reshape(rotations.shape))
        return mapped(jax.tree.map(jnp.divide, white, factors), rotations * spreads)

    return restore(solve_linear(lambda flat: flat - whiten(linear(restore(flat))), whiten(b)))
