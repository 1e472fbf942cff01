"""The derivative of an exact M-step, for every family at once.

A change of the covariances is written dR = R A, so that R′ dΣ R = dΛ + A Λ + Λ A′. Between axes
with distinct eigenvalues A is a rotation, found from the optimality of the axes. Between tied
axes no finite rotation can split the tie, and a symmetric A carries the change instead. The
derivative of R Λ R′ is thus always right, though that of R alone means nothing at a tie.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float

from .._numerics.lanes import diagonal, einsum, epsilon, matmul, transpose
from .._numerics.rotations import in_axes
from .._numerics.spectrum import Spectrum
from .base import CovarianceModel, positive


def _differences(x: Float[Array, "k p"]) -> Float[Array, "k p p"]:
    return x[:, :, None] - x[:, None]


def linearize(
    model: CovarianceModel, counts: Array, scatters: Array, solution: Spectrum
) -> Callable[[CovarianceModel, Array, Array], Spectrum]:
    """The linear map from changes of the model, counts and scatters to that of `solution`."""
    members = model._members(counts, solution)
    turned = in_axes(scatters, solution.rotations)
    variances = diagonal(turned)

    def eigenvalues(model: CovarianceModel, counts: Array, variances: Array) -> Array:
        return model._eigenvalues(positive(variances), counts, solution.eigenvalues, members, True)

    values, respond = jax.linearize(eigenvalues, model, counts, variances)
    if model.rotation == "I":
        return lambda d_model, d_counts, d_scatters: Spectrum(
            respond(d_model, d_counts, diagonal(d_scatters)), jnp.zeros_like(scatters)
        )
    unchanged = jax.tree.map(jnp.zeros_like, (model, counts))
    tolerance = epsilon(values) ** 0.45
    # A class counts as one whatever its size; an empty component follows its class.
    weights = jnp.ones_like(counts) if members is None else counts

    def pool(x: Array) -> Array:
        return x if members is None else einsum("gk,gj,jab->kab", members, members, x)

    def weigh(x: Array) -> Array:
        return pool(weights[:, None, None] * x)

    size = weigh(jnp.ones_like(turned))
    size = jnp.where(size > 0, size, 1)
    contrast = _differences(1 / values)
    tied = weigh(jnp.abs(_differences(jnp.log(values)))) <= tolerance * size
    curvature = -weigh(contrast * _differences(variances))
    scale = weigh(jnp.abs(contrast) * (variances[:, :, None] + variances[:, None]))
    free = ~tied & (curvature > epsilon(values) ** 0.75 * scale)
    compliance = jnp.where(free, 1 / jnp.where(free, curvature, 1), 0)

    def torque(d_turned: Array, d_values: Array) -> Array:
        """The change of Σ_j n_j (1/λ_ja - 1/λ_jb) T_j,ab, which is zero at the best axes."""
        return weigh(contrast * d_turned - _differences(d_values / values**2) * turned)

    def turning(angles: Array) -> Array:
        product = matmul(turned, angles)
        return product + transpose(product)

    def balance(right: Array) -> Array:
        """The angles whose torque cancels `right`, by preconditioned conjugate gradients."""
        root = jnp.sqrt(compliance)

        def stiffness(scaled: Array) -> Array:
            angles = root * pool(scaled - transpose(scaled)) / (2 * pool(jnp.ones_like(scaled)))
            d_turned = turning(angles)
            pushed = -root * torque(d_turned, respond(*unchanged, diagonal(d_turned)))
            # The identity outside the free, shared, antisymmetric angles keeps this invertible.
            return pushed + scaled - jnp.where(free, angles / jnp.where(free, root, 1), 0)

        def solve(matvec: Callable[[Array], Array], b: Array) -> Array:
            return cg(matvec, b, tol=epsilon(b) ** 0.7, maxiter=10 * b[0].size)[0]

        return root * lax.custom_linear_solve(stiffness, root * right, solve, symmetric=True)

    # How much of a split between tied variances the eigenvalues follow: none where clipped.
    probe = jnp.broadcast_to(jnp.arange(values.shape[1], dtype=values.dtype), values.shape)
    split = _differences(respond(*unchanged, values * probe) / values)
    steps = _differences(probe)
    follows = jnp.where(tied & (steps != 0), split / jnp.where(steps != 0, steps, 1), 0)

    def apply(d_model: CovarianceModel, d_counts: Array, d_scatters: Array) -> Spectrum:
        d_turned = in_axes((d_scatters + transpose(d_scatters)) / 2, solution.rotations)
        d_values = respond(d_model, d_counts, diagonal(d_turned))
        if members is None:
            angles = compliance * contrast * d_turned
        else:
            reweighted = pool(d_counts[:, None, None] * contrast * turned)
            angles = balance(torque(d_turned, d_values) + reweighted)
            d_values += respond(*unchanged, diagonal(turning(angles)))
        stretch = follows * weigh(d_turned / values[:, None]) / (2 * size)
        return Spectrum(d_values, matmul(solution.rotations, angles + stretch))

    return apply
