"""The ECM loop, which every fit runs."""

import enum
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._models.base import CovarianceModel, Manner
from .._numerics.batching import FOREVER
from .._numerics.lanes import choose, diagonal
from .._numerics.spectrum import Spectrum, distance
from .expectation import Scheme, expect
from .extras import TRACE
from .gaussians import unresolved
from .maximization import held_by, improve
from .rows import Rows
from .state import Components, Statistics

# Axes that start cold need about this many sweeps before one per iteration keeps up.
COLD_SWEEPS = 3
# In lockstep, the iterations between two looks at whether any lane still moves.
STRIDE = 6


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
    reach: Float[Array, "..."]  # the longest stride that the next leap may take


class Controls(NamedTuple):
    """The traced choices of a run. The first iteration only makes the start feasible."""

    max_iter: ArrayLike
    tol: ArrayLike
    first_sweeps: ArrayLike | None = COLD_SWEEPS  # None for one, as a constant
    accelerate: ArrayLike | None = None  # None also leaves the code out


def gain_per_row(old: State, new: State) -> Array:
    return jnp.abs(new.objective - old.objective) / new.statistics.counts.sum(0)


def movement(old: State, new: State) -> Array:
    """The largest change of a parameter, in units of its component's spread."""
    before, after = old.components, new.components
    values, rotations = before.spectrum
    shift = (rotations * (after.means - before.means)[:, :, None]).sum(1) / jnp.sqrt(values)
    moves = jnp.maximum(jnp.abs(shift).max(1), distance(before.spectrum, after.spectrum))
    move = (jnp.sqrt(after.weights) * moves + jnp.abs(after.weights - before.weights)).max(0)
    # Ill-conditioned data have a floor of rounding noise, at which neither measure improves.
    stalled = (new.objective <= old.objective) & (move >= old.change)
    return jnp.where(stalled, 0, move)


class Method(NamedTuple):
    """The static choices of a run."""

    scheme: Scheme
    exact: bool  # whether the M-steps are, or only cheap and feasible
    measure: Callable[[State, State], Array] = gain_per_row


def begin(statistics: Statistics, previous: Spectrum) -> State:
    nothing = jnp.zeros_like(statistics.counts[0])
    return State(
        source=statistics,
        components=Components(statistics.counts, statistics.means, previous),
        statistics=statistics,
        objective=nothing - jnp.inf,
        change=nothing + jnp.inf,
        n_iter=jnp.zeros_like(nothing, jnp.int32),
        status=jnp.full_like(nothing, int(Status.MAX_ITER), jnp.int32),
        reach=nothing + 4,
    )


def pending(state: State, controls: Controls, count: ArrayLike) -> Array:
    """The lanes that will take iteration number `count`."""
    return (state.status == Status.MAX_ITER.value) & jnp.less(count, controls.max_iter)


def run(
    rows: Rows,
    model: CovarianceModel,
    state: State,
    controls: Controls,
    method: Method,
    first: ArrayLike = 0,
    last: ArrayLike = FOREVER,
) -> State:
    """Alternate M-steps and E-steps until the measure falls below the tolerance in every lane.

    A run may pause before iteration `last`, a multiple of `STRIDE`, and go on from it as `first`.
    """
    scheme, exact, measure = method
    manner = Manner(exact, scheme.lockstep)
    margin = scheme.margin(state.objective) if scheme.form == "expanded" else 0
    held = held_by(rows, state.statistics.counts.shape, scheme.axis_name)

    def iteration(carry: tuple[Array, State, Statistics]) -> tuple:
        count, old, earlier = carry
        running = pending(old, controls, count)
        leaping, source, stride = jnp.array(False), old.statistics, old.reach
        if controls.accelerate is not None:
            leaping = jnp.any(controls.accelerate) & (count % 3 == 2)
            leap = functools.partial(_leap, earlier, old.source, source, old.reach, held.total)
            if scheme.lockstep:
                source, stride = choose(leaping, leap(), (source, stride))
            else:
                source, stride = lax.cond(leaping, leap, lambda: (old.statistics, old.reach))
        sweeps: Any = 1
        if controls.first_sweeps is not None:
            sweeps = jnp.where(count == 0, jnp.max(controls.first_sweeps), 1).astype(jnp.int32)
        components = improve(model, source, old.components.spectrum, sweeps, manner, held)
        statistics, objective = expect(rows, components, scheme, running)
        new = State(
            source, components, statistics, objective, old.change, count + 1, old.status, old.reach
        )
        change = jnp.where(leaping | (count == 0), old.change, measure(old, new))
        status = jnp.where(change < controls.tol, int(Status.CONVERGED), old.status)
        new = new._replace(change=change, status=status)

        sound = jnp.isfinite(objective) & ~unresolved(components, margin, rows.frame)
        accepted = sound & (~leaping | (objective >= old.objective))
        refused = old._replace(status=jnp.where(leaping, old.status, int(Status.COLLAPSED)))
        state = choose(running & accepted, new, choose(running, refused, old))
        reach = jnp.where(accepted, jnp.maximum(old.reach, 4 * stride), jnp.maximum(stride / 2, 2))
        return count + 1, state._replace(reach=jnp.where(leaping, reach, old.reach)), old.source

    def unfinished(carry: tuple[Array, State, Statistics]) -> Array:
        return (carry[0] < last) & pending(carry[1], controls, carry[0]).any()

    @jax.named_scope("stride")
    def several(carry: tuple[Array, State, Statistics]) -> tuple:
        return lax.fori_loop(0, STRIDE, lambda _, carry: iteration(carry), carry)

    body = several if scheme.lockstep else iteration
    state = state if held.total is None else rescaled(state, held.total)
    state = lax.while_loop(unfinished, body, (jnp.int32(first), state, state.source))[1]
    return state if held.total is None else rescaled(state, 1 / held.total)


def rescaled(state: State, factor: Array) -> State:
    """Between counts of rows and shares of them. No count is lost to underflow."""

    def scaled(statistics: Statistics) -> Statistics:
        counts = statistics.counts
        return statistics._replace(
            counts=jnp.where(counts > 0, jnp.maximum(counts * factor, TRACE), 0)
        )

    return state._replace(source=scaled(state.source), statistics=scaled(state.statistics))


def _leap(
    first: Statistics, second: Statistics, third: Statistics, reach: Array, total: Array | None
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
    if total is not None:
        counts *= jnp.minimum((0.9 * total + 0.1 * third.counts.sum(0)) / counts.sum(0), 1)
    return leap._replace(counts=counts), stride
