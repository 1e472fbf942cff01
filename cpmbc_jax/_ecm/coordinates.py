"""The state of a user's own iteration as one vector, in which it is measured and differentiated.

A `Mixture` enters by its weights, means and covariances, because its axes have no fixed sign or
order. Other floats enter as they are, except that an infinite one counts as a constant.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._numerics.lanes import divisor, einsum, epsilon
from .._numerics.moments import outer, variances_of
from .._numerics.rotations import Pool, variances_along
from .._numerics.spectrum import Spectrum, change_of_spectrum
from .state import Components, Mixture, Statistics, to_components, to_mixture

Tree = TypeVar("Tree")
Vector = Float[Array, " m"]

# An array that tends to zero is measured against this share of the largest number in the state.
_LEAST_SCALE = 1e-3
_SAME_AXES = 1e-6


def is_float(a: Any) -> bool:
    return jnp.issubdtype(a.dtype, jnp.floating)


def _is_whole(node: Any) -> bool:
    """Whether it is a `Mixture` or `Statistics` with the usual arrays, and so is read as one."""
    if not isinstance(node, Mixture | Statistics):
        return False
    arrays = node[:-1] if isinstance(node, Mixture) and node.rotations is None else node
    if not all(isinstance(a, jax.Array) and is_float(a) for a in arrays):
        return False
    shape, last = node.means.shape, arrays[-1].shape
    return len(shape) > 1 and node[0].shape == shape[:-1] and last in (shape, (*shape, shape[-1]))


def _parts(state: Any) -> list[Any]:
    return [a for a in jax.tree.leaves(state, _is_whole) if _is_whole(a) or is_float(a)]


def _arrays(part: Any) -> tuple[Array, ...]:
    if isinstance(part, Mixture):
        if part.rotations is None:
            return part.weights, part.means, part.volumes[..., None] * part.shapes
        return part.weights, part.means, part.covariances
    return tuple(part) if _is_whole(part) else (jnp.where(jnp.isinf(part), 0, part),)


def _joined(arrays: list[Array]) -> Vector:
    return jnp.concatenate([a.ravel() for a in arrays] or [jnp.zeros(1)])


def as_vector(state: Any) -> Vector:
    return _joined([a for part in _parts(state) for a in _arrays(part)])


def least_scale(start: Vector) -> Array:
    return _LEAST_SCALE * jnp.minimum(jnp.abs(start).max(), 1)


def units(state: Any, least: Array) -> Vector:
    """The factor by which a change of each coordinate counts, which is never zero.

    A component is measured by its spread, and counts less if it is light. Any other array is
    measured by its largest entry, or by `least`.
    """
    parts, found = [_arrays(part) for part in _parts(state)], []
    sizes = [jnp.abs(arrays[0]).max(initial=0) for arrays in parts]
    least = jnp.maximum(least, least_scale(_joined(sizes)))
    for arrays, size in zip(parts, sizes):
        if len(arrays) == 1:
            factors: tuple = (1 / divisor(jnp.maximum(size, least)),)
        else:
            counts, means, covariances = arrays
            total = divisor(counts.sum(-1, keepdims=True))
            variances = variances_of(covariances, means)
            root = jnp.sqrt(jnp.maximum(counts / total, epsilon(counts)))[..., None]
            floor = epsilon(means) * (
                epsilon(means) ** 0.5 * means**2 + variances.max(-2, keepdims=True)
            )
            unit = lax.rsqrt(divisor(jnp.maximum(variances, floor)))
            factors = 1 / total, root * unit, outer(root**0.5 * unit, covariances)
        found += [jnp.broadcast_to(factor, a.shape) for factor, a in zip(factors, arrays)]
    return _joined(found) if found else jnp.ones(1)


def _rebuilt(state: Tree, vector: Vector, build: Callable[..., Any]) -> Tree:
    """The state with `build(part, *its pieces of the vector)` in the place of each part."""
    end = 0

    def piece(shape: tuple[int, ...], dtype: Any) -> Array:
        nonlocal end
        start, end = end, end + int(np.prod(shape))
        return vector[start:end].reshape(shape).astype(dtype)

    def one(part: Any) -> Any:
        if not _is_whole(part):
            return build(part, piece(part.shape, part.dtype)) if is_float(part) else part
        like = part[0], part[1], jax.tree.leaves(part)[-1]
        return build(part, *(piece(a.shape, a.dtype) for a in like))

    return jax.tree.map(one, state, is_leaf=_is_whole)


def from_vector(vector: Vector, like: Tree) -> Tree:
    """A state near `like`. A covariance that is not positive definite gives NaN."""

    def build(part: Any, *pieces: Array) -> Any:
        if not _is_whole(part):
            return jnp.where(jnp.isinf(part), part, pieces[0])
        # No component may be leapt out of existence.
        counts = jnp.maximum(pieces[0], part[0] / 10)
        if isinstance(part, Statistics):
            return Statistics(counts, *pieces[1:])
        spectrum = Spectrum(pieces[2], None)
        if part.rotations is not None:
            spectrum = _each(_decomposed, pieces[2], part.rotations)
        return to_mixture(Components(counts, pieces[1], spectrum))

    return _rebuilt(like, vector, build)


def as_change(vector: Vector, state: Tree) -> Tree:
    """The change of the state's floats that changes `as_vector(state)` by `vector`."""

    def build(part: Any, *pieces: Array) -> Any:
        if not isinstance(part, Mixture):
            return Statistics(*pieces) if _is_whole(part) else pieces[0]
        point = to_components(part)
        moved = Spectrum(pieces[2], None)
        if part.rotations is not None:
            moved = _each(_spectrum_change, pieces[2], *point.spectrum)
        return jax.jvp(to_mixture, (point,), (Components(pieces[0], pieces[1], moved),))[1]

    return _rebuilt(state, vector, build)


def _each(function: Callable[..., Spectrum], matrices: Array, *others: Array) -> Spectrum:
    """For a mixture that may have batch axes."""
    for _ in range(matrices.ndim - 3):
        function = jax.vmap(function)
    return function(matrices, *others)


def _sharing(rotations: Array) -> Pool:
    """Sums over the components that have the same axes, which a step may need to stay the same."""
    same = jnp.abs(rotations[:, None] - rotations).max((2, 3)) < _SAME_AXES
    return lambda x: einsum("jk,kab->jab", same.astype(x.dtype), x)


def _decomposed(covariances: Array, previous_axes: Array) -> Spectrum:
    # With unequal factors, the members of a class do not cancel each other's shapes.
    factors = jnp.arange(1, len(covariances) + 1, dtype=covariances.dtype)[:, None, None]
    rotations = jnp.linalg.eigh(_sharing(previous_axes)(factors * covariances))[1][..., ::-1]
    return Spectrum(variances_along(covariances, rotations), rotations)


def _spectrum_change(change: Array, values: Array, rotations: Array) -> Spectrum:
    return change_of_spectrum(Spectrum(values, rotations), change, _sharing(rotations))
