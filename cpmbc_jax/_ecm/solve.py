"""One start run to convergence, differentiated implicitly at its fixed point."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._models.base import CovarianceModel
from .._models.derivative import linearize
from .._numerics.krylov import solve_linear
from .._numerics.lanes import einsum, epsilon, matmul, transpose
from .._numerics.spectrum import distance
from .expectation import Scheme, expect
from .loop import Controls, State, Status, run
from .maximization import stand_in
from .rows import Rows
from .state import Components, Mixture, Statistics, to_mixture
from .steps import checked_components, checked_model, checked_rows, is_classification


class SolveInfo(NamedTuple):
    log_likelihood: Float[Array, ""]  # of the returned mixture; -inf if no iterate was sound
    n_iter: Int[Array, ""]
    converged: Bool[Array, ""]
    status: Int[Array, ""]  # a `Status`


@functools.partial(jax.jit, static_argnames="likelihood")
def solve(
    X: Float[ArrayLike, "n p"],
    start: Mixture,
    model: CovarianceModel,
    sample_weight: Float[ArrayLike, " n"] | None = None,
    *,
    likelihood: str = "mixture",
    trim: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    max_iter: ArrayLike = 2000,
    tol: ArrayLike | None = None,
) -> tuple[Mixture, SolveInfo]:
    """Make `start` feasible and run exact ECM steps, which never lower the objective.

    It has converged when no parameter moves by `tol` in units of its component's spread; the
    default is about 1e-9 in float64 and 1e-4 in float32. After a collapse the mixture is the
    last sound one. The derivative is that of the fixed point, so `start` has none.
    """
    rows = checked_rows(X, sample_weight, labels, trim)
    dtype = rows.x.dtype
    weights, means, spectrum = checked_components(start, rows.x.shape[1], dtype)
    model = checked_model(model, len(weights), dtype)
    scheme = Scheme(is_classification(likelihood))
    tol = jnp.asarray(epsilon(rows.x) ** 0.575 if tol is None else tol, dtype)
    controls = Controls(max_iter + 1, tol)
    problem = (rows, model, Statistics(weights, means, spectrum.matrices), spectrum, controls)
    state = run(*lax.stop_gradient(problem), scheme, exact=True, measure=_movement)
    components, objective = _fixed_point(scheme, rows, model, state)
    converged = state.status == Status.CONVERGED.value
    info = SolveInfo(objective, jnp.maximum(state.n_iter - 1, 0), converged, state.status)
    return to_mixture(components), info


def _movement(old: State, new: State) -> Array:
    before, after = old.components, new.components
    values, rotations = before.spectrum
    shift = einsum("kab,ka->kb", rotations, after.means - before.means) / jnp.sqrt(values)
    moves = jnp.maximum(jnp.abs(shift).max(1), distance(before.spectrum, after.spectrum))
    move = (jnp.sqrt(after.weights) * moves + jnp.abs(after.weights - before.weights)).max()
    # Ill-conditioned data have a floor of rounding noise, at which neither measure improves.
    stalled = (new.objective <= old.objective) & (move >= old.change)
    return jnp.where(stalled, 0, move)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fixed_point(
    scheme: Scheme, rows: Rows, model: CovarianceModel, state: State
) -> tuple[Components, Array]:
    return state.components, state.objective


@_fixed_point.defjvp
def _fixed_point_jvp(scheme: Scheme, primals: tuple, tangents: tuple) -> tuple:
    """Solve t = E(M(t)), linearized, for the change of the statistics t."""
    (rows, model, state), (d_rows, d_model, _) = primals, tangents
    components = state.components

    def ready(statistics: Statistics) -> tuple[Array, ...]:
        counts, (means, scatters) = stand_in(statistics.counts, statistics[1:])
        return counts, counts / counts.sum(), means, scatters

    (counts, _, _, scatters), d_ready = jax.linearize(ready, state.source)
    d_spectrum = linearize(model, counts, scatters, components.spectrum)
    _, d_expect = jax.linearize(lambda c: expect(rows, c, scheme), components)
    _, (pushed, direct) = jax.jvp(lambda r: expect(r, components, scheme), (rows,), (d_rows,))

    def d_maximize(d_statistics: Statistics, d_model: CovarianceModel) -> Components:
        d_counts, d_weights, d_means, d_scatters = d_ready(d_statistics)
        return Components(d_weights, d_means, d_spectrum(d_model, d_counts, d_scatters))

    unchanged, same_model = jax.tree.map(jnp.zeros_like, (state.source, model))
    pushed = jax.tree.map(jnp.add, pushed, d_expect(d_maximize(unchanged, d_model))[0])
    d_statistics = _resolvent(
        lambda d: d_expect(d_maximize(d, same_model))[0], pushed, components, counts.sum()
    )
    d_components = d_maximize(d_statistics, d_model)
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
