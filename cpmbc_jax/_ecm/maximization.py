"""The M-step."""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._models.base import CovarianceModel, Manner
from .._models.maximize import maximize, step_once
from .._numerics.lanes import divisor, epsilon, one_hot_max, over_lanes
from .._numerics.moments import outer
from .._numerics.spectrum import Spectrum
from .rows import Rows, sum_tiles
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


class Held(NamedTuple):
    """What an M-step takes as given, with the lanes last. The fields that are None cost nothing."""

    total: Any = None  # the weight of the rows; what the counts lack of it is the noise's
    means: Any = None  # this and the others are those of `Likelihood`
    weights: Any = None
    equal: Any = None


class Ready(NamedTuple):
    """All of the M-step but the covariances, and what those are fitted to."""

    counts: Array
    weights: Array
    means: Array
    scatters: Array


def ready(statistics: Statistics, previous: Tree, held: Held) -> tuple[Ready, Tree]:
    _, means, scatters = statistics
    if held.means is not None:
        free = jnp.isnan(held.means).any(1, keepdims=True)
        offsets = jnp.where(free, 0, means - held.means)
        scatters += outer(offsets, scatters, 1)
    counts, (means, scatters, previous) = stand_in(statistics.counts, (means, scatters, previous))
    if held.means is not None:
        means = jnp.where(free, means, held.means)
    return Ready(counts, _weights(counts, statistics.counts > 0, held), means, scatters), previous


def _weights(counts: Array, used: Array, held: Held) -> Array:
    noise: Any = 0
    if held.total is not None:
        noise = jnp.maximum(held.total - counts.sum(0), 4 * epsilon(counts) * held.total)
    if held.equal is not None:
        shares = used / used.sum(0, dtype=counts.dtype)
        return shares * (counts.sum(0) / (counts.sum(0) + noise))
    if held.weights is None:
        return counts / (counts.sum(0) + noise)
    free = jnp.isnan(held.weights)
    given = jnp.where(free, 0, held.weights)
    own = jnp.where(free, counts + epsilon(counts) ** 2 * counts.sum(0), 0)
    rest = own.sum(0) + noise
    return given + own * (1 - given.sum(0)) / divisor(rest)


def improve(
    model: CovarianceModel,
    statistics: Statistics,
    previous: Spectrum,
    sweeps: ArrayLike,
    manner: Manner,
    held: Held,
) -> Components:
    """A conditional M-step: shared axes get `sweeps` sweeps, not as many as they could use."""
    (counts, weights, means, scatters), previous = ready(statistics, previous, held)
    spectrum = model.conditional_step(counts, scatters, previous, sweeps, manner)
    return Components(weights, means, spectrum)


def best_components(
    model: CovarianceModel,
    statistics: Statistics,
    previous: Spectrum | None,
    conditional: bool,
    held: Held,
) -> Components:
    """The whole M-step for one problem, or one conditional step. It is differentiable."""
    (counts, weights, means, scatters), previous = ready(statistics, previous, held)
    if conditional:
        assert previous is not None
        spectrum = step_once(model, counts, scatters, previous)
    else:
        spectrum = maximize(model, counts, scatters, previous)
    return Components(weights, means, spectrum)


def held_by(rows: Rows, shape: tuple[int, ...], axis_name: str | None = None) -> Held:
    """For counts of this shape, whose components may be padded."""
    (k, *lanes), likelihood, in_units = shape, rows.likelihood, rows.tiles.X.ndim == 4

    def for_lanes(a: Array, n_axes: int) -> Array:
        core = a.shape[a.ndim - n_axes :]
        if in_units:
            a = a.reshape(len(a), -1, *core)
            a = jnp.broadcast_to(a, (len(a), lanes[0] // len(a), *core)).reshape(-1, *core)
        return jnp.moveaxis(a, 0, -1) if a.ndim > n_axes else over_lanes(a, len(lanes))

    def padded(a: Array | None, n_axes: int, value: float) -> Array | None:
        if a is None:
            return None
        a = for_lanes(a, n_axes)
        return jnp.pad(a, [(0, k - len(a))] + [(0, 0)] * (a.ndim - 1), constant_values=value)

    def kept(own: Rows) -> Array:
        own = own._replace(n_tiles=rows.n_tiles)
        total = sum_tiles(own, lambda i: own.tiles.weights[i].sum(-1), axis_name)
        return total if own.likelihood.trim is None else total * (1 - own.likelihood.trim)

    total = None
    if likelihood.noise is not None:
        total = for_lanes((jax.vmap(kept) if in_units else kept)(rows._replace(n_tiles=None)), 0)
    means, weights = padded(likelihood.means, 2, jnp.nan), padded(likelihood.weights, 1, 0)
    return Held(total=total, means=means, weights=weights, equal=likelihood.equal)
