"""What the two steps hand to each other. Device code keeps its lanes on the last axes."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._numerics.lanes import einsum
from .._numerics.spectrum import Spectrum

Class = TypeVar("Class", bound=type)


def serializable(cls: Class) -> Class:
    """Let a function that takes or returns this named tuple be serialized by `jax.export`."""
    jax.export.register_namedtuple_serialization(cls, serialized_name=f"cpmbc_jax.{cls.__name__}")
    return cls


@serializable
class Statistics(NamedTuple):
    """What the M-step needs to know about the data."""

    counts: Float[Array, " k"]
    means: Float[Array, "k p"]
    scatters: Float[Array, "k p p"]  # sample covariances, with divisor `counts`


@serializable
class Mixture(NamedTuple):
    """A Gaussian mixture with covariances volume · R diag(shape) R′, where each det(shape) = 1.

    A batch of mixtures has its batch axes first. Densities hold for any positive volumes and
    shapes and any invertible R, so that an optimizer may move those leaves freely.
    """

    weights: Float[Array, "*batch k"]
    means: Float[Array, "*batch k p"]
    volumes: Float[Array, "*batch k"]
    shapes: Float[Array, "*batch k p"]
    rotations: Float[Array, "*batch k p p"]

    @property
    def covariances(self) -> Float[Array, "*batch k p p"]:
        scaled = self.rotations * (self.volumes[..., None] * self.shapes)[..., None, :]
        # NumPy arrays must stay out of JAX, which may be set to round them to float32.
        if isinstance(scaled, Array):
            product = einsum("...ab,...cb->...ac", scaled, self.rotations)
        else:
            product = scaled @ self.rotations.swapaxes(-1, -2)
        return (product + product.swapaxes(-1, -2)) / 2


class Components(NamedTuple):
    """A mixture as the steps use it."""

    weights: Float[Array, "k ..."]
    means: Float[Array, "k p ..."]
    spectrum: Spectrum


def to_components(mixture: Mixture) -> Components:
    values = mixture.volumes[..., None] * mixture.shapes
    return Components(mixture.weights, mixture.means, Spectrum(values, mixture.rotations))


def to_mixture(components: Components) -> Mixture:
    """For NumPy or JAX arrays, with any batch axes first."""
    weights, means, (values, rotations) = components
    xp = jnp if isinstance(values, Array) else values.__array_namespace__()
    volumes = xp.exp(xp.log(values).mean(-1))
    return Mixture(weights, means, volumes, values / volumes[..., None], rotations)
