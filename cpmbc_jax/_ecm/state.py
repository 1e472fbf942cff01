"""What the two steps hand to each other. Device code keeps its lanes on the last axes.

The methods of the public tuples compute with NumPy if none of their arrays is JAX's. JAX may be
set to round to float32, and the host level would have to compile.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._numerics.derivatives import constant_unless_finite
from .._numerics.lanes import broadcasting, floating_alike, namespace, product
from .._numerics.moments import merged_moments, weighted_moments
from .._numerics.spectrum import Spectrum, decompose_definite

Class = TypeVar("Class", bound=type)


def serializable(cls: Class) -> Class:
    """Let a function that takes or returns this named tuple be serialized by `jax.export`."""
    jax.export.register_namedtuple_serialization(cls, serialized_name=f"cpmbc_jax.{cls.__name__}")
    return cls


def check_shapes(**arrays: tuple[Any, str]) -> None:
    """Each array comes with a letter for each axis. Axes with the same letter must be as long."""
    sizes: dict[str, int] = {}
    for name, (array, axes) in arrays.items():
        wanted = ", ".join(str(sizes.get(axis, axis)) for axis in axes) + "," * (len(axes) == 1)
        lengths = (sizes.setdefault(axis, size) for axis, size in zip(axes, array.shape))
        if array.ndim != len(axes) or tuple(lengths) != array.shape:
            remedy = "; use jax.vmap for a batch" * (array.ndim > len(axes))
            raise ValueError(f"{name} must have shape ({wanted}), not {array.shape}{remedy}")


@serializable
class Statistics(NamedTuple):
    """What the M-step needs to know about the data.

    Attributes:
        counts: The weight of the rows in each component, of shape (k,).
        means: Their means, of shape (k, p).
        scatters: Their covariances with the counts as divisors, of shape (k, p, p). For a
            `Mixture` without rotations they are only the variances, of shape (k, p).
    """

    counts: Float[Array, " k"]
    means: Float[Array, "k p"]
    scatters: Float[Array, "k p p"] | Float[Array, "k p"]

    @classmethod
    @broadcasting
    def from_responsibilities(
        cls,
        X: Float[ArrayLike, "n p"],
        responsibilities: Float[ArrayLike, "n k"],
        diagonal: bool = False,
    ) -> "Statistics":
        """Compute the statistics of rows that are shared among the components.

        Args:
            X: The rows, of shape (n, p).
            responsibilities: Each row's weight in each component, of shape (n, k). Multiply them by
                any sample weights. A row whose responsibilities are all zero has no effect,
                whatever it holds.
            diagonal: Whether to compute only the variances, for a diagonal model. It is static.

        Returns:
            The statistics.

        Raises:
            ValueError: If an argument has the wrong shape or type.
        """
        rows, shares = floating_alike(X=X, responsibilities=responsibilities)
        check_shapes(X=(rows, "np"), responsibilities=(shares, "nk"))
        used = namespace(rows).where((shares != 0).any(1, keepdims=True), rows, 0)
        rows, shares = constant_unless_finite((used, shares), (rows, shares))
        return cls(*weighted_moments(rows, shares, diagonal))

    @broadcasting
    def merge(self, other: "Statistics", decay: ArrayLike = 1.0) -> "Statistics":
        """Combine the statistics of two sets of rows.

        Args:
            other: The statistics of the second set.
            decay: The factor by which the counts of this set are multiplied.

        Returns:
            The statistics of both sets together.

        Raises:
            ValueError: If an argument has the wrong shape or type.
        """
        if not isinstance(other, Statistics):
            raise ValueError(
                f"other must be a Statistics, not of type {type(other).__name__}; pass the first "
                "of the two results of e_step"
            )
        names = [*self._fields, *(f"other.{name}" for name in self._fields), "decay"]
        arrays = floating_alike(**dict(zip(names, (*self, *other, decay))))
        axes = ("k", "kp", "kp" if arrays[2].ndim == 2 else "kpp")
        check_shapes(**dict(zip(names, zip(arrays, axes * 2 + ("",)))))
        judged = [arrays[0], arrays[3], arrays[6]]
        for counts, *rest in (arrays[:3], arrays[3:6]):
            judged += [namespace(counts).where(counts != 0, a.T, 0) for a in rest]
        arrays = constant_unless_finite(judged, arrays)
        counts, means, scatters, *others, decay = arrays
        return Statistics(*merged_moments((decay * counts, means, scatters), Statistics(*others)))


@serializable
class Mixture(NamedTuple):
    """The parameters of a mixture, as a named tuple of arrays.

    Each covariance is volume · R diag(shape) R′, where the entries of the shape multiply to 1. The
    densities hold for any positive volumes and shapes and any invertible R, so that an optimizer
    may move them freely. A batch of mixtures has its batch axes first.

    Attributes:
        weights: Of shape (k,).
        means: Of shape (k, p).
        volumes: Of shape (k,).
        shapes: Of shape (k, p).
        rotations: The matrices R, with the axes as their columns, of shape (k, p, p). None stands
            for the coordinate axes. The covariances are then diagonal, and no step builds a p × p
            matrix. Such a mixture needs a model with `rotation="I"`.
    """

    weights: Float[Array, "*batch k"]
    means: Float[Array, "*batch k p"]
    volumes: Float[Array, "*batch k"]
    shapes: Float[Array, "*batch k p"]
    rotations: Any = None  # Float[Array, "*batch k p p"]

    @property
    def covariances(self) -> Float[Array, "*batch k p p"]:
        """The covariance matrices, of shape (k, p, p)."""
        values = (self.volumes[..., None] * self.shapes)[..., None, :]
        if self.rotations is None:
            xp = namespace(values)
            return xp.where(xp.eye(values.shape[-1], dtype=bool), values, 0)
        scaled = self.rotations * values
        found = product(scaled, self.rotations.swapaxes(-1, -2))
        return (found + found.swapaxes(-1, -2)) / 2

    @classmethod
    @broadcasting
    def from_covariances(
        cls,
        weights: Float[ArrayLike, " k"],
        means: Float[ArrayLike, "k p"],
        covariances: Float[ArrayLike, "k p p"],
    ) -> "Mixture":
        """Make a mixture from the usual parameters.

        Args:
            weights: Of shape (k,).
            means: Of shape (k, p).
            covariances: Of shape (k, p, p).

        Returns:
            The mixture.

        Raises:
            ValueError: If a shape is wrong, or a covariance is not symmetric and positive definite.
                A traced one gives NaN in its place, which `solve` reports as `Status.COLLAPSED`.
        """
        given = floating_alike(weights=weights, means=means, covariances=covariances)
        check_shapes(weights=(given[0], "k"), means=(given[1], "kp"), covariances=(given[2], "kpp"))
        spectrum, definite = decompose_definite(given[2])
        if not isinstance(definite, jax.core.Tracer) and not definite.all():
            raise ValueError(
                f"covariances[{np.argmin(definite)}] is not a symmetric, positive definite matrix "
                f"in {given[2].dtype}; check it, or add a small number to its diagonal"
            )
        found, xp = to_mixture(Components(given[0], given[1], spectrum)), namespace(definite)
        return found._replace(
            volumes=xp.where(definite, found.volumes, xp.nan),
            shapes=xp.where(definite[:, None], found.shapes, xp.nan),
        )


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
    xp = namespace(values)
    volumes = xp.exp(xp.log(values).mean(-1))
    return Mixture(weights, means, volumes, values / volumes[..., None], rotations)
