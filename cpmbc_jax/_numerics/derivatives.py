"""Giving a value a derivative rule, and helpers for such rules.

`jax.custom_jvp` will not do. Reverse mode drops its rules from the body of a `scan`, and a second
derivative through a user's loop would then be wrong without an error. A primitive keeps its rule.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree import unflatten
from jaxtyping import Array, ArrayLike

from .lanes import broadcasting, namespace

Tree = TypeVar("Tree")
# From the inputs, the value and the changes of the inputs, to the value and its change.
Rule = Callable[[Any, Any, Any], tuple[Any, Any]]

# The change of an input that JAX knows to be constant.
CONSTANT = object()


def with_derivative(rule: Rule, inputs: Any, value: Tree) -> Tree:
    """`value`, as a function of `inputs` that `rule` differentiates.

    The rule is given the value with this same derivative. JAX can therefore differentiate the rule
    in turn, and so gets the derivatives of every order. It must not close over traced arrays.
    """
    (leaves, structure), (values, form) = map(jax.tree.flatten, (inputs, lax.stop_gradient(value)))

    @broadcasting
    def flat_rule(leaves: list, values: list, changes: list) -> tuple[list, list]:
        marked = unflatten(
            structure, [CONSTANT if change is None else change for change in changes]
        )
        value, change = rule(unflatten(structure, leaves), unflatten(form, values), marked)
        return jax.tree.leaves(value), jax.tree.leaves(change)

    arrays = map(jnp.asarray, (*leaves, *values))
    return unflatten(form, _identity.bind(*arrays, rule=flat_rule, n_inputs=len(leaves)))


def _values(*arrays: Any, rule: Rule, n_inputs: int) -> Sequence[Any]:
    return list(arrays[n_inputs:])


def _jvp(arrays: Sequence[Any], tangents: Sequence[Any], *, rule: Rule, n_inputs: int) -> tuple:
    changes = [None if isinstance(t, ad.Zero) else t for t in tangents[:n_inputs]]
    values = _identity.bind(*arrays, rule=rule, n_inputs=n_inputs)
    return rule(list(arrays[:n_inputs]), values, changes)


def _batched(arrays: Sequence[Any], axes: Sequence[Any], *, rule: Rule, n_inputs: int) -> tuple:
    size = next(a.shape[axis] for a, axis in zip(arrays, axes) if axis is not None)
    values = [
        jnp.broadcast_to(a, (size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(arrays[n_inputs:], axes[n_inputs:])
    ]
    mapped = jax.vmap(rule, (list(axes[:n_inputs]), 0, list(axes[:n_inputs])))
    found = _identity.bind(*arrays[:n_inputs], *values, rule=mapped, n_inputs=n_inputs)
    return found, [0] * len(found)


_identity = Primitive("with_derivative")
_identity.multiple_results = True
_identity.def_impl(_values)
_identity.def_abstract_eval(_values)
mlir.register_lowering(_identity, lambda _, *arrays, **rest: _values(*arrays, **rest))
ad.primitive_jvps[_identity] = _jvp
batching.primitive_batchers[_identity] = _batched


def is_zero(changes: Any) -> bool:
    """Whether JAX knows, while it traces, that none of these values changes."""
    return all(change is CONSTANT for change in jax.tree.leaves(changes))


def as_arrays(inputs: Tree, changes: Tree) -> Tree:
    """The changes, with arrays of zeros for the inputs that are constant."""
    return jax.tree.map(lambda a, t: zero_from_primal(a) if t is CONSTANT else t, inputs, changes)


def sparse_jvp(
    function: Callable[..., Any], inputs: Sequence, changes: Sequence
) -> tuple[Any, Any]:
    """`jax.jvp`, which spends nothing on the inputs that are constant."""
    leaves, structure = jax.tree.flatten(inputs)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(changes)) if t is not CONSTANT}

    def of_moving(some: dict[int, Array]) -> Any:
        return function(*unflatten(structure, [some.get(i, a) for i, a in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


def differentiated_as(plain: Callable[..., Any], quick: Callable[..., Any]) -> Callable[..., Any]:
    """`quick`, with the derivatives of `plain`, which computes the same."""

    def rule(inputs: tuple, _: Any, changes: tuple) -> tuple[Any, Any]:
        return sparse_jvp(plain, inputs, changes)

    return lambda *inputs: with_derivative(rule, inputs, quick(*lax.stop_gradient(inputs)))


def constant_unless(sound: ArrayLike, tree: Tree) -> Tree:
    """The same values, through which no derivative passes unless `sound` holds.

    Reverse mode sums the derivatives by a shared input over the lanes of a `vmap`. Multiplying a
    failed lane by zero would leave its NaN in that sum, and this selects it away first.
    """

    def one(a: Array) -> Array:
        is_float = jnp.issubdtype(jnp.result_type(a), jnp.floating)
        return jnp.where(sound, a, lax.stop_gradient(a)) if is_float else a

    return jax.tree.map(one, tree)


def constant_unless_finite(judged: Any, tree: Tree) -> Tree:
    """`constant_unless` all of `judged` is finite. NumPy's arrays stay what they are."""
    is_jax = namespace(*jax.tree.leaves(tree)) is jnp
    return constant_unless(all_finite(judged), tree) if is_jax else tree


def all_finite(tree: Any) -> Array:
    return jnp.stack([jnp.isfinite(a).all() for a in jax.tree.leaves(tree)]).all()


def one_with_nan_derivative(singular: Array, x: Array) -> Array:
    """The number 1. Its derivative by the scalar `x` is NaN if `singular` holds, and otherwise 0.

    As a factor in a derivative rule, it marks the points at which the rule is right but the rule's
    own derivative is not.
    """

    def rule(inputs: tuple, one: Array, changes: tuple) -> tuple[Array, Array]:
        return one, inputs[0] * as_arrays(inputs, changes)[1]

    slope = jnp.where(singular, jnp.nan, jnp.zeros_like(x))
    return with_derivative(rule, (slope, x), jnp.ones_like(x))
