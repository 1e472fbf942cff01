"""The ECM loop, which every fit runs."""

import enum
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._models.base import CovarianceModel, Manner
from .._numerics.batching import FOREVER
from .._numerics.lanes import choose, diagonal, divisor
from .._numerics.spectrum import Spectrum
from .convergence import NEGLIGIBLE_STEP, Window, first_window, movement, review
from .expectation import Scheme, expect
from .extrapolation import FIRST_REACH, extrapolate, next_reach
from .gaussians import unresolved
from .likelihood import TRACE
from .maximization import held_by, improve
from .rows import Rows
from .state import Components, Statistics

# Axes that start cold need about this many sweeps before one per iteration keeps up.
COLD_SWEEPS = 3
# The iterations between two reviews of a window and, in lockstep, two looks at what still moves.
STRIDE = 6


class Status(enum.IntEnum):
    """How a run ended.

    Attributes:
        CONVERGED: The parameters are within the tolerance of a fixed point.
        MAX_ITER: They were still moving after the last iteration.
        COLLAPSED: A covariance became singular, a number was not finite, an argument was out of
            its range, or a step of your own lowered its objective.
        STALLED: Rounding errors are too large to tell whether the run has converged. Use float64.
    """

    CONVERGED = 0
    MAX_ITER = 1
    COLLAPSED = 2
    STALLED = 3


class State(NamedTuple):
    source: Statistics  # what the last M-step was given
    components: Components  # what it made of them
    statistics: Statistics  # the E-step under those components
    objective: Float[Array, "..."]
    change: Float[Array, "..."]  # by the run's measure, in the last plain iteration
    n_iter: Int[Array, "..."]
    status: Int[Array, "..."]
    reach: Float[Array, "..."]  # the longest stride that the next leap may take
    window: Window | None = None  # in a run that is judged by its parameters


class Controls(NamedTuple):
    """The traced choices of a run. The first iteration only makes the start feasible."""

    max_iter: ArrayLike
    tol: ArrayLike
    first_sweeps: ArrayLike | None = COLD_SWEEPS  # None for one, as a constant
    accelerate: ArrayLike | None = None  # None also leaves the code out


class Method(NamedTuple):
    """The static choices of a run."""

    scheme: Scheme
    exact: bool  # whether the M-steps are, or only cheap and feasible
    by_parameters: bool = False  # the tolerance is for them, and not for the gain in each row
    partial: bool = False  # as in `Manner`

    def change(self, old: State, new: State) -> Array:
        if self.by_parameters:
            return movement(old.components, new.components)
        return jnp.abs(new.objective - old.objective) / new.statistics.counts.sum(0)


def begin(statistics: Statistics, previous: Spectrum, method: Method) -> State:
    nothing = jnp.zeros_like(statistics.counts[0])
    components = Components(statistics.counts, statistics.means, previous)
    return State(
        source=statistics,
        components=components,
        statistics=statistics,
        objective=nothing - jnp.inf,
        change=nothing + jnp.inf,
        n_iter=jnp.zeros_like(nothing, jnp.int32),
        status=jnp.full_like(nothing, int(Status.MAX_ITER), jnp.int32),
        reach=nothing + FIRST_REACH,
        window=first_window(components, nothing) if method.by_parameters else None,
    )


def scores(runs: Any) -> Array:
    """The objectives by which runs are ranked, with -inf for those that have collapsed."""
    return jnp.where(runs.status == Status.COLLAPSED.value, -jnp.inf, runs.objective)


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
    scheme, exact, by_parameters, partial = method
    enough = jnp.minimum(controls.tol, NEGLIGIBLE_STEP) if by_parameters else controls.tol
    manner = Manner(exact, scheme.lockstep, partial)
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
        change = jnp.where(leaping | (count == 0), old.change, method.change(old, new))
        status = jnp.where(change < enough, int(Status.CONVERGED), old.status)
        new = new._replace(change=change, status=status)

        least: Any = margin
        if rows.frame is not None:
            # An error in a light component's density reaches few rows of the objective.
            least *= jnp.clip(8 * components.weights, 1 / 32, 1)[:, None]
        sound = jnp.isfinite(objective) & ~unresolved(components, least, rows.frame)
        accepted = sound & (~leaping | (objective >= old.objective))
        refused = old._replace(status=jnp.where(leaping, old.status, int(Status.COLLAPSED)))
        state = choose(running & accepted, new, choose(running, refused, old))
        reach = next_reach(old.reach, stride, accepted)
        return count + 1, state._replace(reach=jnp.where(leaping, reach, old.reach)), old.source

    def unfinished(carry: tuple[Array, State, Statistics]) -> Array:
        return (carry[0] < last) & pending(carry[1], controls, carry[0]).any()

    @jax.named_scope("stride")
    def stride(carry: tuple[Array, State, Statistics]) -> tuple:
        window, end = carry[1].window, carry[0] + STRIDE
        carry = (carry[0], carry[1]._replace(window=None), carry[2])
        if scheme.lockstep:
            carry = lax.fori_loop(0, STRIDE, lambda _, carry: iteration(carry), carry)
        else:
            carry = lax.while_loop(lambda c: (c[0] < end) & unfinished(c), iteration, carry)
        count, state, earlier = carry
        return count, state if window is None else _reviewed(state, window, end, controls), earlier

    body = stride if scheme.lockstep or by_parameters else iteration
    state = state if held.total is None else rescaled(state, held.total)
    state = lax.while_loop(unfinished, body, (jnp.int32(first), state, state.source))[1]
    return state if held.total is None else rescaled(state, 1 / held.total)


def _reviewed(state: State, window: Window, count: Array, controls: Controls) -> State:
    """Judge the lanes that are still moving after `count` iterations."""
    net, tol = movement(window.parameters, state.components), controls.tol
    window, converged, stalled = review(window, state.components, net, state.change, count, tol)
    due = (state.status == Status.MAX_ITER.value) & jnp.less_equal(count, controls.max_iter)
    status = jnp.where(due & stalled, Status.STALLED.value, state.status)
    status = jnp.where(due & converged, Status.CONVERGED.value, status)
    return state._replace(status=status, window=window)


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
    """Leaping in the statistics leaves feasibility to the M-step that follows."""
    is_diagonal = third.scatters.ndim == third.means.ndim
    variances = third.scatters if is_diagonal else diagonal(third.scatters)
    unit = lax.rsqrt(divisor(jnp.maximum(variances, 0), jnp.inf))

    def size(change: Statistics) -> Array:
        means = jnp.square(change.means * unit).sum(1)
        if is_diagonal:
            scatters = jnp.square(change.scatters * unit * unit).sum(1)
        else:
            scatters = jnp.square(change.scatters * unit[:, None] * unit[:, :, None]).sum((1, 2))
        counts = jnp.square(change.counts) / divisor(third.counts, jnp.inf)
        return (counts + third.counts * (means + scatters / 2)).sum(0)

    leap, stride = extrapolate(first, second, third, size, reach)
    # No component may be leapt out of existence.
    counts = jnp.where(third.counts > 0, jnp.maximum(leap.counts, third.counts / 10), 0)
    if total is not None:
        counts *= jnp.minimum((0.9 * total + 0.1 * third.counts.sum(0)) / counts.sum(0), 1)
    return leap._replace(counts=counts), stride
