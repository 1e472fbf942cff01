"""Eigenvectors of positive semi-definite matrices, for one problem or across lanes."""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .elementary import inverse_root
from .lanes import diagonal, divisor, epsilon, identity_like, matmul, over_lanes
from .platforms import on_accelerator
from .rotations import departure_from_orthogonal

# LAPACK takes the matrices one by one. Many small ones are quicker all at once.
_MOST_COLUMNS, _FEWEST_MATRICES = 16, 32
# The sweeps converge quadratically. Any that reach this number only turn rounding errors.
_MOST_SWEEPS = 20

Matrices = Float[Array, "k p p ..."]


def eigenvectors(scatters: Matrices, near: Matrices | None = None) -> Matrices:
    """Eigenvectors as columns, by decreasing eigenvalue, with signs that no routine decides.

    Orthogonal matrices `near` them can only make it quicker.
    """
    k, p, _, *lanes = scatters.shape
    many_small = lanes and k * math.prod(lanes) >= _FEWEST_MATRICES and 1 < p <= _MOST_COLUMNS
    together = many_small and not on_accelerator()
    vectors = _by_jacobi(scatters, near) if together else _by_library(scatters)
    # No axis that symmetry favours is at right angles to this direction.
    direction = over_lanes(np.exp(-np.arange(p) / p).astype(vectors.dtype), vectors.ndim - 2)
    return jnp.where((direction * vectors).sum(1, keepdims=True) < 0, -vectors, vectors)


def _by_library(scatters: Matrices) -> Matrices:
    _, vectors = jnp.linalg.eigh(
        jnp.moveaxis(scatters, (1, 2), (-2, -1)), symmetrize_input=not on_accelerator()
    )
    return jnp.moveaxis(vectors[..., ::-1], (-2, -1), (1, 2))


def _by_jacobi(scatters: Matrices, near: Matrices | None) -> Matrices:
    """Hestenes' one-sided method: the columns of S, turned until orthogonal, are λ times v."""
    k, p, _, *lanes = scatters.shape
    size = jnp.abs(diagonal(scatters)).sum(1)[:, None, None]
    # The shift leaves the eigenvectors alone, and keeps a singular matrix's columns from zero.
    # On this scale the fourth powers of the columns neither overflow nor vanish.
    shifted = scatters / divisor(size) / epsilon(size) + identity_like(scatters)
    if near is not None:
        usable = departure_from_orthogonal(near)[:, None, None] < 16 * p * epsilon(near)
        shifted = jnp.where(usable, matmul(shifted, near), shifted)
    flat = jnp.moveaxis(shifted, 0, 2).reshape(p, p, -1)
    flat = _orthogonalize(jnp.pad(flat, [(0, 0), (0, p % 2), (0, 0)]))
    columns = jnp.moveaxis(flat[:, :p].reshape(p, p, k, *lanes), 2, 0)

    squares = jnp.square(columns).sum(1)
    place = over_lanes(jnp.arange(p, dtype=squares.dtype), len(lanes))
    this, other = squares[:, None], squares[:, :, None]
    ahead = (other > this) | ((other == this) & (place[:, None] < place))
    moves = ahead.sum(1, dtype=squares.dtype)[:, :, None] == place
    return matmul(columns, jnp.where(moves, lax.rsqrt(squares)[:, :, None], 0))


def _orthogonalize(columns: Float[Array, "p even m"]) -> Array:
    """Sweeps of plane rotations in which the pairs meet as in a round-robin tournament."""
    p, n_columns, _ = columns.shape
    half, tolerance = n_columns // 2, p * epsilon(columns) ** 2

    def dot(a: Array, b: Array) -> Array:
        return sum((a[i] * b[i] for i in range(1, p)), a[0] * b[0])

    def play(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, b, turned = state
        first, second, cross = dot(a, a), dot(b, b), dot(a, b)
        gap = (first - second) / 2
        slope = jnp.where(cross * cross > tolerance * first * second, cross, 0)
        far = gap + jnp.copysign(jnp.sqrt(gap * gap + cross * cross), gap)
        slope /= divisor(far)
        cos = inverse_root(1 + slope * slope)
        a, b = cos * (a + slope * b), cos * (b - slope * a)
        if half > 1:
            a, b = (
                jnp.concatenate([a[:, :1], b[:, :1], a[:, 1:-1]], 1),
                jnp.concatenate([b[:, 1:], a[:, -1:]], 1),
            )
        return a, b, turned | (jnp.abs(slope) > 0)

    def sweep(state: tuple) -> tuple:
        count, a, b, turned = state
        return count + 1, *lax.fori_loop(0, n_columns - 1, play, (a, b, jnp.zeros_like(turned)))

    a, b = columns[:, :half], columns[:, half:]
    _, a, b, _ = lax.while_loop(
        lambda state: (state[0] < _MOST_SWEEPS) & state[3].any(),
        sweep,
        (jnp.int32(0), a, b, jnp.ones_like(a[0], bool)),
    )
    return jnp.concatenate([a, b], 1)
