"""Best volumes and shapes for given variances, where truncations alone find them."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .truncation import truncate

Variances = Float[Array, "k p ..."]
PerComponent = Float[Array, "k ..."]
Members = Float[Array, "classes k ..."]


def volumes_of(eigenvalues: Variances) -> PerComponent:
    return jnp.exp(jnp.log(eigenvalues).mean(1))


def best_shapes(variances: Variances, c_shape: Array) -> Variances:
    """Each row's best shape with largest / smallest at most `c_shape`, whatever its volume."""
    clipped = jnp.swapaxes(truncate(jnp.swapaxes(variances, 0, 1), c_shape), 0, 1)
    return clipped / volumes_of(clipped)[:, None]


def best_volumes(
    variances: Variances, shapes: Variances, counts: PerComponent, c_volume: Array
) -> PerComponent:
    """Best volumes for fixed shapes, with largest / smallest at most `c_volume`."""
    return truncate((variances / shapes).mean(1), c_volume, counts)


def class_totals(members: Members, x: Variances) -> Float[Array, "classes p ..."]:
    return (members[:, :, None] * x).sum(1)


def from_classes(members: Members, x: Float[Array, "classes p ..."]) -> Variances:
    return (members[:, :, None] * x[:, None]).sum(0)


def pooled_shapes(
    variances: Variances,
    volumes: PerComponent,
    counts: PerComponent,
    members: Members,
    c_shape: Array,
) -> Variances:
    """For fixed volumes, the best shape that the members of each class can share."""
    pooled = class_totals(members, (counts / volumes)[:, None] * variances)
    return from_classes(members, best_shapes(jnp.where(pooled > 0, pooled, 1), c_shape))
