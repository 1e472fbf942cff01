"""Choosing orthogonal axes: sweeps of plane rotations from given axes."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .derivatives import with_derivative
from .elementary import inverse_root
from .lanes import (
    diagonal,
    divisor,
    epsilon,
    identity_like,
    matmul,
    over_lanes,
    product,
    repeat,
    transpose,
)
from .platforms import on_accelerator

# Sums an array over the components that share their axes; the result broadcasts against it.
Pool = Callable[[Array], Array]
Matrices = Float[Array, "k p p ..."]


def in_axes(scatters: Matrices, rotations: Matrices) -> Matrices:
    """R′ S R."""
    return matmul(transpose(rotations), matmul(scatters, rotations))


def variances_along(scatters: Matrices, rotations: Matrices | None) -> Float[Array, "k p ..."]:
    """The diagonal of R′ S R. Scatters that go with no rotations are that already."""
    return scatters if rotations is None else (rotations * matmul(scatters, rotations)).sum(1)


def departure_from_orthogonal(rotations: Matrices) -> Float[Array, "k ..."]:
    """The largest entry of R′ R - I for each component."""
    excess = matmul(transpose(rotations), rotations) - identity_like(rotations)
    return jnp.abs(excess).max((1, 2))


def qr(matrices: Float[Array, "... p p"]) -> tuple[Array, Array]:
    """`jnp.linalg.qr` for square matrices. JAX's derivative of it would multiply in TF32."""
    q, r = jnp.linalg.qr(lax.stop_gradient(matrices))
    return with_derivative(_qr_rule, matrices, (q, r))


def _qr_rule(_: Array, factors: tuple[Array, Array], change: Array) -> tuple[tuple, tuple]:
    """Q′ dA R⁻¹ is the sum of Q′ dQ, which is antisymmetric, and dR R⁻¹, which is triangular."""
    q, r = factors
    both = product(q.mT, lax.linalg.triangular_solve(r, change))
    turn = jnp.tril(both, -1) - jnp.tril(both, -1).mT
    return factors, (product(q, turn), product(both - turn, r))


def orthogonalize(rotations: Matrices) -> Matrices:
    """Gram-Schmidt, for the axes that are too far from orthogonal for `reorthogonalize`."""
    far = departure_from_orthogonal(lax.stop_gradient(rotations))[:, None, None] > 1e-4

    def by_qr() -> Array:
        wanted = jnp.where(far, rotations, identity_like(rotations))
        found = qr(jnp.moveaxis(wanted, (1, 2), (-2, -1)))[0]
        return jnp.where(far, jnp.moveaxis(found, (-2, -1), (1, 2)), rotations)

    return lax.cond(far.any(), by_qr, lambda: rotations)


def reorthogonalize(rotations: Matrices) -> Matrices:
    """One Newton-Schulz step, which squares the departure from orthogonality."""
    excess = matmul(transpose(rotations), rotations) - identity_like(rotations)
    return rotations - matmul(rotations, excess) / 2


def diagonalize(
    scatters: Matrices, rotations: Matrices, sweeps: ArrayLike
) -> tuple[Matrices, Float[Array, "k p ..."]]:
    """Jacobi sweeps that turn each component's axes towards its eigenvectors."""
    return _sweep(scatters, rotations, sweeps, None, lambda x: x)


def align(
    scatters: Matrices, rotations: Matrices, sweeps: ArrayLike, precisions: Array, pool: Pool
) -> tuple[Matrices, Float[Array, "k p ..."]]:
    """Sweeps that lower Σ_j Σ_l precisions_jl (R′ S_j R)_ll over the axes shared in each pool."""
    return _sweep(scatters, rotations, sweeps, precisions, pool)


def _sweep(
    scatters: Matrices, rotations: Matrices, sweeps: Any, precisions: Array | None, pool: Pool
) -> tuple[Matrices, Float[Array, "k p ..."]]:
    """The new axes and the variances along them.

    Axis a turns with axis p - 1 - a, and the axes then move on one seat as in a round-robin
    tournament. After a sweep every pair has met, and every axis is back in its seat.
    """
    p = scatters.shape[1]
    fixed = 1 - p % 2

    def move_on(x: Array, axis: int) -> Array:
        seats = [(0, fixed), (p - 1, p), (fixed, p - 1)]
        if on_accelerator():  # which fuses a gather with its neighbours, and not a concatenation
            return jnp.take(x, np.r_[*(np.arange(*seat) for seat in seats)], axis, mode="clip")
        parts = [lax.slice_in_dim(x, a, b, axis=axis) for a, b in seats if b > a]
        return jnp.concatenate(parts, axis)

    def turn(x: Array, cos: Array, sin: Array, axis: int) -> Array:
        cos, sin = jnp.expand_dims(cos, 3 - axis), jnp.expand_dims(sin, 3 - axis)
        return move_on(cos * x + sin * jnp.flip(x, axis), axis)

    def play(state: tuple) -> tuple:
        turned, axes, weights = state
        cos, sin = _best_turn(turned, weights, pool)
        turned = turn(turn(turned, cos, sin, 2), cos, sin, 1)
        return turned, turn(axes, cos, sin, 2), None if weights is None else move_on(weights, 1)

    state = (in_axes(scatters, rotations), rotations, precisions)
    if p > 1:
        state = repeat(sweeps * (p - fixed), play, state)
    return state[1], diagonal(state[0])


def _best_turn(turned: Matrices, precisions: Array | None, pool: Pool) -> tuple[Array, Array]:
    """Cosine and sine of the exact best angle between each axis and its mirror image."""
    p = turned.shape[1]

    def pairs(x: Array) -> tuple[Array, Array]:
        if on_accelerator():  # each axis finds its own angle, so that one kernel does it all
            first = np.minimum(np.arange(p), np.arange(p)[::-1])
            return x[:, first], x[:, p - 1 - first]
        return x[:, : p // 2], jnp.flip(x, 1)[:, : p // 2]

    def sign(x: Array) -> Array:
        return jnp.where(x < 0, -1, jnp.ones_like(x))

    gap = jnp.subtract(*pairs(diagonal(turned)))
    cross = jnp.add(*pairs(diagonal(jnp.flip(turned, 2))))
    if precisions is None:
        x, y = jnp.abs(gap), sign(gap) * cross
    else:
        own, mirrored = pairs(precisions)
        contrast, level = mirrored - own, mirrored + own
        # Equal eigenvalues leave the angle free. Diagonalizing the pooled matrix then
        # escapes the saddle that staying put would be.
        tied = pool(jnp.abs(contrast)) <= epsilon(turned) ** (2 / 3) * pool(level)
        pooled_gap = pool(level * gap)
        x = jnp.where(tied, jnp.abs(pooled_gap), pool(contrast * gap))
        y = jnp.where(tied, sign(pooled_gap) * pool(level * cross), pool(contrast * cross))

    # Halve the angle of (x, y) without trigonometry or cancellation.
    size = jnp.maximum(jnp.abs(x), jnp.abs(y))
    scale = 1 / divisor(size, jnp.inf)
    x, y = jnp.where(scale > 0, x * scale, 1), y * scale
    far = jnp.sqrt(x * x + y * y) + jnp.abs(x)
    cos, sin = jnp.where(x >= 0, far, jnp.abs(y)), jnp.where(x >= 0, y, sign(y) * far)
    norm = inverse_root(cos * cos + sin * sin)
    cos, sin, middle = cos * norm, sin * norm, jnp.zeros_like(cos[:, : p % 2])
    if on_accelerator():
        side = over_lanes(np.sign((p - 1) / 2 - np.arange(p)).astype(cos.dtype), cos.ndim - 2)
        return jnp.where(side == 0, 1, cos), side * sin
    return (
        jnp.concatenate([cos, middle + 1, jnp.flip(cos, 1)], 1),
        jnp.concatenate([sin, middle, -jnp.flip(sin, 1)], 1),
    )
