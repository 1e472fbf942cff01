"""Telling whether the parameters of a run are near a fixed point.

One short step does not show it: slow EM takes thousands of them, and in float32 they are as long
as the rounding errors. So a run is also judged by how far it gets over a window of iterations.
Steps that add up are a trend, whose remaining length is extrapolated. Steps that cancel are
rounding errors, and the window then stays open until it is long enough to exclude a slow trend.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._numerics.lanes import choose, epsilon
from .._numerics.spectrum import distance
from .state import Components

# All lengths are in units of a component's spread.
# A step of this length needs no window, however slow EM is.
NEGLIGIBLE_STEP = 1e-9
# A trend that is hidden in rounding errors is ignored below this length for each iteration.
_NEGLIGIBLE_TREND = 4e-6
# A mean that is rounded more coarsely than this can stick while EM would still move it far.
_COARSEST_OVERLAPPING, COARSEST_SEPARATE = 1e-5, 1e-2
_OVERLAP = 4
_LONGEST_WINDOW = 300


class Window(NamedTuple):
    """The iterations over which a lane is being watched."""

    parameters: Any  # at its start
    first: Int[Array, "..."]  # the iteration at its start
    speed: Float[Array, "..."]  # the net movement for each iteration, in the window before it
    step: Float[Array, "..."]  # the length of the last step at the previous review
    passed: Bool[Array, "..."]  # whether the lane seemed to have converged when last judged


def first_window(parameters: Any, zero: Float[Array, "..."]) -> Window:
    return Window(parameters, first=zero.astype(jnp.int32), speed=zero, step=zero, passed=zero > 0)


def default_tolerance(x: Array) -> float:
    return epsilon(x) ** 0.575


def movement(before: Components, after: Components) -> Float[Array, "..."]:
    """The largest change of a parameter, in units of its component's spread."""
    (values, rotations), shift = before.spectrum, after.means - before.means
    shift = (shift if rotations is None else (rotations * shift[:, :, None]).sum(1)) / jnp.sqrt(
        values
    )
    moves = jnp.maximum(jnp.abs(shift).max(1), distance(before.spectrum, after.spectrum))
    return (jnp.sqrt(after.weights) * moves + jnp.abs(after.weights - before.weights)).max(0)


def review(
    window: Window, parameters: Any, net: Array, step: Array, count: Array, tol: ArrayLike
) -> tuple[Window, Bool[Array, "..."], Bool[Array, "..."]]:
    """The next window, the lanes that have converged, and those that rounding hides it from.

    `net` is the movement over the window, and `step` that in the last of `count` iterations. A lane
    must pass twice in a row.
    """
    length = (count - window.first).astype(step.dtype)
    speed = net / length
    cancelling = net <= jnp.sqrt(length) * jnp.minimum(step, window.step)
    # Slow lanes run long, and get windows that are long enough to measure their rate.
    complete = ~cancelling & (16 * length >= count)
    # If each window is shorter by the same factor, they sum to net / (1 - that factor).
    arriving = (net * window.speed < tol * (window.speed - speed)) & (step < tol)
    resting = (speed < _NEGLIGIBLE_TREND) & (step < _LONGEST_WINDOW * _NEGLIGIBLE_TREND)
    passed = jnp.where(cancelling, resting, jnp.where(complete, arriving, window.passed))
    converged = (cancelling | complete) & passed & window.passed
    stalled = cancelling & ~passed & (length >= _LONGEST_WINDOW)
    fresh = window._replace(parameters=parameters, first=count + 0 * window.first, speed=speed)
    following = choose(complete, fresh, window)._replace(step=step, passed=passed)
    return following, converged & jnp.greater(tol, 0), stalled & jnp.greater(tol, 0)


def is_too_coarse(components: Components) -> Bool[Array, ""]:
    """Whether a mean is so far from the origin, for its spread, that short steps round to none.

    That matters most where a component overlaps another, which is what makes EM slow.
    """
    weights, means, spectrum = components
    squares = jnp.square(epsilon(means) / 2 * means)
    if not spectrum.is_diagonal:
        squares = (jnp.square(spectrum.rotations) * squares[:, :, None]).sum(1)
    coarseness = (squares / spectrum.eigenvalues).max(1)
    apart = jnp.square(spectrum.whitened(means - means[:, None])).sum(2)
    others = (weights > 0) & ~jnp.eye(len(weights), dtype=bool)
    overlaps = (others & (apart < _OVERLAP**2)).any(1)
    steps = jnp.sqrt(weights * coarseness)
    return ((steps > COARSEST_SEPARATE) | (overlaps & (steps > _COARSEST_OVERLAPPING))).any()
