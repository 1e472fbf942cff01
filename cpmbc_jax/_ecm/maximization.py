"""The M-step."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._models.base import CovarianceModel, Manner
from .._models.maximize import maximize, step_once
from .._numerics.lanes import epsilon, one_hot_max
from .._numerics.spectrum import Spectrum
from .state import Components, Statistics

Tree = TypeVar("Tree")


def stand_in(counts: Array, tree: Tree) -> tuple[Array, Tree]:
    """Give empty components count zero and the values of the heaviest.

    As its twins they are always feasible and never make a constraint bind, which is also how k
    is padded to a compiled size.
    """
    empty = counts <= epsilon(counts) ** 2 * counts.sum(0)
    heaviest = one_hot_max(counts)

    def fill(x: Array) -> Array:
        between = tuple(range(1, 1 + x.ndim - counts.ndim))
        twin = jnp.where(jnp.expand_dims(heaviest, between), x, 0).sum(0)
        return jnp.where(jnp.expand_dims(empty, between), twin, x)

    return jnp.where(empty, 0, counts), jax.tree.map(fill, tree)


def improve(
    model: CovarianceModel,
    statistics: Statistics,
    previous: Spectrum,
    sweeps: ArrayLike,
    manner: Manner,
) -> Components:
    """A conditional M-step: shared axes get `sweeps` sweeps, not as many as they could use."""
    counts, (means, scatters, previous) = stand_in(statistics.counts, (*statistics[1:], previous))
    spectrum = model.conditional_step(counts, scatters, previous, sweeps, manner)
    return Components(counts / counts.sum(0), means, spectrum)


def best_components(
    model: CovarianceModel, statistics: Statistics, previous: Spectrum | None, conditional: bool
) -> Components:
    """The whole M-step for one problem, or one conditional step. It is differentiable."""
    counts, (means, scatters, previous) = stand_in(statistics.counts, (*statistics[1:], previous))
    if conditional:
        assert previous is not None
        spectrum = step_once(model, counts, scatters, previous)
    else:
        spectrum = maximize(model, counts, scatters, previous)
    return Components(counts / counts.sum(0), means, spectrum)
