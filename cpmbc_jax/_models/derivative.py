"""The derivative of an exact M-step, for every family at once.

A change of the covariances is written dR = R A, so that R′ dΣ R = dΛ + A Λ + Λ A′. Between axes
with distinct eigenvalues A is a rotation, found from the optimality of the axes. Between tied
axes no finite rotation can split the tie, and a symmetric A carries the change instead. The
derivative of R Λ R′ is thus always right, though that of R alone means nothing at a tie.

The rule is itself differentiable, which gives the higher derivatives. At such a tie they are NaN.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._numerics.derivatives import one_with_nan_derivative
from .._numerics.krylov import solve_linear
from .._numerics.lanes import diagonal, divisor, einsum, epsilon, matmul, transpose
from .._numerics.rotations import in_axes
from .._numerics.spectrum import Spectrum
from .base import CovarianceModel, Manner, positive


def _differences(x: Float[Array, "k p"]) -> Float[Array, "k p p"]:
    return x[:, :, None] - x[:, None]


def _sums(x: Float[Array, "k p"]) -> Float[Array, "k p p"]:
    return x[:, :, None] + x[:, None]


class _Slopes(NamedTuple):
    """The Jacobians of the eigenvalues. Dense, they are compiled once and not at every use."""

    values: Float[Array, "k p"]
    by_variances: Float[Array, "k p k p"]
    by_others: Float[Array, "k p others"]  # the constants, the counts, the previous log-volumes


def _eigenvalue_slopes(
    model: CovarianceModel,
    counts: Array,
    variances: Array,
    previous: Array,
    members: Any,
    rest: bool,
) -> _Slopes:
    """Of one step from the `previous` eigenvalues or, with `rest`, of its fixed point there."""
    k = len(counts)
    flat, unravel = ravel_pytree((variances, model, counts, jnp.zeros_like(counts)))

    def eigenvalues(flat: Array) -> tuple[Array, Array]:
        variances, model, counts, growth = unravel(flat)
        before = previous * jnp.exp(growth)[:, None]
        found = model._eigenvalues(positive(variances), counts, before, members, Manner(exact=True))
        return found, found

    slopes, values = jax.jacfwd(eigenvalues, has_aux=True)(flat)
    if rest:
        volumes = (slopes / values[..., None]).mean(1)
        # The margin keeps this finite where volumes and shapes can trade freely.
        unit = (1 + 16 * epsilon(values)) * jnp.eye(k, dtype=values.dtype)
        feedback = jnp.linalg.solve(unit - volumes[:, -k:], volumes)
        slopes += einsum("kpj,jm->kpm", slopes[..., -k:], feedback)
    size = values.size
    return _Slopes(values, slopes[..., :size].reshape(values.shape * 2), slopes[..., size:])


def _linearize_diagonal(
    model: CovarianceModel, counts: Array, variances: Array, before: Array, rest: bool
) -> Callable[..., Spectrum]:
    """`linearize` without a Jacobian, which would have (k p)² entries."""

    def eigenvalues(
        model: CovarianceModel, counts: Array, variances: Array, growth: Array
    ) -> Array:
        previous = before * jnp.exp(growth)[:, None]
        return model._eigenvalues(positive(variances), counts, previous, None, Manner(exact=True))

    inputs, none = (model, counts, variances), jnp.zeros_like(counts)
    values, linear = jax.linearize(eigenvalues, *inputs, none)
    by_growth = functools.partial(linear, *jax.tree.map(jnp.zeros_like, inputs))

    def apply(d_model: Any, d_counts: Array, d_variances: Array, growth: Array = none) -> Spectrum:
        change = linear(d_model, d_counts, d_variances, growth)
        if rest and model._needs_one_step() is not True:
            unit = 1 + 16 * epsilon(values)  # as in `_eigenvalue_slopes`
            growth = solve_linear(
                lambda g: unit * g - (by_growth(g) / values).mean(1), (change / values).mean(1)
            )
            change += by_growth(growth)
        return Spectrum(change, None)

    return apply


def linearize(
    model: CovarianceModel,
    counts: Array,
    scatters: Array,
    solution: Spectrum,
    previous: Array | None = None,
) -> Callable[..., Spectrum]:
    """The linear map from changes of the model, counts and scatters to that of `solution`.

    Given the `previous` eigenvalues, the solution is one step from those, with axes that are not
    shared, and the map also takes the change of their log-volumes.
    """
    before = solution.eigenvalues if previous is None else previous
    if solution.is_diagonal:
        return _linearize_diagonal(model, counts, scatters, before, rest=previous is None)
    members = model._members(*lax.stop_gradient((counts, solution)))
    turned = in_axes((scatters + transpose(scatters)) / 2, solution.rotations)
    variances = diagonal(turned)
    values, by_variances, by_others = _eigenvalue_slopes(
        model, counts, variances, before, members, rest=previous is None
    )

    def respond(d_variances: Array, *others: Any) -> Array:
        """The change of the eigenvalues; `others` are the first few of `by_others`."""
        change = einsum("kpjl,jl->kp", by_variances, d_variances)
        if not others:
            return change
        flat = ravel_pytree(others)[0]
        return change + einsum("kpm,m->kp", by_others[..., : len(flat)], flat)

    if model.rotation == "I":
        return lambda d_model, d_counts, d_scatters, *growth: Spectrum(
            respond(diagonal(d_scatters), d_model, d_counts, *growth), jnp.zeros_like(scatters)
        )
    tolerance = epsilon(values) ** 0.45
    # A class counts as one whatever its size; an empty component follows its class.
    weights = jnp.ones_like(counts) if members is None else counts

    def pool(x: Array) -> Array:
        return x if members is None else einsum("gk,gj,jab->kab", members, members, x)

    def weigh(x: Array) -> Array:
        return pool(weights[:, None, None] * x)

    size = divisor(weigh(jnp.ones_like(turned)))
    contrast = _differences(1 / values)
    tied = weigh(jnp.abs(_differences(jnp.log(values)))) <= tolerance * size
    if members is None:
        # Free axes are eigenvectors, which turn even if truncation has tied their eigenvalues.
        curvature, scale = -_differences(variances), _sums(variances)
        least = jnp.where(tied, tolerance * jnp.maximum(scale, _sums(values)), 0)
        free = jnp.abs(curvature) > least + epsilon(values) ** 0.75 * jnp.abs(scale)
    else:
        curvature = -weigh(contrast * _differences(variances))
        scale = weigh(jnp.abs(contrast) * _sums(variances))
        free = ~tied & (curvature > epsilon(values) ** 0.75 * scale)
    compliance = jnp.where(free, 1 / jnp.where(free, curvature, 1), 0)

    def torque(d_turned: Array, d_values: Array) -> Array:
        """The change of Σ_j n_j (1/λ_ja - 1/λ_jb) T_j,ab, which is zero at the best axes."""
        return weigh(contrast * d_turned - _differences(d_values / values**2) * turned)

    def turning(angles: Array) -> Array:
        product = matmul(turned, angles)
        return product + transpose(product)

    def balance(right: Array) -> Array:
        """The angles whose torque cancels `right`."""
        root = jnp.sqrt(lax.stop_gradient(compliance))  # only a preconditioner

        def stiffness(flat: Array) -> Array:
            scaled = flat.reshape(root.shape)
            angles = root * pool(scaled - transpose(scaled)) / (2 * pool(jnp.ones_like(scaled)))
            d_turned = turning(angles)
            pushed = -root * torque(d_turned, respond(diagonal(d_turned)))
            # The identity outside the free, shared, antisymmetric angles keeps this invertible.
            return (pushed + scaled - jnp.where(free, angles / jnp.where(free, root, 1), 0)).ravel()

        return root * solve_linear(stiffness, (root * right).ravel()).reshape(root.shape)

    # How much of a split between tied variances the eigenvalues follow: none where clipped.
    probe = jnp.broadcast_to(jnp.arange(values.shape[1], dtype=values.dtype), values.shape)
    split = _differences(respond(values * probe) / values)
    steps = _differences(probe)
    unturned = ~free & (steps != 0)
    follows = jnp.where(tied & unturned, split / divisor(steps), 0)
    # Shared axes that truncation has tied may stay as they are, to any order.
    clipped = tied & (jnp.abs(follows) < tolerance) & (members is not None)
    one = one_with_nan_derivative((unturned & ~clipped).any(), turned.sum() + values.sum())

    def apply(
        d_model: CovarianceModel, d_counts: Array, d_scatters: Array, *growth: Array
    ) -> Spectrum:
        d_turned = in_axes((d_scatters + transpose(d_scatters)) / 2, solution.rotations)
        d_values = respond(diagonal(d_turned), d_model, d_counts, *growth)
        if members is None:
            angles = compliance * d_turned
        else:
            reweighted = pool(d_counts[:, None, None] * contrast * turned)
            angles = balance(torque(d_turned, d_values) + reweighted)
            d_values += respond(diagonal(turning(angles)))
        stretch = follows * weigh(d_turned / values[:, None]) / (2 * size)
        return Spectrum(one * d_values, one * matmul(solution.rotations, angles + stretch))

    return apply
