"""The public loops for a user's own step: from one start, and the best of many."""

import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._docstrings import documented
from .._forks import check_not_forked
from .._numerics.batching import FOREVER, varying_together
from .._numerics.lanes import broadcasting
from .coordinates import as_vector
from .loop import Controls, scores
from .own_step import Run, Step, advance, begin, differentiable, traced_step
from .solve import MAX_ITER, SolveInfo, info_of, until_converged

State = TypeVar("State")

# All starts take the first number of steps. The better half go on to the next, and so on.
_ROUNDS = (12, 24, 48, FOREVER)
_FEWEST_FINALISTS = 4

_ARGUMENTS = {
    "step": "A function from a state to a pair: the next state, and the objective at the given "
    "state, which the iteration raises. It may close over traced values.",
    "max_iter": "The most steps.",
    "tol": "How near to a fixed point the state must be. A `Mixture` or `Statistics` in it is "
    "measured in units of a component's spread, and any other array by its largest entry. The "
    "default is about 1e-9 in float64 and 1e-4 in float32.",
    "accelerate": "Whether to extrapolate (SQUAREM). A leap is kept only if the step after it ends "
    "with a higher objective, so that the step may give NaN for an invalid state. It is static.",
}


@documented(_ARGUMENTS)
def fixed_point(
    step: Callable[[State], tuple[State, Array]],
    start: State,
    *,
    max_iter: ArrayLike = MAX_ITER,
    tol: ArrayLike | None = None,
    accelerate: bool = False,
) -> tuple[State, SolveInfo]:
    """Repeat an EM step of your own until it converges.

    Convergence is judged as in `solve`. The derivatives, by whatever `step` closes over, are those
    of the fixed point, so that there are none by `start`.

    Args:
        start: The first state, which is any pytree of arrays. It need not be feasible, since the
            first step may lower the objective.

    Returns:
        The last state, and a `SolveInfo` whose `log_likelihood` is the objective there. Check its
        `converged`, since nothing here can warn. If a later step lowers the objective by more than
        rounding would, or gives NaN, the status is `Status.COLLAPSED` and the state is the last
        sound one.

    Raises:
        ValueError: If `step` changes the structure of the state, or its objective is no scalar.

    Example:
        >>> X = cp.dataset("iris")[0].to_numpy()
        >>> start = cp.fit(X, 3).mixture
        >>> mixture, info = cp.fixed_point(lambda m: cp.ecm_step(X, m, cp.EigenRatio(16)), start)
        >>> bool(info.converged)
        True
    """
    start = _checked_state("start", start)
    return _solved(_from_one, traced_step(step, start), start, max_iter, tol, accelerate)


@documented(_ARGUMENTS)
def best_fixed_point(
    step: Callable[[State], tuple[State, Array]],
    starts: State,
    *,
    max_iter: ArrayLike = MAX_ITER,
    tol: ArrayLike | None = None,
    accelerate: bool = False,
) -> tuple[State, SolveInfo]:
    """Run an EM step of your own from many starts, and keep the best by its objective.

    The worse half of the starts is dropped after 12, 24 and 48 steps. The others, which are at
    least four, run until they converge.

    Args:
        starts: A state whose arrays have a first axis of starts.

    Returns:
        What `fixed_point` returns for the best start, with the derivatives of its fixed point.

    Raises:
        ValueError: If the starts have no first axis, `step` changes the structure of the state, or
            its objective is no scalar.
    """
    starts = _checked_state("starts", starts)
    if len(lengths := {a.shape[:1] for a in jax.tree.leaves(starts)}) > 1 or lengths & {(), (0,)}:
        raise ValueError(
            "every array of starts must have a first axis with an entry for each start, but their "
            f"shapes are {[a.shape for a in jax.tree.leaves(starts)]}; stack the starts, or use "
            "fixed_point for one"
        )
    one = jax.tree.map(lambda a: a[0], starts)
    return _solved(_from_many, traced_step(step, one), starts, max_iter, tol, accelerate)


def _checked_state(name: str, state: State) -> State:
    check_not_forked()
    try:
        if jax.tree.leaves(state):
            return jax.tree.map(jnp.asarray, state)
    except TypeError:
        pass
    raise ValueError(
        f"{name} must be a pytree of arrays, such as a Mixture or a tuple, and not this "
        f"{type(state).__name__}; let step close over whatever else it needs"
    )


@broadcasting
def _solved(
    search: Callable[[Step, Any, Controls], Run],
    step: Step,
    start: Any,
    max_iter: ArrayLike,
    tol: ArrayLike | None,
    accelerate: bool,
) -> tuple[Any, SolveInfo]:
    if not isinstance(accelerate, bool | np.bool_):
        raise ValueError("accelerate is static, and so must be True or False")

    @jax.jit  # one program, also outside a jit
    def solved(closure: list, start: Any, max_iter: Array, tol: Any) -> tuple[Any, SolveInfo]:
        like = jax.eval_shape(as_vector, step.state)
        controls = until_converged(max_iter, tol, like)._replace(accelerate=accelerate)
        constant, start = lax.stop_gradient((closure, start))
        run = search(step._replace(closure=constant), start, controls)
        state, objective = differentiable(step._replace(closure=closure), run)
        return state, info_of(objective, run.n_calls, run.status)

    return solved(step.closure, start, max_iter, tol)


def _from_one(step: Step, start: Any, controls: Controls) -> Run:
    return advance(step, controls, varying_together(begin(step, start, controls), step.closure))


def _from_many(step: Step, starts: Any, controls: Controls) -> Run:
    """The runs are kept in order of merit, and go through one loop a batch at a time."""
    n = len(jax.tree.leaves(starts)[0])
    width = min(max(math.ceil(n / 2 ** (len(_ROUNDS) - 1)), _FEWEST_FINALISTS), n)
    n_batches = np.array([math.ceil(n / width / 2**i) for i in range(len(_ROUNDS))], np.int32)

    def one_round(carry: tuple[Array, Run]) -> tuple[Array, Run]:
        stage, runs = jnp.minimum(carry[0], len(_ROUNDS) - 1), carry[1]
        last = jnp.minimum(jnp.array(_ROUNDS, jnp.int32)[stage], controls.max_iter)
        go_on = jax.vmap(functools.partial(advance, step, controls._replace(max_iter=last)))

        def batch(number: Array, runs: Run) -> Run:
            at = number * width
            some = go_on(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, at, width), runs))
            return jax.tree.map(
                lambda a, b: lax.dynamic_update_slice_in_dim(a, b, at, 0), runs, some
            )

        runs = lax.fori_loop(jnp.int32(0), jnp.asarray(n_batches)[stage], batch, runs)
        order = jnp.argsort(-scores(runs))
        return carry[0] + 1, jax.tree.map(lambda a: a[order], runs)

    def unfinished(carry: tuple[Array, Run]) -> Array:
        """If the finalists fail, the next best starts take their place."""
        return (carry[0] < len(_ROUNDS)) | carry[1].is_pending(controls)[0]

    first = jnp.int32(0), jax.vmap(lambda start: begin(step, start, controls))(starts)
    runs = lax.while_loop(unfinished, one_round, varying_together(first, step.closure))[1]
    return jax.tree.map(lambda a: a[0], runs)
