"""SQUAREM (Varadhan and Roland, 2008): a leap along the path of three successive iterates."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

Tree = TypeVar("Tree")

# The longest stride that a leap may take is its reach. A stride of 1 gives the third iterate.
FIRST_REACH = 4


def extrapolate(
    first: Tree, second: Tree, third: Tree, size: Callable[[Tree], Array], reach: Array
) -> tuple[Tree, Array]:
    """The leap and its stride. `size` is the squared length of a change."""
    step = jax.tree.map(jnp.subtract, second, first)
    bend = jax.tree.map(lambda a, b, c: a - 2 * b + c, first, second, third)
    stride = jnp.clip(jnp.nan_to_num(jnp.sqrt(size(step) / size(bend)), nan=1), 1, reach)
    leap = jax.tree.map(lambda a, r, v: a + stride * (2 * r + stride * v), first, step, bend)
    return leap, stride


def next_reach(reach: Array, stride: Array, accepted: Array) -> Array:
    """A leap is accepted if it has not lowered the objective."""
    return jnp.where(accepted, jnp.maximum(reach, 4 * stride), jnp.maximum(stride / 2, 2))
