"""Log-densities and moments of rows with gaps.

A row's density is that of its observed columns. Its moments are those of the row completed by its
conditional mean, plus the conditional covariance. Missing values come here as zeros. With t
components the `shares` carry the rows' weights, and the conditional covariance takes `plain` ones.

Eliminating the missing columns from a precision matrix, one by one, leaves the marginal precision.
The pivot rows are the regressions that complete a row, and the pivots their precisions.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.lanes import (
    diagonal,
    einsum,
    inverse_of_lower,
    matmul,
    namespace,
    over_lanes,
    product,
)
from .gaussians import Centred, PerRow, Tile, from_moments, log_heights
from .state import Components, Statistics

Total = TypeVar("Total")
Square = Float[Array, "k q q ..."]

_HALF_LOG_TAU = math.log(2 * math.pi) / 2


def pattern_keys(missing: np.ndarray) -> np.ndarray:
    """One value for each row, which is equal where the patterns are."""
    bits = np.ascontiguousarray(np.packbits(missing, 1))
    return bits.view(f"V{bits.shape[1]}")[:, 0]


def _distinct_patterns(missing: Any) -> tuple[Any, Any]:
    """Those of the rows, and the place of each row's among them."""
    _, first, places = np.unique(pattern_keys(missing), return_index=True, return_inverse=True)
    return missing[first], places


def _einsum(axes: str, *arrays: Any) -> Any:
    return np.einsum(axes, *arrays) if namespace(*arrays) is np else einsum(axes, *arrays)


def sum_patterns(missing: Bool[Array, "p rows"], term: Callable[[Array, Array], Total]) -> Total:
    """Sum `term(pattern, its rows)` over a tile's patterns. They are few if the rows are sorted."""
    term = jax.jit(term)  # traced once for its shape and for the loop

    def add(carry: tuple[Array, Total]) -> tuple[Array, Total]:
        pattern = missing[:, carry[0].argmax()]
        members = (missing == pattern[:, None]).all(0)
        return carry[0] & ~members, jax.tree.map(jnp.add, carry[1], term(pattern, members))

    shapes = jax.eval_shape(term, missing[:, 0], missing[0])
    zeros = jax.tree.map(lambda a: jnp.zeros_like(missing, a.dtype, a.shape), shapes)
    return lax.while_loop(lambda carry: carry[0].any(), add, (jnp.ones_like(missing[0]), zeros))[1]


class _Elimination:
    def __init__(self, matrix: Square, missing: Bool[Array, " q"]) -> None:
        places = jnp.arange(len(missing), dtype=jnp.int32)
        ranks, self.count = jnp.cumsum(missing) - 1, missing.sum(dtype=jnp.int32)
        self.order = (places * (missing & (ranks == places[:, None]))).sum(1, dtype=jnp.int32)
        self.places = over_lanes(places, matrix.ndim - 3)

        def eliminate(t: Array, state: tuple[Square, Array, Array]) -> tuple:
            matrix, rows, logs = state
            row = matrix[:, self.order[t]]
            pivot = row[:, self.order[t]]
            matrix -= (row / pivot[:, None])[:, :, None] * row[:, None]
            return matrix, rows.at[t].set(row), logs + _HALF_LOG_TAU - jnp.log(pivot) / 2

        first = matrix, jnp.zeros_like(matrix).swapaxes(0, 1), jnp.zeros_like(matrix[:, 0, 0])
        # `rise` is what the logarithm of each component's height gains.
        self.marginal, self._rows, self.rise = lax.fori_loop(0, self.count, eliminate, first)

    def backwards(self, step: Callable[[Array, Array, Array, Array], Array], start: Array) -> Array:
        """`step(column, its slopes, its precision, value)` for each missing column."""

        def substitute(t: Array, value: Array) -> Array:
            i, row = self.order[self.count - 1 - t], self._rows[self.count - 1 - t]
            return step(i, jnp.where(self.places == i, 0, -row / row[:, i, None]), row[:, i], value)

        return lax.fori_loop(0, self.count, substitute, start)

    def completed(self, moments: Square, counts: Array) -> Square:
        """From second moments that are zero in the missing columns."""

        def complete(i: Array, slopes: Array, precision: Array, moments: Square) -> Square:
            cross = matmul(moments, slopes[:, :, None])[:, :, 0]
            own = (cross * slopes).sum(1) + counts / precision
            cross = jnp.where(self.places == i, own[:, None], cross)
            return moments.at[:, i].set(cross).at[:, :, i].set(cross)

        return self.backwards(complete, moments)


class ExpandedGaps:
    """`Expanded`, as a quadratic form in (1, x). `given` makes it that of one pattern."""

    def __init__(self, components: Components) -> None:
        precision, means = components.spectrum.precisions, components.means
        linear = -(precision * means[:, None]).sum(2)
        top = jnp.concatenate([-(linear * means).sum(1, keepdims=True), linear], 1)
        rest = jnp.concatenate([linear[:, :, None], precision], 2)
        self.matrix, self.heights = (
            jnp.concatenate([top[:, None], rest], 1),
            log_heights(components),
        )
        self.pairs = np.triu_indices(top.shape[1])

    def given(self, pattern: Array) -> "_ExpandedPattern":
        return _ExpandedPattern(self, _Elimination(self.matrix, jnp.pad(pattern, (1, 0))))

    def statistics(self, moments: Square) -> Statistics:
        return from_moments(moments[:, 0, 0], moments[:, 0, 1:], moments[:, 1:, 1:])


class _ExpandedPattern:
    def __init__(self, form: ExpandedGaps, elimination: _Elimination) -> None:
        (a, b), lanes = form.pairs, form.heights.ndim - 1
        self.pairs, self.elimination = form.pairs, elimination
        halves = over_lanes(np.where(a == b, -0.5, -1).astype(form.heights.dtype), lanes)
        theta = elimination.marginal[:, a, b] * halves
        self.peaks = (form.heights + elimination.rise)[..., None]
        self.theta = theta.at[:, 0].add(self.peaks[..., 0])

    def features(self, x: Tile, rounding_variance: Tile | None) -> Array:
        (a, b), z = self.pairs, jnp.concatenate([jnp.ones_like(x[:1]), x])
        if rounding_variance is None:
            return z[a] * z[b]
        return z[a] * z[b] + jnp.where(((a == b) & (a > 0))[:, None], rounding_variance[a - 1], 0)

    def log_joint(self, features: Array) -> PerRow:
        return einsum("kf...,fn->k...n", self.theta, features)

    def moments(self, features: Array, shares: PerRow, plain: PerRow | None = None) -> Square:
        sums, q = einsum("k...n,fn->kf...", shares, features), self.pairs[0].max() + 1
        place = np.zeros((q, q), np.int32)
        place[self.pairs] = place[self.pairs[::-1]] = np.arange(len(features))
        return self.elimination.completed(
            sums[:, place], sums[:, 0] if plain is None else plain.sum(-1)
        )


class CentredGaps(Centred):
    """`Centred` on completed rows. These are the nearest, so that their errors hardly matter."""

    def __init__(self, components: Components) -> None:
        super().__init__(components)
        self.precisions = components.spectrum.precisions

    def given(self, pattern: Array) -> "_CentredPattern":
        return _CentredPattern(self, pattern, _Elimination(self.precisions, pattern))


class _CentredPattern:
    def __init__(self, form: Centred, pattern: Array, elimination: _Elimination) -> None:
        self.form, self.pattern, self.elimination = form, pattern, elimination
        self.peaks = form.peaks + elimination.rise[..., None]

    def features(self, x: Tile, rounding_variance: Tile | None) -> tuple[Array, Tile | None]:
        def fill(i: Array, slopes: Array, _: Array, differences: Array) -> Array:
            found = (jnp.moveaxis(slopes, 1, -1)[..., None] * differences).sum(-2)
            return differences.at[..., i, :].set(found)

        differences = jnp.where(self.pattern[:, None], 0, self.form.features(x, None)[0])
        return self.elimination.backwards(fill, differences), rounding_variance

    def log_joint(self, features: tuple[Array, Tile | None]) -> PerRow:
        (differences, rounding_variance), elimination = features, self.elimination
        joint = self.form.log_joint((differences, None)) + elimination.rise[..., None]
        if rounding_variance is None:
            return joint
        return (
            joint - einsum("kb...,bn->k...n", diagonal(elimination.marginal), rounding_variance) / 2
        )

    def moments(
        self, features: tuple[Array, Tile | None], shares: PerRow, plain: PerRow | None = None
    ) -> tuple[Array, ...]:
        differences, rounding_variance = features
        counts, first, second = self.form.moments((differences, None), shares)
        spread = jnp.zeros_like(self.elimination.marginal)
        if rounding_variance is not None:
            identity = over_lanes(np.eye(len(rounding_variance), dtype=bool), counts.ndim - 1)
            spread = jnp.where(
                identity, einsum("k...n,bn->kb...", shares, rounding_variance)[:, None], 0
            )
        spread = self.elimination.completed(spread, counts if plain is None else plain.sum(-1))
        return counts, first, second + jnp.moveaxis(spread, (1, 2), (-2, -1))


class RowByRow(Centred):
    """Each row with a factorization of its own.

    That costs more than going by patterns, but has no loop: it can be differentiated, and an
    accelerator never waits for it. Its log-densities also work on NumPy's arrays.
    """

    def given(self, missing: Bool[Array, "p rows"]) -> "_EachRow":
        return _EachRow(self, missing.T)


class _EachRow:
    which: Any  # the pattern of each row

    def __init__(self, form: Centred, missing: Bool[Array, "rows p"]) -> None:
        self.form, self.missing, self.xp = form, missing, (xp := namespace(form.means, missing))
        self.precisions = product(form.whitening.swapaxes(-1, -2), form.whitening)
        # NumPy, whose shapes may depend on values, factorizes each pattern once.
        masks, self.which = _distinct_patterns(missing) if xp is np else (missing, slice(None))
        both, self.identity = masks[:, None] & masks[:, :, None], np.eye(masks.shape[1]) > 0
        roots = xp.linalg.cholesky(xp.where(both, self.precisions[..., None, :, :], self.identity))
        halves = xp.where(both, inverse_of_lower(roots), 0)
        self._of_patterns = product(halves.swapaxes(-1, -2), halves)
        self.covariances = self._of_patterns[..., self.which, :, :]
        rise = masks.sum(1, dtype=roots.dtype) * _HALF_LOG_TAU
        self.rise = (rise - xp.log(xp.diagonal(roots, 0, -2, -1)).sum(-1))[..., self.which]
        self.peaks = form.peaks + self.rise

    def completed(self, differences: Any) -> Any:
        """Differences from the means, of shape (k, p, rows), with their conditional means."""
        differences = self.xp.where(self.missing.T, 0, differences)
        pulls = product(self.precisions, differences)
        return differences - _einsum("...nab,...bn->...an", self.covariances, pulls)

    @property
    def diagonals(self) -> Any:
        """Of each row's marginal precision, of shape (k, p, rows)."""
        precisions = self.precisions[..., None, :, :]
        lost = (product(precisions, self._of_patterns) * precisions).sum(-1)[..., self.which, :]
        return self.form.diagonals - lost.swapaxes(-1, -2)

    def features(self, x: Tile, variances: Tile | None) -> tuple[Array, Any]:
        return self.completed(self.form.features(x, None)[0]), variances

    def log_joint(self, features: tuple[Array, Any]) -> PerRow:
        differences, variances = features
        joint = self.form.log_joint((differences, None)) + self.rise
        return joint if variances is None else joint - (self.diagonals * variances).sum(-2) / 2

    def moments(
        self, features: tuple[Array, Any], shares: PerRow, plain: PerRow | None = None
    ) -> tuple[Array, ...]:
        differences, variances = features
        counts, first, second = self.form.moments((differences, None), shares)
        second += einsum("...n,...nab->...ab", shares if plain is None else plain, self.covariances)
        if variances is not None:
            lost = einsum("...nab,...bc->...nac", self.covariances, self.precisions)
            completion: Array = self.identity - lost
            rounding = einsum("...nab,bn,...ncb->...nac", completion, variances, completion)
            second += einsum("...n,...nab->...ab", shares, rounding)
        return counts, first, second
