"""Running a model of k components in a kernel that is compiled for more."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .base import CovarianceModel
from .built_in import BuiltIn


@dataclasses.dataclass(frozen=True)
class FirstComponents(CovarianceModel):
    """A model for the first k components. The others are empty, and copy the first."""

    model: CovarianceModel
    k: int

    static = ("k",)

    @property
    def rotation(self) -> str:  # type: ignore[override]
        return self.model.rotation

    def eigenvalues(self, variances: Array, counts: Array) -> Array:
        own = jnp.asarray(self.model.eigenvalues(variances[: self.k], counts[: self.k]))
        return jnp.concatenate([own, jnp.repeat(own[:1], len(counts) - self.k, 0)])


def for_width(model: CovarianceModel, k: int, width: int, p: int) -> CovarianceModel:
    """The model for `width` components, of which k are used.

    Most models take empty components as they come, so that nearby values of k share a kernel. One
    that holds something for each of its components cannot.
    """
    if k == width or isinstance(model, BuiltIn) or _takes(model, width, p):
        return model
    return FirstComponents(model, k)


def for_kernel(model: CovarianceModel, k: int, p: int, diagonal: bool) -> CovarianceModel:
    """The equivalent that shares its kernel most widely. Diagonal ones have no axes to share."""
    return model if diagonal else model.for_shared_kernel(k, p)


def _takes(model: CovarianceModel, k: int, p: int) -> bool:
    try:
        found = jax.eval_shape(model.eigenvalues, jnp.ones((k, p)), jnp.ones(k))
    except (TypeError, ValueError):
        return False
    return jnp.shape(found) == (k, p)
