"""The covariance M-step carried to its end, with its derivative."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.lanes import epsilon, iterate
from .._numerics.spectrum import Spectrum, deviance, distance, spherical_like
from .base import CovarianceModel
from .derivative import linearize


class Effort(NamedTuple):
    """When `descend` stops."""

    max_steps: Any
    digits: Any  # the share of the precision's digits that must have come to rest


ROUGH, FINE, FULL = Effort(60, 0.25), Effort(2000, 0.5), Effort(2000, 0.7)


def maximize(
    model: CovarianceModel,
    counts: Float[Array, " k"],
    scatters: Float[Array, "k p p"],
    previous: Spectrum | None,
) -> Spectrum:
    """The best covariances. Shared axes have local optima: without `previous`, many are tried."""
    solution = _best(*lax.stop_gradient((model, counts, scatters, previous)))
    return _differentiable(model, counts, scatters, solution)


def _best(
    model: CovarianceModel, counts: Array, scatters: Array, previous: Spectrum | None
) -> Spectrum:
    if previous is None and model.rotation in ("I", "V"):
        previous = spherical_like(scatters)
    elif previous is None:
        guesses = model.starting_guesses(scatters)
        n_guesses = guesses.eigenvalues.shape[-1]
        problem = jax.tree.map(
            lambda x: jnp.repeat(x[..., None], n_guesses, -1), (model, counts, scatters)
        )
        guesses, values, _ = descend(problem[0], problem[1], problem[2], guesses, ROUGH, False)
        winner = jnp.argmin(jnp.where(jnp.isnan(values), jnp.inf, values))
        previous = jax.tree.map(lambda x: x[..., winner], guesses)
    return descend(model, counts, scatters, previous, FULL, exact=True)[0]


def descend(
    model: CovarianceModel,
    counts: Array,
    scatters: Array,
    start: Spectrum,
    effort: Effort,
    exact: bool,
) -> tuple[Spectrum, Array, Array]:
    """Repeat the model's step until the covariances rest, or only rounding moves them.

    Returns them with their deviance, and whether they came to rest in time.
    """
    tolerance = epsilon(scatters) ** effort.digits

    def step(state: tuple[Spectrum, Array, Array]) -> tuple[tuple[Spectrum, Array, Array], Array]:
        old, old_value, old_move = state
        new = model.conditional_step(counts, scatters, old, 1, exact)
        value, move = deviance(new, counts, scatters), distance(old, new).max(0)
        improving = (value < old_value) | (move < old_move)
        return (new, value, move), jnp.isinf(old_value) | ((move > tolerance) & improving)

    unknown = jnp.full_like(counts[0], jnp.inf)
    (spectrum, value, _), moving = iterate(
        step, (start, unknown, unknown), unknown > 0, effort.max_steps
    )
    return spectrum, value, ~moving


@jax.custom_jvp
def _differentiable(
    model: CovarianceModel, counts: Array, scatters: Array, solution: Spectrum
) -> Spectrum:
    return solution


@_differentiable.defjvp
def _differentiable_jvp(primals: tuple, tangents: tuple) -> tuple[Spectrum, Spectrum]:
    return _differentiable(*primals), linearize(*primals)(*tangents[:3])
