"""Two ways to compute weighted log-densities and moments on a tile of rows.

`Expanded` needs two matrix products for any number of starts, but cancels when components are
tight and far from the origin. `Centred` is accurate, and cheaper where p is large.
"""

import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._numerics.lanes import (
    divisor,
    einsum,
    epsilon,
    inverse_of_lower,
    matmul,
    namespace,
    over_lanes,
    product,
    squared_lengths,
    transpose,
)
from .._numerics.moments import outer, over_entries, per_count
from .._numerics.spectrum import Spectrum
from .state import Components, Statistics

Tile = Float[Array, "p rows"]
PerRow = Float[Array, "k ... rows"]
_Differences = tuple[Float[Array, "k ... p rows"], Tile | None]  # with any rounding variance

# Finite, because a matrix product may multiply it by zero.
IMPOSSIBLE = -1e30


class Frame(NamedTuple):
    """Coordinates z = `to` (x - `origin`) in which the columns are centred and uncorrelated.

    `Expanded` then cancels no more along the data's thin directions than along the others.
    """

    origin: Float[Array, " p"]
    to: Float[Array, "p p"]
    back: Float[Array, "p p"]

    @classmethod
    def of(cls, mean: Any, covariance: Any, keys: Any) -> "Frame":
        """For NumPy or JAX. The columns with the lowest `keys` stay nearly unmixed."""
        xp, variances = namespace(covariance), covariance.diagonal()
        spreads = xp.sqrt(divisor(variances))
        ridge = 1e-5 * xp.eye(len(mean), dtype=covariance.dtype)
        correlation = covariance / spreads / spreads[:, None] + ridge
        order = xp.argsort(keys, stable=True)
        # jaxlib 0.9.2 cannot compile the argsort of an argsort for CUDA with 64-bit types.
        places = (order == xp.arange(len(order))[:, None]).argmax(1)
        root = xp.linalg.cholesky(correlation[order][:, order])
        return cls(
            mean, inverse_of_lower(root)[:, places] / spreads, spreads[:, None] * root[places]
        )

    def enter(self, x: Float[Array, "k p ..."]) -> Float[Array, "k p ..."]:
        return _times(self.to, x - over_lanes(self.origin, x.ndim - 2))

    def leave(self, z: Float[Array, "k p ..."]) -> Float[Array, "k p ..."]:
        return _times(self.back, z) + over_lanes(self.origin, z.ndim - 2)


def _times(matrix: Float[Array, "p p"], x: Float[Array, "k p ..."]) -> Float[Array, "k p ..."]:
    return matmul(over_lanes(matrix[None], x.ndim - 2), x[:, :, None])[:, :, 0]


def log_heights(components: Components) -> Float[Array, "k ..."]:
    """The logarithm of each weight times its density at the mean."""
    weights, _, (values, _) = components
    xp = namespace(weights, values)
    logs = xp.log(xp.where(weights > 0, weights, 1))
    logs -= (xp.log(values).sum(1) + values.shape[1] * math.log(2 * math.pi)) / 2
    return xp.where(weights > 0, logs, IMPOSSIBLE)


def rows_from_normals(means: Any, roots: Any, labels: Any, normals: Any) -> Any:
    """Rows of the components `labels`, whose covariances are roots · roots′. For NumPy or JAX.

    Diagonal roots have the shape of the means.
    """
    if roots.ndim == 2:
        return means[labels] + roots[labels] * normals
    return means[labels] + (roots[labels] * normals[:, None]).sum(2)


def _flushed(counts: Array) -> Array:
    """A subnormal count is an empty component on every device."""
    return divisor(counts, 0)


def from_moments(counts: Array, first: Array, second: Array) -> Statistics:
    means, squares = (per_count(a, over_entries(counts, a)) for a in (first, second))
    return Statistics(_flushed(counts), means, squares - outer(means, squares, 1))


class Expanded:
    """Log-densities as Θ Φ, with the features Φ = (1, x, products of x) shared by all lanes."""

    def __init__(self, components: Components, frame: Frame | None) -> None:
        _, means, (values, rotations) = components
        self.frame = frame
        if frame is not None:
            means, rotations = frame.enter(means), _times(frame.back.T, rotations)
        self.p = p = means.shape[1]
        self.pairs, precision = np.triu_indices(p), Spectrum(values, rotations).precisions
        entries, linear = precision[:, *self.pairs], (precision * means[:, None]).sum(2)
        heights = log_heights(components)
        self.peaks = heights[..., None]  # what `log_joint` gives at the means
        constant = heights - (linear * means).sum(1) / 2
        halves = np.where(self.pairs[0] == self.pairs[1], -0.5, -1).astype(means.dtype)
        quadratic = entries * over_lanes(halves, means.ndim - 2)
        self.theta = jnp.moveaxis(jnp.concatenate([constant[:, None], linear, quadratic], 1), 1, -1)

    def features(self, x: Tile, rounding_variance: Tile | None) -> Array:
        x, (a, b) = x if self.frame is None else self.frame.enter(x[None])[0], self.pairs
        # One product gives all the features, in a loop that a CPU vectorizes.
        factors, linear = jnp.concatenate([jnp.ones_like(x[:1]), x]), np.arange(1 + self.p)
        features = factors[np.r_[0 * linear, 1 + a]] * factors[np.r_[linear, 1 + b]]
        if rounding_variance is None:
            return features
        if self.frame is None:
            added = jnp.where((a == b)[:, None], rounding_variance[a], 0)
        else:
            added = einsum("fl,ln->fn", self.frame.to[a] * self.frame.to[b], rounding_variance)
        return features + jnp.pad(added, [(len(linear), 0), (0, 0)])

    def log_joint(self, features: Array) -> PerRow:
        flat = einsum("mf,fn->mn", self.theta.reshape(-1, len(features)), features)
        return flat.reshape(*self.theta.shape[:-1], -1)

    def moments(self, features: Array, shares: PerRow) -> Array:
        return einsum("mn,fn->mf", shares.reshape(-1, shares.shape[-1]), features)

    def statistics(self, moments: Array) -> Statistics:
        sums = jnp.moveaxis(moments.reshape(self.theta.shape), -1, 1)
        place = np.zeros((self.p, self.p), np.int32)
        place[self.pairs] = place[self.pairs[::-1]] = 1 + self.p + np.arange(len(self.pairs[0]))
        found = from_moments(sums[:, 0], sums[:, 1 : 1 + self.p], sums[:, place])
        if self.frame is None:
            return found
        back = functools.partial(_times, self.frame.back)
        scatters = back(transpose(back(found.scatters)))
        return Statistics(
            found.counts, self.frame.leave(found.means), (scatters + transpose(scatters)) / 2
        )


class Pooled(Expanded):
    """`Expanded` for components with one covariance, which need the products of x only once.

    Each gets the pooled scatter, since their M-step depends on nothing else.
    """

    def log_joint(self, features: Array) -> PerRow:
        cut = 1 + self.p
        own = einsum("k...f,fn->k...n", self.theta[..., :cut], features[:cut])
        return own + einsum("...f,fn->...n", self.theta[0, ..., cut:], features[cut:])

    def moments(self, features: Array, shares: PerRow) -> Any:
        cut = 1 + self.p
        own = einsum("k...n,fn->k...f", shares, features[:cut])
        return own, einsum("...n,fn->...f", shares.sum(0), features[cut:])

    def statistics(self, moments: Any) -> Statistics:
        own, products = moments
        shares = own[..., :1] / own[..., :1].sum(0)
        found = super().statistics(jnp.concatenate([own, shares * products], -1))
        weights = (found.counts / found.counts.sum(0))[:, None, None]
        pooled = (weights * found.scatters).sum(0)
        return found._replace(scatters=jnp.broadcast_to(pooled, found.scatters.shape))


class Centred:
    """Log-densities and moments from each row's difference to each mean.

    The log-densities also work on NumPy's arrays, as results use them.
    """

    def __init__(self, components: Components) -> None:
        _, self.means, (values, rotations) = components
        self.xp = xp = namespace(self.means, values, rotations)
        whitening = rotations.swapaxes(1, 2) / xp.sqrt(values)[:, :, None]
        self.whitening = xp.moveaxis(whitening, (1, 2), (-2, -1))
        self.peaks = log_heights(components)[..., None]

    @property
    def diagonals(self) -> Any:
        """Of the precision matrices, with a last axis for the rows."""
        return self.xp.square(self.whitening).sum(-2)[..., None]

    def features(self, x: Tile, rounding_variance: Tile | None) -> _Differences:
        return x - self.xp.moveaxis(self.means, 1, -1)[..., None], rounding_variance

    def log_joint(self, features: _Differences) -> PerRow:
        differences, rounding_variance = features
        squares = squared_lengths(self.whitening, differences)
        if rounding_variance is not None:
            squares += product(self.diagonals[..., 0], rounding_variance)
        return self.peaks - squares / 2

    def moments(self, features: _Differences, shares: PerRow) -> tuple[Array, Array, Array]:
        differences, rounding_variance = features
        weighted = shares[..., None, :] * differences
        second = einsum("...an,...bn->...ab", weighted, differences)
        if rounding_variance is not None:
            added = einsum("...n,bn->...b", shares, rounding_variance)[..., None]
            second += jnp.where(np.eye(len(rounding_variance), dtype=bool), added, 0)
        return shares.sum(-1), weighted.sum(-1), second

    def statistics(self, moments: tuple[Array, Array, Array]) -> Statistics:
        counts, first, second = moments
        second = jnp.moveaxis(second, (-2, -1), (1, 2))
        found = from_moments(counts, jnp.moveaxis(first, -1, 1), (second + transpose(second)) / 2)
        return found._replace(means=self.means + found.means)


def unresolved(
    components: Components, margin: Any, frame: Frame | None = None
) -> Bool[Array, "..."]:
    """Whether a variance is lost in rounding, or is below `margin` times its second moment.

    With no margin this is a collapse. `Expanded` has a relative error of epsilon / margin.
    """
    weights, means, (values, rotations) = components

    def spreads(axes: Array | None) -> Array:
        return Spectrum(values, axes).variances

    def along(axes: Array | None, noise: Array) -> Array:
        return noise if axes is None else (jnp.square(axes) * noise[:, :, None]).sum(1)

    eps, own = epsilon(values), spreads(rotations)
    noise = eps**0.85 * (own + 100 * eps * (means**2 + values.max((0, 1))))
    if frame is None:
        floor = along(rotations, noise + margin * (own + means**2))
    else:
        moments = spreads(_times(frame.to, rotations)) + frame.enter(means) ** 2
        floor = along(rotations, noise) + margin * along(_times(frame.back.T, rotations), moments)
    return (~(values > floor) & (weights > 0)[:, None]).any((0, 1))
