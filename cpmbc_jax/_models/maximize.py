"""The covariance M-step, carried to its end or for one step, with its derivative."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._numerics.batching import FOREVER, Batch, Target, batchable, lanes_in_cache
from .._numerics.derivatives import as_arrays, differentiated_as, with_derivative
from .._numerics.lanes import epsilon, iterate
from .._numerics.rotations import orthogonalize
from .._numerics.spectrum import Spectrum, deviance, distance, n_entries, spherical_like
from .base import CovarianceModel, Manner
from .derivative import linearize


class Effort(NamedTuple):
    """When `descend` stops."""

    max_steps: Any
    digits: Any  # the share of the precision's digits that must have come to rest


ROUGH, FINE, FULL = Effort(60, 0.25), Effort(2000, 0.5), Effort(2000, 0.7)


class _Problem(NamedTuple):
    model: CovarianceModel
    counts: Float[Array, "k ..."]
    scatters: Float[Array, "k p p ..."]
    start: Spectrum


class Descent(NamedTuple):
    spectrum: Spectrum
    deviance: Float[Array, "..."]
    move: Float[Array, "..."]  # in the last step
    moving: Bool[Array, "..."]


def maximize(
    model: CovarianceModel,
    counts: Float[Array, " k"],
    scatters: Float[Array, "k p p"],
    previous: Spectrum | None,
) -> Spectrum:
    """The best covariances. Shared axes have local optima: without `previous`, many are tried."""
    solution = _best(*lax.stop_gradient((model, counts, scatters, previous)))
    return with_derivative(_optimum_rule, (model, counts, scatters), solution)


def _best(
    model: CovarianceModel, counts: Array, scatters: Array, previous: Spectrum | None
) -> Spectrum:
    if previous is None and scatters.ndim == 2:
        previous = Spectrum(jnp.ones_like(scatters), None)
    elif previous is None and model.rotation in ("I", "V"):
        previous = spherical_like(scatters)
    elif previous is None:
        guesses, values, _, _ = jax.vmap(
            lambda guess: _descend_any(_Problem(model, counts, scatters, guess), ROUGH, False), -1
        )(model.starting_guesses(scatters))
        winner = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
        previous = jax.tree.map(lambda x: x[winner], guesses)
    assert previous is not None
    problem = _Problem(model, counts, scatters, usable_start(model, previous))
    if model._needs_one_step() is True:
        return _step_any(problem)
    return _descend_any(problem, FULL, True).spectrum


def usable_start(model: CovarianceModel, start: Spectrum) -> Spectrum:
    """Shared axes are improved by turning them, so they must start out orthogonal."""
    if model.rotation in ("I", "V"):
        return start
    return start._replace(rotations=orthogonalize(start.rotations))


def descend(
    model: CovarianceModel,
    counts: Array,
    scatters: Array,
    start: Spectrum,
    effort: Effort,
    exact: bool,
) -> Descent:
    """Repeat the model's step until the covariances rest, or only rounding moves them."""
    problem = _Problem(model, counts, scatters, start)
    return _advance(effort, exact, None, problem, _begin(problem), 0, FOREVER)


def _begin(problem: _Problem) -> Descent:
    unknown = jnp.full_like(problem.counts[0], jnp.inf)
    return Descent(problem.start, unknown, unknown, unknown > 0)


def _advance(
    effort: Effort,
    exact: bool,
    _: None,
    problem: _Problem,
    state: Descent,
    first: Any,
    last: ArrayLike,
) -> Descent:
    model, counts, scatters = problem[:3]
    tolerance = epsilon(scatters) ** effort.digits
    unfinished = jnp.logical_not(exact and model._needs_one_step())

    def step(old: Descent) -> tuple[Descent, Array]:
        new = model.conditional_step(counts, scatters, old.spectrum, 1, Manner(exact))
        value, move = deviance(new, counts, scatters), distance(old.spectrum, new).max(0)
        improving = (value < old.deviance) | (move < old.move)
        moving = unfinished & (jnp.isinf(old.deviance) | ((move > tolerance) & improving))
        return Descent(new, value, move, moving), moving

    return iterate(step, state, state.moving, jnp.minimum(last, effort.max_steps) - first)[0]


def _width(problem: _Problem, target: Target) -> int:
    k, p = problem.start.eigenvalues.shape[-2:]
    size = n_entries(p, problem.start.is_diagonal)
    return target.width(lanes_in_cache(k, size, 32), 32 * k * size * problem.scatters.itemsize)


def _batchable(single: Callable, tiled: Callable, problem: _Problem, like: Any) -> Any:
    closure = problem.model._has_traced_closure(problem.start)
    return batchable(single, tiled, (None, problem), like, Target(), closure)


def _descend_any(problem: _Problem, effort: Effort, exact: bool) -> Descent:
    """`descend` for one problem, or under `vmap`."""

    def single(_: None, problem: _Problem) -> Descent:
        return descend(*problem, effort, exact)

    def tiled(batch: Batch, target: Target) -> Descent:
        return batch.iterate(
            _width(batch.own, target),
            _begin,
            functools.partial(_advance, effort, exact),
            lambda _, state, count: state.moving & (count < effort.max_steps),
        )

    return _batchable(single, tiled, problem, _begin(problem))


def _step(_: None, problem: _Problem) -> Spectrum:
    model, counts, scatters, start = problem
    start = usable_start(model, start)
    return model.conditional_step(counts, scatters, start, 1, Manner(exact=True))


def _step_any(problem: _Problem) -> Spectrum:
    """An exact conditional step for one problem, or under `vmap`."""

    def tiled(batch: Batch, target: Target) -> Spectrum:
        return batch.map(_width(batch.own, target), _step)

    return _batchable(_step, tiled, problem, problem.start)


def _optimum_rule(inputs: tuple, solution: Spectrum, changes: tuple) -> tuple[Spectrum, Spectrum]:
    model, counts, scatters = inputs
    return solution, linearize(model, counts, scatters, solution)(*as_arrays(inputs, changes))


def step_once(
    model: CovarianceModel,
    counts: Float[Array, " k"],
    scatters: Float[Array, "k p p"],
    previous: Spectrum,
) -> Spectrum:
    """One exact conditional step, with the derivative of that one step."""
    problem = _Problem(model, counts, scatters, previous)
    if model.rotation in ("I", "V"):
        return with_derivative(_free_axes_rule, problem, _step_any(problem))
    return differentiated_as(functools.partial(_step, None), _step_any)(problem)


def _free_axes_rule(
    problem: _Problem, solution: Spectrum, change: _Problem
) -> tuple[Spectrum, Spectrum]:
    """The derivative of eigenvectors is infinite at a tie, where `linearize` is right."""
    previous, change = problem.start.eigenvalues, as_arrays(problem, change)
    growth = (change.start.eigenvalues / previous).mean(1)
    return solution, linearize(*problem[:3], solution, previous)(*change[:3], growth)
