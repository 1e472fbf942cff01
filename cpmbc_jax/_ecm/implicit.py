"""The derivatives of a finished run, taken at its fixed point and not through its iterations."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool

from .._models.base import CovarianceModel, Manner, positive
from .._models.derivative import linearize
from .._numerics.derivatives import (
    CONSTANT,
    as_arrays,
    constant_unless,
    is_zero,
    sparse_jvp,
    with_derivative,
)
from .._numerics.krylov import solve_linear
from .._numerics.lanes import einsum, matmul, transpose
from .._numerics.moments import over_entries
from .._numerics.rotations import variances_along
from .._numerics.tiled_derivatives import in_tiles
from .expectation import derivative_bytes, differentiable_expect
from .loop import State, Status, rescaled
from .maximization import Held, held_by, ready
from .rows import Rows
from .state import Components, Statistics


class _Problem(NamedTuple):
    """What a fixed point is differentiated by."""

    rows: Rows
    model: CovarianceModel
    held: Held
    sound: Bool[Array, ""]


class _Point(NamedTuple):
    statistics: Statistics
    components: Components  # the M-step of the statistics, whose E-step gives them back


def differentiable(
    rows: Rows, model: CovarianceModel, state: State, classification: bool
) -> tuple[Components, Array]:
    """The components and the objective of `state`, as functions of the rows and the model."""
    sound = state.status != Status.COLLAPSED.value
    held = held_by(rows, state.components.weights.shape)
    if held.total is not None:
        state = rescaled(state, lax.stop_gradient(held.total))
    problem = _Problem(rows, *constant_unless(sound, (model, held)), sound)
    point = _Point(state.source, state.components)
    point = with_derivative(functools.partial(_point_rule, classification), problem, point)
    objective_rule = functools.partial(_objective_rule, classification)
    objective = with_derivative(objective_rule, (problem, point), state.objective)
    # A second derivative in reverse mode runs the rule forwards, where a failed lane gives NaN.
    return constant_unless(sound, (point.components, objective))


def _point_rule(
    classification: bool, problem: _Problem, point: _Point, change: _Problem
) -> tuple[_Point, _Point]:
    linear = functools.partial(_point_change, classification)
    size = derivative_bytes(problem.rows, point.components, linearized=True)
    return point, in_tiles(linear, (problem, point), change, point, size)


def _point_change(classification: bool, inputs: tuple, change: _Problem) -> _Point:
    """Solve t = E(M(t)), linearized, for the change of the statistics t."""
    ((rows, model, held, sound), (source, components)), d_rows = inputs, change.rows
    d_model, d_held = as_arrays((model, held), (change.model, change.held))

    def e_step(rows: Rows, components: Components) -> Statistics:
        return differentiable_expect(rows, components, classification, sound)[0]

    (counts, _, _, scatters), d_ready = jax.linearize(
        lambda statistics, held: ready(statistics, None, held)[0], source, held
    )
    d_spectrum = linearize(model, counts, scatters, components.spectrum)
    d_expect = jax.linearize(functools.partial(e_step, rows), components)[1]

    def d_maximize(d_statistics: Statistics, d_model: CovarianceModel, d_held: Held) -> Components:
        d_counts, d_weights, d_means, d_scatters = d_ready(d_statistics, d_held)
        return Components(d_weights, d_means, d_spectrum(d_model, d_counts, d_scatters))

    unchanged, *same = jax.tree.map(jnp.zeros_like, (source, model, held))
    moved = d_maximize(unchanged, d_model, d_held)
    pushed = sparse_jvp(e_step, (rows, components), (d_rows, moved))[1]
    units = lax.stop_gradient((components, counts.sum()))
    d_statistics = _resolvent(lambda d: d_expect(d_maximize(d, *same)), pushed, *units)
    return _Point(d_statistics, d_maximize(d_statistics, d_model, d_held))


def _objective_rule(
    classification: bool, inputs: tuple, value: Array, changes: tuple
) -> tuple[Array, Array]:
    """By the envelope theorem, any change of the components that keeps them feasible will do.

    That needs no linear solve. A user's `eigenvalues` need not maximize, as when it adds a ridge,
    and so takes the true change.
    """
    (problem, point), (d_problem, d_point) = inputs, changes
    changes = d_problem, CONSTANT if problem.model.is_built_in else d_point.components
    linear = functools.partial(_objective_change, classification)
    size = derivative_bytes(problem.rows, point.components)
    return value, in_tiles(linear, inputs, changes, value, size)


def _objective_change(classification: bool, inputs: tuple, changes: tuple) -> Array:
    (problem, point), (d_problem, d_components) = inputs, changes
    if problem.model.is_built_in:
        d_components = _feasible_change(problem, d_problem, point)

    def objective(rows: Rows, components: Components) -> Array:
        return differentiable_expect(rows, components, classification, problem.sound, True)[1]

    change = sparse_jvp(objective, (problem.rows, point.components), (d_problem.rows, d_components))
    return change[1]


def _feasible_change(problem: _Problem, change: _Problem, point: _Point) -> Components:
    """How an M-step with fixed statistics and axes follows the constants and the fixed values."""
    statistics, (_, _, spectrum) = point
    total, *fixed = problem.held
    # The total is left out: noise whose weight has gone to zero could not follow it down.
    (counts, _, _, scatters), (_, d_weights, d_means, _) = sparse_jvp(
        lambda *fixed: ready(statistics, None, Held(total, *fixed))[0], fixed, change.held[1:]
    )
    d_spectrum = jax.tree.map(lambda _: CONSTANT, spectrum)
    if not is_zero(change.model):
        variances = positive(variances_along(scatters, spectrum.rotations))
        members = problem.model._members(*lax.stop_gradient((counts, spectrum)))
        given = (variances, counts, spectrum.eigenvalues, members, Manner(exact=True))
        step = sparse_jvp(lambda m: m._eigenvalues(*given), (problem.model,), (change.model,))
        d_spectrum = d_spectrum._replace(eigenvalues=step[1])
    return Components(d_weights, d_means, d_spectrum)


def _resolvent(
    linear: Callable[[Statistics], Statistics], b: Statistics, components: Components, n: Array
) -> Statistics:
    """The t with t = linear(t) + b, in units in which `linear` is nearly symmetric."""
    weights, _, (values, rotations) = components
    spreads = jnp.sqrt(values)
    to, back = 1 / spreads, spreads
    if rotations is not None:
        to, back = transpose(rotations / spreads[:, None]), rotations * spreads[:, None]
    shares = jnp.sqrt(jnp.where(weights > 0, weights, 1))
    factors = Statistics(1 / (n * shares), shares[:, None], over_entries(shares, back) / 2**0.5)

    def mapped(t: Statistics, matrix: Array) -> Statistics:
        if rotations is None:
            return Statistics(t.counts, matrix * t.means, matrix * matrix * t.scatters)
        scatters = matmul(matrix, matmul(t.scatters, transpose(matrix)))
        return Statistics(t.counts, einsum("kab,kb->ka", matrix, t.means), scatters)

    def whiten(t: Statistics) -> Array:
        white = mapped(t, to)
        return ravel_pytree(jax.tree.map(jnp.multiply, white, factors))[0]

    def restore(flat: Array) -> Statistics:
        counts, means, scatters = jnp.split(flat, [len(values), len(values) + values.size])
        white = Statistics(counts, means.reshape(values.shape), scatters.reshape(back.shape))
        return mapped(jax.tree.map(jnp.divide, white, factors), back)

    return restore(solve_linear(lambda flat: flat - whiten(linear(restore(flat))), whiten(b)))
