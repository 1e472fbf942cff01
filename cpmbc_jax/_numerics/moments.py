"""Weighted means and covariances of groups of rows, for NumPy or JAX arrays."""

import operator
from typing import Any

import numpy as np
from jax import lax

from .derivatives import differentiated_as
from .lanes import divisor, namespace, product

# Counts (k,), means (k, p), and covariances (k, p, p) with the counts as their divisors.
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


def weighted_moments(X: Any, weights: Any) -> Moments:
    """For rows (n, p) and their weights (n, k) in each group. An empty group gets zeros."""
    xp = namespace(X, weights)
    unused = (weights == 0).all(1, keepdims=True)
    X, counts = xp.where(unused & ~xp.isfinite(X), 0, X), weights.sum(0)
    shares = per_count(weights, counts).T
    # The second pass is about the means of the first, and also corrects their rounding errors.
    rough = product(shares, X)
    differences = X - rough[:, None]
    weighted = (shares[:, :, None] * differences).swapaxes(1, 2)
    errors = weighted.sum(2)
    scatters = product(weighted, differences) - errors[:, None] * errors[:, :, None]
    return counts, rough + errors, (scatters + scatters.swapaxes(1, 2)) / 2


def merged_moments(first: Moments, second: Moments) -> Moments:
    """Those of both sets of rows together. An empty group may hold anything."""
    xp = namespace(*first, *second)

    def finite_if_empty(counts: Any, means: Any, scatters: Any) -> tuple[Any, Any]:
        empty = counts[:, None] == 0
        return (
            xp.where(empty & ~xp.isfinite(means), 0, means),
            xp.where(empty[:, None] & ~xp.isfinite(scatters), 0, scatters),
        )

    (m1, s1), (m2, s2) = finite_if_empty(*first), finite_if_empty(*second)
    counts = first[0] + second[0]
    w1, w2 = (per_count(own, counts)[:, None] for own in (first[0], second[0]))
    gap = m2 - m1
    between = (w1 * gap)[:, None] * (w2 * gap)[:, :, None]
    scatters = w1[:, None] * s1 + w2[:, None] * s2 + (between + between.swapaxes(1, 2)) / 2
    # Moving from the heavier mean keeps its digits.
    return counts, xp.where(w1 >= w2, m1 + w2 * gap, m2 - w1 * gap), scatters
