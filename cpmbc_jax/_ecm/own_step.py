"""A user's own step: traced once, run to its fixed point, and differentiated there.

A step gives the objective of the state that it was given. So the run keeps a `point`, whose
objective it knows, and the state `ahead` of that. The first step, like that after a leap, only
makes its state feasible, and may lower the objective.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._numerics.batching import varying_together
from .._numerics.derivatives import constant_unless, sparse_jvp, with_derivative
from .._numerics.krylov import solve_linear
from .._numerics.lanes import choose, epsilon
from .convergence import COARSEST_SEPARATE, NEGLIGIBLE_STEP, Window, first_window, review
from .coordinates import Vector, as_change, as_vector, from_vector, is_float, least_scale, units
from .extrapolation import FIRST_REACH, extrapolate, next_reach
from .loop import STRIDE, Controls, Status

# The objective may fall by the machine precision to this power, as a share of its size.
_ROUNDING = 0.6


class Step(NamedTuple):
    """`function(closure, state)`, with all the arrays that the user's step closes over."""

    function: Callable[[list, Any], tuple[Any, Array]]
    closure: list
    state: Any  # the shapes and types of a state
    objective: Any  # likewise

    def __call__(self, state: Any) -> tuple[Any, Array]:
        return self.function(self.closure, varying_together(state, self.closure))


def _cast(state: Any, like: Any) -> Any:
    return jax.tree.map(lambda a, like: jnp.asarray(a, like.dtype), state, like)


def traced_step(step: Callable[[Any], tuple[Any, Array]], start: Any) -> Step:
    """The state takes the types that the step gives it, so that a start may hold plain numbers."""
    if not callable(step):
        raise ValueError(
            f"step must come first, and be a function of the state, not a {type(step).__name__}"
        )
    state = _cast(start, start)
    for _ in range(3):
        closed, result = jax.make_jaxpr(step, return_shape=True)(state)
        _check_result(state, result)
        given, state = state, varying_together(_cast(state, result[0]), closed.consts)
        if all(
            jax.typeof(a) == jax.typeof(b) for a, b in zip(*map(jax.tree.leaves, (given, state)))
        ):
            function = functools.partial(_evaluate, closed.jaxpr, jax.tree.structure(result))
            return Step(function, list(closed.consts), *result)
    raise ValueError("step changes the types of the state in every call; cast its result")


def _evaluate(jaxpr: Any, structure: Any, closure: list, state: Any) -> tuple[Any, Array]:
    found = jax.core.eval_jaxpr(jaxpr, closure, *jax.tree.leaves(state))
    return jax.tree.unflatten(structure, map(jnp.asarray, found))


def _check_result(state: Any, result: Any) -> None:
    if type(result) not in (tuple, list) or len(result) != 2:
        raise ValueError(
            "step must return a pair, of the next state and the objective at the given one, and "
            f"not {jax.tree.structure(result)}"
        )
    following, objective = result
    found, wanted = map(jax.tree.structure, (following, state))
    if found != wanted:  # type: ignore[operator]
        raise ValueError(
            f"step must return a state with the structure of its argument, {wanted}, and not "
            f"{found}; return the next state first, and then the objective"
        )
    for (path, old), new in zip(jax.tree.leaves_with_path(state), jax.tree.leaves(following)):
        if old.shape != new.shape:
            raise ValueError(
                f"step must keep the structure of the state, and changed the shape of "
                f"state{jax.tree_util.keystr(path)} from {old.shape} to {new.shape}"
            )
    if getattr(objective, "shape", None) != () or not is_float(objective):
        raise ValueError(
            "the objective that step returns must be a scalar float, and not "
            f"{jax.tree.map(jax.typeof, objective)}; sum it over the rows"
        )


class Leap(NamedTuple):
    earlier: Vector  # the state before the point
    landing: Any  # the step from the last leap
    stride: Array
    reach: Array


class Run(NamedTuple):
    point: Any
    ahead: Any
    objective: Array  # at the point
    bar: Array  # which the objective must not fall below
    size: Array  # of the objective, for its rounding errors
    least: Array  # of the scales of the state's arrays
    n_calls: Array  # of the step
    status: Array
    window: Window
    leap: Leap | None

    def is_pending(self, controls: Controls) -> Array:
        return (self.status == Status.MAX_ITER.value) & (self.n_calls < controls.max_iter)


def begin(step: Step, start: Any, controls: Controls) -> Run:
    start = _cast(start, step.state)
    vector, lowest = as_vector(start), jnp.array(-jnp.inf, step.objective.dtype)
    zero = jnp.zeros((), vector.dtype)
    return Run(
        point=start,
        ahead=start,
        objective=lowest,
        bar=lowest,
        size=jnp.zeros_like(lowest),
        least=least_scale(vector),
        n_calls=jnp.int32(0),
        status=jnp.int32(Status.MAX_ITER.value),
        window=first_window(vector, zero),
        leap=Leap(vector, start, zero, zero + FIRST_REACH) if controls.accelerate else None,
    )


def iteration(step: Step, controls: Controls, run: Run) -> Run:
    """One call of the step. With leaps, three calls are a plain step, a leap, and its test."""
    given, count, leap = run.ahead, run.n_calls, run.leap
    leaping = testing = jnp.array(False)
    if leap is not None:
        leaping, testing = (count > 2) & (count % 3 == 0), (count > 2) & (count % 3 == 1)
        unit, before = units(run.ahead, run.least), as_vector(run.point)
        path = (leap.earlier, before, as_vector(given))
        target, stride = extrapolate(*path, lambda v: jnp.square(v * unit).sum(), leap.reach)
        given = choose(leaping, from_vector(target, given), choose(testing, leap.landing, given))
    following, objective = step(given)
    here, there, unit = as_vector(given), as_vector(following), units(following, run.least)
    change = (jnp.abs(there - here) * unit).max()
    for old, new in zip(*map(jax.tree.leaves, (given, following))):
        change = change if is_float(old) else jnp.maximum(change, (old != new).any())

    sound = jnp.isfinite(change) & (jnp.isfinite(objective) | ((count == 0) & (objective < 0)))
    accepted = sound & ~leaping & (objective >= jnp.where(testing, run.objective, run.bar))
    size = jnp.where(count == 1, jnp.abs(objective) + 1, run.size)
    slack = epsilon(objective) ** _ROUNDING * jnp.maximum(size, jnp.abs(objective))
    bar = jnp.where(accepted & (count > 0), jnp.maximum(run.bar, objective - slack), run.bar)

    net = (jnp.abs(there - run.window.parameters) * unit).max()
    window, converged, stalled = review(run.window, there, net, change, count + 1, controls.tol)
    due = (count + 1) % STRIDE == 0
    converged = due & converged | (count > 0) & (
        change < jnp.minimum(controls.tol, NEGLIGIBLE_STEP)
    )
    # A number that is rounded too coarsely can stick while the step would still move it far.
    coarse = (epsilon(there) / 2 * jnp.abs(there) * unit).max() > COARSEST_SEPARATE
    status = jnp.where(due & stalled | converged & coarse, Status.STALLED.value, run.status)
    status = jnp.where(converged & ~coarse, Status.CONVERGED.value, status)
    refused = jnp.where(leaping | testing, run.status, Status.COLLAPSED.value)
    if leap is not None:
        leap = Leap(
            earlier=jnp.where(accepted, before, leap.earlier),
            landing=following,
            stride=jnp.where(leaping, stride, leap.stride),
            reach=jnp.where(testing, next_reach(leap.reach, leap.stride, accepted), leap.reach),
        )
    point, ahead, objective = choose(accepted, (given, following, objective), run[:3])
    return Run(
        point=point,
        ahead=ahead,
        objective=objective,
        bar=bar,
        size=size,
        least=run.least,
        n_calls=count + 1,
        status=jnp.where(accepted, status, refused),
        window=choose(due, window, run.window),
        leap=leap,
    )


def advance(step: Step, controls: Controls, run: Run) -> Run:
    body = functools.partial(iteration, step, controls)
    return lax.while_loop(lambda run: run.is_pending(controls), body, run)


def differentiable(step: Step, run: Run) -> tuple[Any, Array]:
    """The point and the objective of a finished run, as functions of the step's closure."""
    sound = run.status != Status.COLLAPSED.value
    leaves, structure = jax.tree.flatten(run.point)
    floats = [a if is_float(a) else None for a in leaves]
    others = [None if is_float(a) else a for a in leaves]

    def whole(floats: list, others: list) -> Any:
        return jax.tree.unflatten(
            structure, [b if a is None else a for a, b in zip(floats, others)]
        )

    def function(closure: list, floats: list, others: list) -> tuple[Vector, Array]:
        following, objective = step.function(closure, whole(floats, others))
        return as_vector(following), objective

    def point_rule(inputs: tuple, floats: list, changes: tuple) -> tuple[list, list]:
        """Solve z = step(z), linearized, for the change of the coordinates z."""
        closure, others, least = inputs
        state = whole(floats, others)
        unit = lax.stop_gradient(units(state, least))

        def moved(scaled: Vector) -> list:
            change = jax.tree.leaves(as_change(scaled / unit, state))
            return [None if a is None else b for a, b in zip(floats, change)]

        pushed = sparse_jvp(lambda c: function(c, floats, others)[0], (closure,), changes[:1])[1]
        linear = jax.linearize(lambda floats: function(closure, floats, others)[0], floats)[1]
        return floats, moved(solve_linear(lambda v: v - unit * linear(moved(v)), unit * pushed))

    def objective_rule(inputs: tuple, value: Array, changes: tuple) -> tuple[Array, Array]:
        return value, sparse_jvp(lambda *all: function(*all)[1], inputs, changes)[1]

    closure = constant_unless(sound, step.closure)
    floats = with_derivative(point_rule, (closure, others, run.least), floats)
    objective = with_derivative(objective_rule, (closure, floats, others), run.objective)
    return constant_unless(sound, (whole(floats, others), objective))
