"""Small linear algebra and loops over problems that are batched along their *last* axes.

Device code keeps the components on axis 0 and the columns on axis 1. Any further axes ("...",
the lanes) hold independent problems, so that arithmetic on tiny matrices runs over contiguous
memory and a per-lane scalar broadcasts by itself. With no such axes the code solves one problem.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .platforms import on_accelerator

State = TypeVar("State")
Function = TypeVar("Function", bound=Callable[..., Any])

# GPUs and TPUs would otherwise round the factors to TF32 or bfloat16.
einsum = functools.partial(jnp.einsum, precision=lax.Precision.HIGHEST)

_LARGEST_UNROLLED = 10
_MOST_UNROLLED_STEPS = 16
_MOST_COMPARED = 1 << 18


def broadcasting(function: Function) -> Function:
    """Use JAX's standard promotion of ranks and types, whatever the user's own setting.

    Lanes broadcast across ranks by design, and masks and counts multiply floats. This goes on each
    function that JAX traces by itself: those that users call, and every rule.
    """

    @functools.wraps(function)
    def allowed(*arguments: Any, **options: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return allowed  # type: ignore[return-value]


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arrays is JAX's, and otherwise `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def product(a: Any, b: Any) -> Any:
    """The matrix product over the last two axes, for NumPy or JAX."""
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def squared_lengths(a: Any, b: Any) -> Any:
    """Those of the columns of `product(a, b)`. An accelerator then stores no small product."""
    xp, p = namespace(a, b), a.shape[-1]
    if xp is np or p > _LARGEST_UNROLLED or not on_accelerator():
        return xp.square(product(a, b)).sum(-2)
    terms = (a[..., i, None] * b[..., None, i, :] for i in range(p))
    return jnp.square(functools.reduce(operator.add, terms)).sum(-2)


def inverse_of_lower(lower: Any) -> Any:
    """Invert lower triangular matrices on the last two axes, for NumPy or JAX."""
    if namespace(lower) is np:
        return np.linalg.inv(lower)
    identities = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return lax.linalg.triangular_solve(lower, identities, left_side=True, lower=True)


def search_sorted(ordered: Any, values: Any, side: str = "left") -> Any:
    """`searchsorted` for NumPy or JAX. Where it is cheap to compare all, no loop is compiled."""
    if namespace(ordered, values) is np:
        return np.searchsorted(ordered, values, side)  # type: ignore[call-overload]
    few = ordered.size * values.size <= _MOST_COMPARED
    return jnp.searchsorted(ordered, values, side, method="compare_all" if few else "scan")


def floating_alike(**arrays: Any) -> list[Any]:
    """The arguments as arrays of one library, in float32 or else float64.

    Integers and plain numbers take the type of the others.
    """
    xp, found = namespace(*jax.tree.leaves(arrays)), []
    for name, given in arrays.items():
        try:
            found.append(xp.asarray(given.to_numpy() if hasattr(given, "to_numpy") else given))
            if found[-1].dtype.kind not in "biufV":  # bfloat16 is of the last kind
                raise TypeError
        except (TypeError, ValueError):
            raise ValueError(
                f"{name} must be an array of numbers, not this {type(given).__name__}; check the "
                "order of the arguments"
            ) from None
    sizes = [a.itemsize for a in found if a.ndim and jnp.issubdtype(a.dtype, jnp.floating)]
    return [a.astype(np.float32 if max(sizes, default=8) < 8 else float) for a in found]


def floating_type(dtype: Any) -> Any:
    """float32 or float64. Shorter floats have too few digits for a covariance."""
    if not jnp.issubdtype(dtype, jnp.floating):
        return float
    return dtype if dtype.itemsize >= 4 else jnp.float32


def floating(x: ArrayLike) -> Array:
    x = jnp.asarray(x)
    return x if (dtype := floating_type(x.dtype)) is x.dtype else x.astype(dtype)


def epsilon(x: Array) -> float:
    """The machine precision of `x`."""
    return float(jnp.finfo(x.dtype).eps)


def has_many_lanes(x: Array, n_axes: int) -> bool:
    """Whether code that is written for a CPU's vector units would repay its compilation."""
    return math.prod(x.shape[n_axes:]) >= 16 and not on_accelerator()


def divisor(x: Any, otherwise: float = 1) -> Any:
    """`x` where its reciprocal is finite, for NumPy or JAX.

    A CPU's kernels round subnormal numbers to zero. Those of a GPU keep them, and so does NumPy.
    """
    xp = namespace(x)
    return xp.where(xp.abs(x) < xp.finfo(x.dtype).tiny, otherwise, x)


def over_lanes(x: ArrayLike, lanes: int) -> Array:
    """Append unit axes, so that a constant broadcasts over that many lane axes."""
    return jnp.reshape(x, jnp.shape(x) + (1,) * lanes)


def lanes_last(batch: State) -> State:
    """Turn the first axis of every array into lanes."""
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), batch)


def lanes_first(batch: State) -> State:
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), batch)


def matmul(a: Float[Array, "k p q ..."], b: Float[Array, "k q r ..."]) -> Float[Array, "k p r ..."]:
    """The matrix product for each component."""
    if a.ndim == 3 or a.shape[2] > _LARGEST_UNROLLED:
        return einsum("kab...,kbc...->kac...", a, b)
    if on_accelerator():  # one kernel, where each term would get its own
        return (a[:, :, :, None] * b[:, None]).sum(2)
    return functools.reduce(
        operator.add, (a[:, :, i, None] * b[:, None, i] for i in range(a.shape[2]))
    )


def transpose(a: Float[Array, "k p q ..."]) -> Float[Array, "k q p ..."]:
    return jnp.swapaxes(a, 1, 2)


def diagonal(a: Float[Array, "k p p ..."]) -> Float[Array, "k p ..."]:
    k, p, _, *lanes = a.shape
    return lax.slice_in_dim(a.reshape(k, p * p, *lanes), 0, p * p, p + 1, axis=1)


def identity_like(a: Float[Array, "k p p ..."]) -> Float[Array, "k p p ..."]:
    return jnp.broadcast_to(over_lanes(jnp.eye(a.shape[1], dtype=a.dtype), a.ndim - 3), a.shape)


def invert(matrix: Float[Array, "p p ..."]) -> Float[Array, "p p ..."]:
    """Invert positive definite matrices by the sweep operator, which needs no pivoting."""
    index = over_lanes(jnp.arange(len(matrix)), matrix.ndim - 2)

    def pivot(i: ArrayLike, a: Array) -> tuple[Array, Array, Array, Array]:
        row = jnp.where(index == i, -1, a[i])
        return a, jnp.where(index == i, 0, jnp.ones_like(row)), row, row / a[i, i]

    # Carrying the pivot row keeps its indexing out of the update, which then vectorizes.
    def sweep(i: Array, state: tuple[Array, Array, Array, Array]) -> tuple:
        a, others, row, scaled = state
        return pivot(i + 1, a * others * others[:, None] - row[:, None] * scaled)

    return -lax.fori_loop(0, len(matrix), sweep, pivot(0, matrix))[0]


def largest(x: Float[Array, "k p ..."]) -> Float[Array, "..."]:
    """The maximum in each lane, of an array that is costly to compute."""
    return _over_components(jnp.maximum, x).max(0)


def total(x: Float[Array, "k p ..."]) -> Float[Array, "..."]:
    """The sum in each lane, likewise."""
    return _over_components(jnp.add, x).sum(0)


def _over_components(operation: Any, x: Array) -> Array:
    """A CPU computes the input of a reduction one number at a time, and that of a loop in bulk."""
    if not has_many_lanes(x, 2):
        return operation.reduce(x)
    return lax.fori_loop(1, len(x), lambda j, found: operation(found, x[j]), x[0])


def one_hot_max(x: Float[Array, "m ..."]) -> Bool[Array, "m ..."]:
    """Mark the first largest entry along axis 0. On a CPU this is quicker than `argmax`."""
    index = lax.broadcasted_iota(x.dtype, x.shape, 0)
    return index == jnp.where(x == x.max(0), index, len(x)).min(0)


def choose(mask: Bool[Array, "..."], new: State, old: State) -> State:
    """Take `new` in the lanes of `mask`, and `old` in the others."""
    return jax.tree.map(lambda a, b: jnp.where(mask, a, b), new, old)


def repeat(count: Any, step: Callable[[State], State], state: State) -> State:
    """`step`, so many times. An accelerator's loop launches kernels to count and to copy."""
    unroll = on_accelerator() and isinstance(count, int) and count <= _MOST_UNROLLED_STEPS
    return lax.fori_loop(0, count, lambda _, state: step(state), state, unroll=unroll or None)


def iterate(
    step: Callable[[State], tuple[State, Array]],
    state: State,
    active: Bool[Array, "..."],
    max_steps: ArrayLike,
) -> tuple[State, Bool[Array, "..."]]:
    """Repeat `step`, which also says which lanes go on. Returns the lanes still unfinished.

    A finished lane is frozen, so that its result does not depend on its neighbours.
    """

    def body(carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        count, old, active = carry
        new, going = step(old)
        return count + 1, choose(active, new, old), active & going

    _, state, active = lax.while_loop(
        lambda carry: (carry[0] < max_steps) & carry[2].any(), body, (jnp.int32(0), state, active)
    )
    return state, active
