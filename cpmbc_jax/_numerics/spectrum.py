"""Covariance matrices held as eigenvalues and axes."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .lanes import identity_like, matmul, transpose
from .rotations import variances_along


class Spectrum(NamedTuple):
    """Σ = R diag(λ) R′ for each component."""

    eigenvalues: Float[Array, "k p ..."]
    rotations: Float[Array, "k p p ..."]

    @property
    def matrices(self) -> Float[Array, "k p p ..."]:
        return matmul(self.rotations * self.eigenvalues[:, None], transpose(self.rotations))


def spherical_like(scatters: Float[Array, "k p p ..."]) -> Spectrum:
    """Identity matrices, from which an M-step starts when it has no previous value."""
    return Spectrum(jnp.ones_like(scatters[:, 0]), identity_like(scatters))


def deviance(
    spectrum: Spectrum, counts: Float[Array, "k ..."], scatters: Float[Array, "k p p ..."]
) -> Float[Array, "..."]:
    """Σ_j n_j (log|Σ_j| + tr Σ_j⁻¹ S_j), which every M-step minimizes."""
    values = spectrum.eigenvalues
    terms = jnp.log(values) + variances_along(scatters, spectrum.rotations) / values
    return (counts * terms.sum(1)).sum(0)


def distance(old: Spectrum, new: Spectrum) -> Float[Array, "k ..."]:
    """The largest entry of new - old in units where old is the identity."""
    root = matmul(transpose(old.rotations), new.rotations)
    root *= jnp.sqrt(new.eigenvalues[:, None] / old.eigenvalues[:, :, None])
    return jnp.abs(matmul(root, transpose(root)) - identity_like(root)).max((1, 2))
