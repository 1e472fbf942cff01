"""The ECM loop, which every fit runs."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._models.base import CovarianceModel
from .._numerics.lanes import choose, diagonal, epsilon
from .._numerics.spectrum import Spectrum
from .expectation import Scheme, expect
from .gaussians import unresolved
from .maximization import improve
from .rows import Rows
from .state import Components, Statistics

# Axes that start cold need about this many sweeps before one per iteration keeps up.
COLD_SWEEPS = 3


class Status(enum.IntEnum):
    """How a run ended."""

    CONVERGED = 0
    MAX_ITER = 1
    COLLAPSED = 2  # a covariance became singular, or a number not finite


class State(NamedTuple):
    source: Statistics  # what the last M-step was given
    components: Components  # what it made of them
    statistics: Statistics  # the E-step under those components
    objective: Float[Array, "..."]
    change: Float[Array, "..."]  # by the run's measure, in the last plain iteration
    n_iter: Int[Array, "..."]
    status: Int[Array, "..."]


class Controls(NamedTuple):
    """The traced choices of a run. The first iteration only makes the start feasible."""

    max_iter: ArrayLike
    tol: ArrayLike
    first_sweeps: ArrayLike = COLD_SWEEPS
    accelerate: ArrayLike | None = None  # None also leaves the code out


def gain_per_row(old: State, new: State) -> Array:
    return jnp.abs(new.objective - old.objective) / new.statistics.counts.sum(0)


def run(
    rows: Rows,
    model: CovarianceModel,
    statistics: Statistics,
    previous: Spectrum,
    controls: Controls,
    scheme: Scheme,
    exact: bool,
    measure: Callable[[State, State], Array] = gain_per_row,
) -> State:
    """Alternate M-steps and E-steps until `measure` falls below the tolerance in every lane."""
    nothing = jnp.zeros_like(statistics.counts[0])
    margin = 300 * epsilon(nothing) if scheme.form == "expanded" else 0
    first = State(
        source=statistics,
        components=Components(statistics.counts, statistics.means, previous),
        statistics=statistics,
        objective=nothing - jnp.inf,
        change=nothing + jnp.inf,
        n_iter=jnp.zeros(nothing.shape, jnp.int32),
        status=jnp.full(nothing.shape, int(Status.MAX_ITER), jnp.int32),
    )

    def iteration(carry: tuple[Array, State, Statistics, Array]) -> tuple:
        count, old, earlier, reach = carry
        leaping, source, stride = jnp.array(False), old.statistics, reach
        if controls.accelerate is not None:
            leaping = jnp.logical_and(controls.accelerate, count % 3 == 2)
            source, stride = lax.cond(
                leaping, _leap, lambda *a: a[2:], earlier, old.source, source, reach
            )
        sweeps = jnp.where(count == 0, controls.first_sweeps, 1)
        components = improve(model, source, old.components.spectrum, sweeps, exact)
        statistics, objective = expect(rows, components, scheme)
        new = State(source, components, statistics, objective, old.change, count + 1, old.status)
        change = jnp.where(leaping | (count == 0), old.change, measure(old, new))
        status = jnp.where(change < controls.tol, int(Status.CONVERGED), old.status)
        new = new._replace(change=change, status=status)

        sound = jnp.isfinite(objective) & ~unresolved(components, margin)
        accepted = sound & (~leaping | (objective >= old.objective))
        refused = old._replace(status=jnp.where(leaping, old.status, int(Status.COLLAPSED)))
        running = old.status == Status.MAX_ITER.value
        state = choose(running & accepted, new, choose(running, refused, old))
        adapted = jnp.where(accepted, jnp.maximum(reach, 4 * stride), jnp.maximum(stride / 2, 2))
        return count + 1, state, old.source, jnp.where(leaping, adapted, reach)

    def unfinished(carry: tuple[Array, State, Statistics, Array]) -> Array:
        return (carry[0] < controls.max_iter) & (carry[1].status == Status.MAX_ITER.value).any()

    return lax.while_loop(unfinished, iteration, (jnp.int32(0), first, statistics, nothing + 4))[1]


def _leap(
    first: Statistics, second: Statistics, third: Statistics, reach: Array
) -> tuple[Statistics, Array]:
    """SQUAREM (Varadhan and Roland, 2008) on three successive statistics, and its stride.

    Leaping in the statistics leaves feasibility to the M-step that follows.
    """
    step = jax.tree.map(jnp.subtract, second, first)
    bend = jax.tree.map(lambda a, b, c: a - 2 * b + c, first, second, third)
    variances = diagonal(third.scatters)
    unit = lax.rsqrt(jnp.where(variances > 0, variances, jnp.inf))

    def size(change: Statistics) -> Array:
        means = jnp.square(change.means * unit).sum(1)
        scatters = jnp.square(change.scatters * unit[:, None] * unit[:, :, None]).sum((1, 2))
        counts = jnp.square(change.counts) / jnp.where(third.counts > 0, third.counts, jnp.inf)
        return (counts + third.counts * (means + scatters / 2)).sum(0)

    stride = jnp.clip(jnp.nan_to_num(jnp.sqrt(size(step) / size(bend)), nan=1), 1, reach)
    leap = jax.tree.map(lambda a, r, v: a + stride * (2 * r + stride * v), first, step, bend)
    # No component may be leapt out of existence.
    counts = jnp.where(third.counts > 0, jnp.maximum(leap.counts, third.counts / 10), 0)
    return leap._replace(counts=counts), stride
