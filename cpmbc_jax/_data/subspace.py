"""A few directions in which the groups differ, and one Gaussian for the rest of each row.

With w a row in `units` and A the directions, the mixture is fitted to z = A w. Given z, all groups
share the regression w = mean + L (z - A mean) + e, whose residual e is orthogonal to A. The map
from w to (z, e) keeps volumes, so that the product of their densities is a density of the row.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .powers import Powers
from .units import Units, chunks

# The residuals get a full covariance up to this many columns, given twice as many rows.
_WIDEST_FULL = 512
# No variance is less than this share of the largest, so that the density stays finite.
_FLOOR = 1e-12


class Shared(NamedTuple):
    """The regression, in the units of its subspace."""

    mean: np.ndarray  # (p,)
    loadings: np.ndarray  # (p, d)
    axes: np.ndarray  # (r, p): the residuals' own, which are orthogonal to the directions
    variances: np.ndarray  # (r,)
    other_variance: float  # along every further axis
    n_parameters: int  # zero if the other columns only repeat these, and stay out of the density


class Subspace(NamedTuple):
    """The directions are principal components, or else `columns`, which keep their units."""

    units: Units
    directions: np.ndarray  # (d, p), orthonormal
    columns: np.ndarray | None = None
    shared: Any = None  # a `Shared`, once the mixture is fitted

    @classmethod
    def of_columns(cls, columns: np.ndarray, p: int, powers: Powers | None) -> "Subspace":
        directions = (columns[:, None] == np.arange(p)).astype(float)
        return cls(Units(np.zeros(p), np.ones(p), powers), directions, columns)

    def project(self, X: np.ndarray) -> np.ndarray:
        """The table that the mixture is of. The mixture applies any powers of `columns` itself."""
        if self.columns is not None:
            return X[:, self.columns]
        parts = [self.units.convert(X[part]) @ self.directions.T for part in chunks(*X.shape)]
        return _complete(np.concatenate(parts))

    def holds(self, columns: list[int]) -> bool:
        return self.columns is not None and bool(np.isin(columns, self.columns).all())

    def with_powers_of(self, within: Units) -> "Subspace":
        """With the powers that the mixture applies to `columns`."""
        if self.columns is None or within.powers is None:
            return self
        ones = np.ones_like(self.units.scale)
        unchanged = Powers(ones, ones, ones > 0, np.array([-ones, ones]))
        powers = Powers(*map(np.copy, self.units.powers or unchanged))
        for whole, own in zip(powers, within.powers):
            whole[..., self.columns] = own
        return self._replace(units=self.units._replace(powers=powers))

    def with_shared(self, X: np.ndarray, weights: np.ndarray, n: float, counts: bool) -> "Subspace":
        """By least squares on a sample of n rows. The residuals' density `counts`, or does not."""
        (d, p), A, shares = self.directions.shape, self.directions, weights / weights.sum()
        if np.isnan(X).any():  # the other columns are then constants or copies
            X = np.where(np.isnan(X), np.nan_to_num(np.nanmedian(X, 0)), X)
        units = self.units if self.columns is None else self._standardized(X, shares)
        rows = units.convert(X)
        rows = (rows - (mean := shares @ rows)) * np.sqrt(shares)[:, None]
        scores = rows @ A.T
        sizes = _positive(np.linalg.norm(scores, axis=0))
        loadings = np.linalg.lstsq(scores / sizes, rows)[0].T / sizes
        loadings += A.T @ (np.eye(d) - A @ loadings)
        rows -= scores @ loadings.T
        floor = _FLOOR * (sizes.max() ** 2 if self.columns is None else 1)
        axes, variances, n_other = np.zeros((0, p)), np.zeros(0), p - d
        if p <= min(n / 2, _WIDEST_FULL):
            values, vectors = np.linalg.eigh(rows.T @ rows)
            own = (values > floor) & (np.arange(p) >= d)
            axes, variances, count = vectors.T[own], values[own], n_other * (n_other + 1) // 2
            other = floor if own.sum() < n_other else values.max(initial=floor)
        elif self.columns is None:
            other, count = max((rows**2).sum() / max(n_other, 1), floor), min(n_other, 1)
        else:
            # Each column gets a variance of its own, by way of its scale.
            scale = np.sqrt(np.maximum((rows**2).sum(0), floor))
            scale[self.columns], other, count = 1, 1.0, n_other
            units, mean = units._replace(scale=units.scale * scale), mean / scale
            loadings /= scale[:, None]
        count = (count + n_other * (d + 1)) * counts
        shared = Shared(mean, loadings, axes, variances, float(other), count)
        return self._replace(units=units, shared=shared)

    def _standardized(self, X: np.ndarray, shares: np.ndarray) -> Units:
        rows = self.units.transformed(X)
        centre = np.median(rows, 0)
        scale = _positive(np.sqrt(shares @ (rows - centre) ** 2))
        centre[self.columns], scale[self.columns] = 0, 1
        return Units(centre, scale, self.units.powers)

    def residuals(self, X: np.ndarray) -> np.ndarray:
        rows = self.units.convert(X) - self.shared.mean
        return rows - rows @ self.directions.T @ self.shared.loadings.T

    def log_density(self, X: np.ndarray) -> np.ndarray:
        """What each row's log-density gains over that of its projection, in the user's units."""
        _, _, axes, variances, other, n_parameters = self.shared
        (d, p), found = self.directions.shape, np.zeros(len(X))
        if not n_parameters and self.columns is not None:
            return found
        constant = np.log(2 * math.pi * variances).sum()
        constant += (p - d - len(axes)) * math.log(2 * math.pi * other)
        for part in chunks(*X.shape):
            along = (residuals := self.residuals(X[part])) @ axes.T
            squares = along**2 @ (1 / variances) + ((residuals - along @ axes) ** 2).sum(1) / other
            slopes = self.units.log_slopes(X[part])
            slopes = slopes if self.columns is None else np.delete(slopes, self.columns, 1)
            found[part] = slopes.sum(1) - (constant + squares) / 2
        return _complete(found)

    def sample(self, projected: np.ndarray, within: Units, rng: np.random.Generator) -> np.ndarray:
        """Whole rows with these projections."""
        _, _, axes, variances, other, _ = self.shared
        normals = rng.normal(size=(len(projected), self.directions.shape[1]))
        normals -= normals @ self.directions.T @ self.directions
        stretched = normals @ axes.T * (np.sqrt(variances) - other**0.5) @ axes
        expected = self._expected(within.transformed(projected))
        rows = self.units.restore(expected + other**0.5 * normals + stretched)
        if self.columns is not None:
            rows[:, self.columns] = projected
        return rows

    def _expected(self, scores: np.ndarray) -> np.ndarray:
        mean, loadings, *_ = self.shared
        return mean + (scores - self.directions @ mean) @ loadings.T

    # The next three take the mixture's parameters, and give those of the transformed columns.

    def means(self, means: np.ndarray) -> np.ndarray:
        return self.units.centre + self.units.scale * self._expected(means)

    def variances(self, covariances: np.ndarray) -> np.ndarray:
        _, loadings, axes, variances, other, _ = self.shared
        shared = (variances - other) @ axes**2 + other * (1 - (self.directions**2).sum(0))
        own = (loadings @ covariances * loadings).sum(-1)
        return (own + np.maximum(shared, 0)) * self.units.scale**2

    def covariances(self, covariances: np.ndarray, columns: Any = slice(None)) -> np.ndarray:
        _, loadings, axes, variances, other, _ = self.shared
        A, B, L = self.directions[:, columns], axes[:, columns], loadings[columns]
        shared = B.T * (variances - other) @ B + other * (np.eye(len(L)) - A.T @ A)
        found = (L @ covariances @ L.T + shared) * (scale := self.units.scale[columns])
        found *= scale[:, None]
        return (found + found.mT) / 2

    @property
    def n_flat(self) -> int:
        """The axes along which the residuals have only the least variance that is allowed."""
        (d, p), shared = self.directions.shape, self.shared
        is_full = shared.n_parameters == (p - d) * (p + d + 3) // 2
        return (p - d - len(shared.axes)) * is_full

    @property
    def precisions(self) -> np.ndarray:
        """What the residuals add to the diagonal of every precision matrix, in these units."""
        (_, L, axes, variances, other, n_parameters), A = self.shared, self.directions
        lengths = 1 - 2 * (L.T * A).sum(0) + (L.T @ L @ A * A).sum(0)
        found = (1 / variances - 1 / other) @ (axes - axes @ L @ A) ** 2 + lengths / other
        return np.maximum(found, 0) * (n_parameters > 0)


def _positive(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1.0)


def _complete(values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise ValueError(
            "a fit with a subspace needs whole rows; fill the missing values with its `impute`, or "
            "drop those rows"
        )
    return values
