"""Weighted means and covariances of groups of rows, for NumPy or JAX arrays.

Where only their diagonals are wanted, the covariances have the shape of the means.
"""

import operator
from typing import Any

import jax
import numpy as np
from jax import lax

from .derivatives import differentiated_as
from .lanes import divisor, epsilon, namespace, product

# Counts (k,), means (k, p), and covariances with the counts as their divisors.
Moments = tuple[Any, Any, Any]


def per_count(sums: Any, counts: Any) -> Any:
    """`sums / counts`, or the sums themselves where a count is zero.

    JAX's derivative of a quotient squares the divisor, which underflows for a dying component.
    """

    def rescaled(sums: Any, counts: Any) -> Any:
        unit = lax.stop_gradient(1 / counts)
        return (sums * unit) / (counts * unit)

    if namespace(sums, counts) is np:
        return sums / divisor(counts)
    return differentiated_as(rescaled, operator.truediv)(sums, divisor(counts))


def outer(vectors: Any, like: Any, axis: int = -1) -> Any:
    """The outer product of each vector with itself, or its diagonal if `like` has only those."""
    if like.ndim == vectors.ndim:
        return vectors * vectors
    xp, axis = namespace(vectors), axis % vectors.ndim
    return xp.expand_dims(vectors, axis) * xp.expand_dims(vectors, axis + 1)


def over_entries(factors: Any, like: Any, axis: int = 1) -> Any:
    """With unit axes from `axis` on, so that they multiply covariances of either form."""
    new = range(axis, axis + like.ndim - factors.ndim)
    return namespace(factors).expand_dims(factors, tuple(new))


def variances_of(scatters: Any, means: Any) -> Any:
    """The diagonals, for arrays with any batch axes first."""
    return scatters if scatters.ndim == means.ndim else scatters.diagonal(0, -2, -1)


def as_matrices(diagonals: Any) -> Any:
    """From shape (k, p, ...) to (k, p, p, ...)."""
    xp, p = namespace(diagonals), diagonals.shape[1]
    identity = xp.eye(p, dtype=bool).reshape(p, p, *[1] * (diagonals.ndim - 2))
    return xp.where(identity, diagonals[:, None], 0)


def weighted_moments(X: Any, weights: Any, diagonal: bool = False) -> Moments:
    """For rows (n, p) and their weights (n, k) in each group. An empty group gets zeros."""
    xp = namespace(X, weights)
    unused = (weights == 0).all(1, keepdims=True)
    X, counts = xp.where(unused & ~xp.isfinite(X), 0, X), weights.sum(0)
    shares = per_count(weights, counts).T
    if diagonal:
        return counts, *_means_and_variances(X, shares)
    # The second pass is about the means of the first, and also corrects their rounding errors.
    rough = product(shares, X)
    differences = X - rough[:, None]
    weighted = (shares[:, :, None] * differences).swapaxes(1, 2)
    errors = weighted.sum(2)
    scatters = product(weighted, differences) - errors[:, None] * errors[:, :, None]
    return counts, rough + errors, (scatters + scatters.swapaxes(1, 2)) / 2


def _means_and_variances(X: Any, shares: Any) -> tuple[Any, Any]:
    """By two matrix products, or a group at a time if those cancel. No array has k n p entries."""

    def about(origin: Any, shares: Any) -> tuple[Any, Any]:
        differences = X - origin
        shifts = product(shares, differences)
        return shifts, product(shares, differences * differences) - shifts * shifts

    def of_group(shares: Any) -> tuple[Any, Any]:
        shifts, variances = about(rough := product(shares, X), shares)
        return rough + shifts, variances

    if namespace(X, shares) is np:
        return tuple(np.stack([*map(of_group, shares)], 1))
    origin = lax.stop_gradient(product(shares.mean(0), X))
    shifts, variances = about(origin, shares)
    return lax.cond(
        (variances < least_variance(X) * shifts * shifts).any(),
        jax.checkpoint(lambda: lax.map(jax.checkpoint(of_group), shares)),
        lambda: (origin * shares.any(1, keepdims=True) + shifts, variances),
    )


def least_variance(x: Any) -> float:
    """As a share of its second moment, at which it keeps most digits as the difference of two."""
    return epsilon(x) ** 0.4


def merged_moments(first: Moments, second: Moments) -> Moments:
    """Those of both sets of rows together. An empty group may hold anything."""
    xp = namespace(*first, *second)

    def finite_if_empty(counts: Any, means: Any, scatters: Any) -> tuple[Any, Any]:
        return tuple(
            xp.where(over_entries(counts == 0, a) & ~xp.isfinite(a), 0, a)
            for a in (means, scatters)
        )

    (m1, s1), (m2, s2) = finite_if_empty(*first), finite_if_empty(*second)
    counts = first[0] + second[0]
    w1, w2 = (per_count(own, counts)[:, None] for own in (first[0], second[0]))
    gap = m2 - m1
    if s1.ndim == 2:
        scatters = w1 * s1 + w2 * s2 + (w1 * gap) * (w2 * gap)
    else:
        between = (w1 * gap)[:, None] * (w2 * gap)[:, :, None]
        scatters = w1[:, None] * s1 + w2[:, None] * s2 + (between + between.swapaxes(1, 2)) / 2
    # Moving from the heavier mean keeps its digits.
    return counts, xp.where(w1 >= w2, m1 + w2 * gap, m2 - w1 * gap), scatters
