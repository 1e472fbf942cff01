"""Covariance matrices held as eigenvalues and axes."""

import contextlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .derivatives import with_derivative
from .lanes import diagonal, divisor, epsilon, identity_like, matmul, namespace, product, transpose
from .moments import as_matrices
from .rotations import Pool, variances_along

# The asymmetry that rounding may have left in a covariance, in units of correlation.
_ASYMMETRY = 1e-3


class Spectrum(NamedTuple):
    """Σ = R diag(λ) R′ for each component.

    Without R the axes are the columns, and the scatters that go with it are only their diagonals.
    """

    eigenvalues: Float[Array, "k p ..."]
    rotations: Any  # of shape (k, p, p, ...), or None

    @property
    def is_diagonal(self) -> bool:
        return self.rotations is None

    @property
    def n_entries(self) -> int:
        """That are stored of one covariance."""
        return n_entries(self.eigenvalues.shape[1], self.is_diagonal)

    @property
    def scatters(self) -> Any:
        """The covariances, in the form of the scatters that go with this spectrum."""
        if self.is_diagonal:
            return self.eigenvalues
        multiply = product if namespace(*self) is np and self.rotations.ndim == 3 else matmul
        return multiply(self.rotations * self.eigenvalues[:, None], self.rotations.swapaxes(1, 2))

    @property
    def inverse(self) -> "Spectrum":
        return self._replace(eigenvalues=1 / self.eigenvalues)

    @property
    def roots(self) -> Any:
        """Matrices whose products with their transposes are the covariances, in the same form."""
        spreads = self.eigenvalues**0.5
        return spreads if self.is_diagonal else self.rotations * spreads[:, None]

    @property
    def variances(self) -> Any:
        """Of the columns."""
        return self.of_columns(self.eigenvalues)

    def of_columns(self, along_axes: Any) -> Any:
        """The diagonal of R diag(`along_axes`) R′."""
        if self.is_diagonal:
            return along_axes
        return (self.rotations**2 * along_axes[:, None]).sum(2)

    def in_form(self, diagonal: bool) -> "Spectrum":
        """Only the variances of the columns, or the same covariances with rotations."""
        if diagonal == self.is_diagonal:
            return self
        if diagonal:
            return Spectrum(self.variances, None)
        ones = namespace(self.eigenvalues).ones_like(self.eigenvalues)
        return self._replace(rotations=as_matrices(ones))

    # The next four take rows of shape (..., k, m, p), and a spectrum with any batch axes first.

    def to_axes(self, rows: Any) -> Any:
        return rows if self.is_diagonal else product(rows, self.rotations)

    def from_axes(self, rows: Any) -> Any:
        return rows if self.is_diagonal else product(rows, self.rotations.swapaxes(-1, -2))

    def whitened(self, rows: Any) -> Any:
        """In coordinates in which the covariance is the identity."""
        return self.to_axes(rows) / self.eigenvalues[..., None, :] ** 0.5

    def solved(self, rows: Any) -> Any:
        """Multiplied by the precision matrix."""
        return self.from_axes(self.to_axes(rows) / self.eigenvalues[..., None, :])

    @property
    def precisions(self) -> Float[Array, "k p p ..."]:
        return matmul(self.rotations / self.eigenvalues[:, None], transpose(self.rotations))


def n_entries(p: int, diagonal: bool) -> int:
    """That are stored of one covariance."""
    return p if diagonal else p * p


def rows_needed(p: int, diagonal: bool) -> int:
    """The fewest from which a mean and a covariance can be estimated."""
    return 2 if diagonal else p + 1


def spherical_like(scatters: Float[Array, "k p p ..."]) -> Spectrum:
    """Identity matrices, from which an M-step starts when it has no previous value."""
    return Spectrum(jnp.ones_like(scatters[:, 0]), identity_like(scatters))


def decompose(matrices: Float[Array, "k p p"]) -> Spectrum:
    """The eigenvalues, largest first, and the eigenvectors.

    Every derivative of `.scatters` is right, even where eigenvalues tie and that of `eigh` is NaN.
    """
    values, rotations = jnp.linalg.eigh(lax.stop_gradient(matrices))
    spectrum = Spectrum(values[:, ::-1], rotations[:, :, ::-1])
    return with_derivative(_decomposition_rule, matrices, spectrum)


def from_roots(roots: Any) -> Spectrum:
    """The spectrum of roots · roots′, for NumPy or JAX. Small eigenvalues keep their digits."""
    rotations, spreads, _ = namespace(roots).linalg.svd(roots)
    return Spectrum(spreads**2, rotations)


def decompose_definite(matrices: Any) -> tuple[Spectrum, Any]:
    """As `decompose`, for NumPy or JAX, and which matrices are symmetric and positive definite.

    The others count as the identity.
    """
    xp, p = namespace(matrices), matrices.shape[-1]
    constant = matrices if xp is np else lax.stop_gradient(matrices)
    mirrored, identity = constant.swapaxes(1, 2), xp.eye(p, dtype=matrices.dtype)
    with np.errstate(invalid="ignore"):
        roots = _cholesky((constant + mirrored) / 2)
        spreads = xp.sqrt(xp.diagonal(constant, 0, 1, 2))
        symmetric = (
            xp.abs(constant - mirrored) <= _ASYMMETRY * spreads[:, None] * spreads[..., None]
        )
    regular = xp.diagonal(roots, 0, 1, 2) > (4 * p * epsilon(matrices)) ** 0.5 * spreads
    definite = symmetric.all((1, 2)) & regular.all(1)
    spectrum = from_roots(xp.where(definite[:, None, None], roots, identity))
    if xp is not np:
        matrices = jnp.where(definite[:, None, None], matrices, identity)
        spectrum = with_derivative(_decomposition_rule, matrices, spectrum)
    return spectrum, definite


def _cholesky(matrices: Any) -> Any:
    """NaN for a matrix that has no factor."""
    if namespace(matrices) is jnp:
        return jnp.linalg.cholesky(matrices)
    roots = np.full_like(matrices, np.nan)
    for root, matrix in zip(roots, matrices):
        with contextlib.suppress(np.linalg.LinAlgError):
            root[:] = np.linalg.cholesky(matrix)
    return roots


def _decomposition_rule(_: Array, spectrum: Spectrum, change: Array) -> tuple[Spectrum, Spectrum]:
    return spectrum, change_of_spectrum(spectrum, change)


def change_of_spectrum(spectrum: Spectrum, change: Array, pool: Pool = lambda x: x) -> Spectrum:
    """With dR = R A, solve A Λ + dΛ + Λ A′ = R⁻¹ dΣ R⁻ᵀ.

    The components of a pool turn together, by the angles that fit them best. A symmetric part of A
    carries what is left, as it does between tied axes.
    """
    values, rotations = spectrum
    inverse = jnp.linalg.inv(rotations)
    turned = matmul(inverse, matmul(change, transpose(inverse)))
    turned = (turned + transpose(turned)) / 2
    sums = divisor(values[:, None] + values[:, :, None])
    gaps, wanted = (values[:, None] - values[:, :, None]) / sums, turned / sums
    untied = jnp.where(jnp.abs(gaps) <= epsilon(values) ** 0.45, 0, gaps)
    angles = pool(untied * wanted) / divisor(pool(untied * untied))
    moves = (angles + wanted - angles * gaps) * (1 - identity_like(turned))
    return Spectrum(diagonal(turned), matmul(rotations, moves))


def with_inverse_axes(spectrum: Spectrum) -> Spectrum:
    """The R and λ for which R diag(1 / λ) R′ is each precision matrix, and Π λ its determinant.

    The E-step reads a spectrum in that way. Orthogonal axes come back as they are, but with the
    derivatives of a density whose covariance is R diag(λ) R′ for any invertible R.
    """
    values, rotations = spectrum
    matrices = jnp.moveaxis(rotations, (1, 2), (-2, -1))
    scale = jnp.exp(jnp.linalg.slogdet(matrices)[1] / values.shape[1])[:, None]
    inverse = jnp.moveaxis(jnp.linalg.inv(matrices), (-1, -2), (1, 2))
    return Spectrum(values * scale**2, inverse * scale[:, None])


def deviance(
    spectrum: Spectrum, counts: Float[Array, "k ..."], scatters: Float[Array, "k p p ..."]
) -> Float[Array, "..."]:
    """Σ_j n_j (log|Σ_j| + tr Σ_j⁻¹ S_j), which every M-step minimizes."""
    values = spectrum.eigenvalues
    terms = jnp.log(values) + variances_along(scatters, spectrum.rotations) / values
    return (counts * terms.sum(1)).sum(0)


def distance(old: Spectrum, new: Spectrum) -> Float[Array, "k ..."]:
    """The largest entry of new - old in units where old is the identity."""
    if old.is_diagonal:
        return jnp.abs(new.eigenvalues / old.eigenvalues - 1).max(1)
    root = matmul(transpose(old.rotations), new.rotations)
    root *= jnp.sqrt(new.eigenvalues[:, None] / old.eigenvalues[:, :, None])
    return jnp.abs(matmul(root, transpose(root)) - identity_like(root)).max((1, 2))
