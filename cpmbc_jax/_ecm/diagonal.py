"""The two forms of `gaussians.py` for diagonal covariances, in O(k p) for each row.

The columns are independent within a component. A gap therefore drops out of its row's density, and
enters the moments with the component's own mean and variance.
"""

import copy
import math
from typing import Any, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._numerics.lanes import einsum, namespace, product
from .._numerics.moments import as_matrices, least_variance
from .gaussians import PerRow, Tile, from_moments, log_heights
from .state import Components, Statistics


class _Diagonal:
    """The columns are on the last axis of its arrays."""

    missing: Any = None  # (p, rows), as numbers

    def __init__(self, components: Components) -> None:
        _, means, spectrum = components
        self.xp = xp = namespace(means, spectrum.eigenvalues)
        self.means, self.variances = (xp.moveaxis(a, 1, -1) for a in (means, spectrum.variances))
        self.peaks = log_heights(components)[..., None]

    def given(self, missing: Bool[Array, "p rows"]) -> Self:
        """The form for rows with these gaps."""
        form = copy.copy(self)
        form.missing = missing.astype(self.means.dtype)
        form.peaks = self.peaks + product(self._rises, form.missing)
        return form

    @property
    def _rises(self) -> Any:
        """What the logarithm of a component's height gains for a gap in each column."""
        return self.xp.log(2 * math.pi * self.variances) / 2

    def _in_gaps(self, shares: PerRow) -> Array:
        return einsum("...n,pn->...p", shares, self.missing)


class DiagonalCentred(_Diagonal):
    """From each row's difference to each mean. The log-densities also work on NumPy's arrays."""

    @property
    def diagonals(self) -> Any:
        """Of each row's marginal precision, with a last axis for the rows."""
        return (1 if self.missing is None else 1 - self.missing) / self.variances[..., None]

    def completed(self, differences: Any) -> Any:
        """Differences from the means, of shape (k, p, rows), with their conditional means."""
        if self.missing is None:
            return differences
        return self.xp.where(self.missing > 0, 0, differences)

    def features(self, x: Tile, rounding_variance: Tile | None) -> tuple[Any, Tile | None]:
        return self.completed(x - self.means[..., None]), rounding_variance

    def log_joint(self, features: tuple[Any, Tile | None]) -> PerRow:
        squares = product(1 / self.variances[..., None, :], self._squares(features))
        return self.peaks - squares[..., 0, :] / 2

    def moments(
        self, features: tuple[Array, Tile | None], shares: PerRow, plain: PerRow | None = None
    ) -> tuple[Array, Array, Array]:
        first, second = (
            einsum("...pn,...n->...p", a, shares) for a in (features[0], self._squares(features))
        )
        if self.missing is not None:
            second += self.variances * self._in_gaps(shares if plain is None else plain)
        return shares.sum(-1), first, second

    def statistics(self, moments: tuple[Array, Array, Array]) -> Statistics:
        found = from_moments(moments[0], *(jnp.moveaxis(a, -1, 1) for a in moments[1:]))
        return found._replace(means=jnp.moveaxis(self.means, -1, 1) + found.means)

    def _squares(self, features: tuple[Any, Tile | None]) -> Any:
        differences, rounding_variance = features
        squares = differences * differences
        return squares if rounding_variance is None else squares + rounding_variance


class DiagonalExpanded(_Diagonal):
    """As Θ Φ, with the features Φ = (1, x, x²) and any gaps shared by all lanes.

    It also serves diagonal covariances that are held as matrices, and then gives matrices back.
    """

    def __init__(self, components: Components) -> None:
        super().__init__(components)
        self.has_matrices = not components.spectrum.is_diagonal
        linear = self.means / self.variances
        self.offsets = linear * self.means / 2
        constant = self.peaks - self.offsets.sum(-1, keepdims=True)
        self.theta = jnp.concatenate([constant, linear, -0.5 / self.variances], -1)

    def features(self, x: Tile, rounding_variance: Tile | None) -> Array:
        squares = x * x if rounding_variance is None else x * x + rounding_variance
        return jnp.concatenate([jnp.ones_like(x[:1]), x, squares])

    def log_joint(self, features: Array) -> PerRow:
        flat = einsum("mf,fn->mn", self.theta.reshape(-1, len(features)), features)
        joint = flat.reshape(*self.theta.shape[:-1], -1)
        if self.missing is None:
            return joint
        return joint + product(self._rises + self.offsets, self.missing)

    def moments(self, features: Array, shares: PerRow, plain: PerRow | None = None) -> Array:
        sums = einsum("mn,fn->mf", shares.reshape(-1, shares.shape[-1]), features)
        if self.missing is None:
            return sums
        gaps = self._in_gaps(shares)
        spread = self.variances * (gaps if plain is None else self._in_gaps(plain))
        filled = [jnp.zeros_like(gaps[..., :1]), gaps * self.means, gaps * self.means**2 + spread]
        return sums + jnp.concatenate(filled, -1).reshape(sums.shape)

    def statistics(self, moments: Array) -> Statistics:
        sums = jnp.moveaxis(moments.reshape(self.theta.shape), -1, 1)
        found = from_moments(sums[:, 0], *jnp.split(sums[:, 1:], 2, 1))
        return found._replace(scatters=as_matrices(found.scatters)) if self.has_matrices else found


def log_joint_of_rows(components: Components, X: Float[Array, "n p"]) -> Float[Array, "n k"]:
    """The expanded form for one mixture, on rows as users hold them, which saves transposing."""
    (_, means, (variances, _)), origin = components, lax.stop_gradient(components.means.mean(0))
    X, means = X - origin, means - origin
    constants = log_heights(components) - (means * means / variances).sum(1) / 2
    return constants + product(X, (means / variances).T) - product(X * X, 0.5 / variances.T)


def products_cancel(components: Components) -> Bool[Array, ""]:
    """Whether `log_joint_of_rows` would lose too many digits."""
    _, means, (variances, _) = components
    return ~(variances > least_variance(means) * (means - means.mean(0)) ** 2).all()
