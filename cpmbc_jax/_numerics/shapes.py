"""Best volumes and shapes for given variances, where truncations alone find them."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .lanes import epsilon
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


def settled_volumes(
    variances: Variances,
    volumes: PerComponent,
    counts: PerComponent,
    members: Members,
    c_volume: Array,
    c_shape: Array,
) -> PerComponent:
    """`volumes`, differentiated as the point where `pooled_shapes` and `best_volumes` agree."""
    return _fixed_point((variances, counts, members, c_volume, c_shape), volumes)


def _alternate(problem: tuple, log_volumes: Array) -> Array:
    variances, counts, members, c_volume, c_shape = problem
    shapes = pooled_shapes(variances, jnp.exp(log_volumes), counts, members, c_shape)
    return jnp.log(best_volumes(variances, shapes, counts, c_volume))


@jax.custom_jvp
def _fixed_point(problem: tuple, volumes: Array) -> Array:
    return volumes


@_fixed_point.defjvp
def _fixed_point_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, volumes = primals
    logs = jnp.log(volumes)
    _, push = jax.jvp(lambda inputs: _alternate(inputs, logs), (problem,), (tangents[0],))
    slope = jax.jacfwd(functools.partial(_alternate, problem))(logs)
    # The margin keeps this finite where the shapes are not pooled, and it goes unused.
    unit = (1 + 16 * epsilon(logs)) * jnp.eye(len(logs), dtype=logs.dtype)
    return volumes, volumes * jnp.linalg.solve(unit - slope, push)
