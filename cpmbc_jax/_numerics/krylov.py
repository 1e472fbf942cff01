"""Solving linear systems that are known only by their products."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .lanes import divisor, einsum, epsilon

_DIRECTIONS = 60
_MAX_STEPS = 1500

Vector = Float[Array, " m"]


def solve_linear(matvec: Callable[[Vector], Vector], right: Vector) -> Vector:
    """The x with matvec(x) = right, for a nearly symmetric, positive map. It can be transposed.

    It is NaN if `right` has a NaN, or if the method does not converge.
    """
    return lax.custom_linear_solve(matvec, right, _conjugate_residuals, _conjugate_residuals)


def _conjugate_residuals(matvec: Callable[[Vector], Vector], right: Vector) -> Vector:
    """Generalized conjugate residuals, which equal GMRES until old directions are dropped.

    JAX's own GMRES holds three copies of `matvec`, and so takes far longer to compile.
    """
    size = divisor(jnp.abs(right).max())
    eps, length = epsilon(right), min(_DIRECTIONS, len(right))

    def step(state: tuple) -> tuple:
        count, x, residual, directions, images = state
        image = matvec(residual)
        overlaps = einsum("dm,m->d", images, image)
        direction = residual - einsum("d,dm->m", overlaps, directions)
        image -= einsum("d,dm->m", overlaps, images)
        norm = jnp.linalg.norm(image)
        # Along a flat direction there is no solution; stopping leaves it out.
        flat = ~(norm > eps**0.75 * jnp.linalg.norm(direction))
        scale = jnp.where(flat, 0, 1 / norm)
        direction, image, slot = scale * direction, scale * image, count % length
        amount = (image * residual).sum()
        return (
            jnp.where(flat, _MAX_STEPS + 1, count + 1),
            x + amount * direction,
            residual - amount * image,
            directions.at[slot].set(direction),
            images.at[slot].set(image),
        )

    def unfinished(state: tuple) -> Array:
        return (state[0] < _MAX_STEPS) & (jnp.abs(state[2]).max() > eps**0.6)

    empty = jnp.zeros((length, len(right)), right.dtype)
    first = (jnp.int32(0), jnp.zeros_like(right), right / size, empty, empty)
    count, x, residual, *_ = lax.while_loop(unfinished, step, first)
    failed = (count == _MAX_STEPS) & (jnp.abs(residual).max() > eps**0.3)
    return jnp.where(failed, jnp.nan, size * x)
