"""Best volumes and shapes for given variances, where truncations alone find them."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .lanes import epsilon, iterate
from .truncation import truncate

Variances = Float[Array, "k p ..."]
PerComponent = Float[Array, "k ..."]
Members = Float[Array, "classes k ..."]

_MAX_ALTERNATIONS = 2000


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


def proportional_volumes(
    variances: Variances,
    volumes: PerComponent,
    counts: PerComponent,
    members: Members,
    c_volume: Array,
    c_shape: Array,
    active: Bool[Array, "..."],
) -> PerComponent:
    """The volumes at which `pooled_shapes` and `best_volumes` agree, in the `active` lanes."""
    problem = (variances, counts, members, c_volume, c_shape)
    return jnp.exp(_fixed_point(problem, jax.lax.stop_gradient(jnp.log(volumes)), active))


def _alternate(problem: tuple, log_volumes: Array) -> Array:
    variances, counts, members, c_volume, c_shape = problem
    shapes = pooled_shapes(variances, jnp.exp(log_volumes), counts, members, c_shape)
    return jnp.log(best_volumes(variances, shapes, counts, c_volume))


@jax.custom_jvp
def _fixed_point(problem: tuple, log_volumes: Array, active: Array) -> Array:
    def step(old: Array) -> tuple[Array, Array]:
        new = _alternate(problem, old)
        return new, jnp.abs(new - old).max(0) > epsilon(new) ** 0.75

    return iterate(step, log_volumes, active, _MAX_ALTERNATIONS)[0]


@_fixed_point.defjvp
def _fixed_point_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    problem, solution = primals[0], _fixed_point(*primals)
    _, push = jax.jvp(lambda inputs: _alternate(inputs, solution), (problem,), (tangents[0],))
    slope = jax.jacfwd(functools.partial(_alternate, problem))(solution)
    # The margin keeps the unused derivative of an inactive lane finite.
    unit = (1 + 16 * epsilon(solution)) * jnp.eye(len(solution), dtype=solution.dtype)
    return solution, jnp.linalg.solve(unit - slope, push)
