"""A mixture as a distribution, at the pure level: its densities, and random rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from .._docstrings import PURE, documented
from .._numerics.derivatives import all_finite, constant_unless
from .._numerics.lanes import floating, identity_like, transpose
from .._numerics.rotations import qr
from .arguments import (
    check_integer,
    checked_components,
    checked_df,
    checked_key,
    checked_rows,
    checked_table,
    jitted,
)
from .diagonal import log_joint_of_rows, products_cancel
from .expectation import for_densities, is_valid, posterior_with_empty, with_unit_weights
from .gaussians import PerRow, rows_from_normals
from .rows import as_rows
from .state import Mixture
from .table import Table

# The memory of a branch is allocated even when it is not taken.
_SHORT_TILE = 128


@jitted("missing")
@documented(PURE)
def log_density(
    mixture: Mixture,
    X: Float[ArrayLike, "n p"],
    *,
    missing: str = "error",
    noise: Any = False,
    df: ArrayLike | None = None,
) -> Float[Array, " n"]:
    """Evaluate the density of a mixture.

    Returns:
        The log-density of each row.

    Raises:
        ValueError: If an argument has the wrong shape or type.
    """

    def read(joint: PerRow, weights: Array) -> PerRow:
        return posterior_with_empty(joint, weights)[-1][None]

    return _by_row(read, mixture, X, missing, noise, df)[:, 0]


@jitted("missing")
@documented(PURE)
def log_joint(
    mixture: Mixture,
    X: Float[ArrayLike, "n p"],
    *,
    missing: str = "error",
    noise: Any = False,
    df: ArrayLike | None = None,
) -> Float[Array, "n k"]:
    """Evaluate the logarithm of each component's weight times its density.

    Its softmax along the last axis gives the responsibilities, and its logsumexp gives
    `log_density`.

    Returns:
        An array of shape (n, k), with -inf for a component of weight zero. Any noise has a last
        column.

    Raises:
        ValueError: If an argument has the wrong shape or type.
    """
    joint = _by_row(lambda joint, _: joint, mixture, X, missing, noise, df)
    empty = jnp.pad(jnp.asarray(mixture.weights) == 0, (0, joint.shape[1] - len(mixture.weights)))
    return jnp.where(empty, -jnp.inf, joint)


def _by_row(
    read: Callable[[PerRow, Array], PerRow],
    mixture: Mixture,
    X: ArrayLike,
    missing: str,
    noise: Any,
    df: Any,
) -> Array:
    """What `read` makes of the weighted log-densities and the weights, a tile of rows at a time."""
    observed = checked_rows(checked_table(X, mixture), None, missing=missing, noise=noise, df=df)
    components = checked_components(mixture, X := observed.table.X)
    sound = is_valid(components) & all_finite((components, observed.likelihood.df))
    components, likelihood = constant_unless(sound, (components, observed.likelihood))
    weights, components = components.weights, with_unit_weights(for_densities(components))

    def of_tile(tile: Table) -> Array:
        return read(
            likelihood.terms(components, constant_unless(sound, tile), weights).joint, weights
        ).T

    def by_tiles(longest: int | None = None) -> Array:
        found = jax.lax.map(jax.checkpoint(of_tile), as_rows(observed, longest).tiles)
        return found.reshape(-1, found.shape[-1])[: X.shape[0]]

    def by_products() -> Array:
        return read(log_joint_of_rows(components, constant_unless(sound, X)).T, weights).T

    if components.spectrum.is_diagonal and not jax.tree.leaves(likelihood):
        centred = jax.checkpoint(lambda: by_tiles(_SHORT_TILE))
        found = jax.lax.cond(products_cancel(components), centred, by_products)
    else:
        found = by_tiles()
    unusable = jnp.isnan(observed.table.weights)[:, None] | ~(weights >= 0).all()
    return jnp.where(unusable, jnp.nan, found)


@jitted("n")
@documented(PURE)
def sample(
    key: PRNGKeyArray, mixture: Mixture, n: int, *, df: ArrayLike | None = None
) -> tuple[Float[Array, "n p"], Int[Array, " n"]]:
    """Draw random rows from a mixture.

    The rows have derivatives by the means, the covariances and `df`, but none by the weights. The
    weights are scaled to sum to 1, so that no row is drawn from any noise.

    Args:
        n: The number of rows. It is static.

    Returns:
        The rows, and the component of each. An invalid mixture gives NaN.

    Raises:
        ValueError: If an argument has the wrong shape or type.
    """
    (for_labels, for_rows), n = jax.random.split(checked_key(key)), check_integer("n", n, 0)
    like = jnp.atleast_1d(floating(getattr(mixture, "means", 0.0)))
    components = checked_components(mixture, like)
    sound = is_valid(components) & (components.weights >= 0).all() & components.weights.any()
    sound &= all_finite((components, df := checked_df(df, like.dtype)))
    (weights, means, (values, rotations)), df = constant_unless(sound, (components, df))
    labels = jax.random.choice(for_labels, len(weights), (n,), p=jax.lax.stop_gradient(weights))
    lower = jnp.sqrt(values)
    if rotations is not None:
        roots = rotations * lower[:, None]
        roots = jnp.where(weights[:, None, None] > 0, roots, identity_like(roots))
        # Unlike the axes, the Cholesky factor changes smoothly where eigenvalues tie.
        upper = qr(transpose(roots))[1]
        lower = transpose(upper * jnp.sign(jnp.diagonal(upper, 0, 1, 2))[:, :, None])
    normals = jax.random.normal(for_rows, (n, means.shape[1]), means.dtype)
    if df is not None:
        normals = _as_student(jax.random.fold_in(for_rows, 1), normals, df)
    rows = rows_from_normals(means, lower, labels, normals)
    return jnp.where(sound, rows, jnp.nan), labels.astype(jnp.int32)


def _as_student(key: PRNGKeyArray, normals: Float[Array, "n p"], df: Array) -> Float[Array, "n p"]:
    """Standard t rows, as a smooth function of df, which a gamma sampler's rejections are not.

    Given j earlier pairs of columns, the next pair is t with df + 2j degrees of freedom. The radius
    of such a pair has quantiles in closed form (Bailey, 1994), and so has that of a normal pair.
    """
    n, p = normals.shape
    spare = jax.random.normal(key, (n, p % 2), normals.dtype)
    pairs = jnp.concatenate([normals, spare], 1).reshape(n, (p + 1) // 2, 2)
    squares = jnp.square(pairs).sum(2)
    exponents = squares / (df + 2 * jnp.arange(pairs.shape[1], dtype=df.dtype))
    radii = df * jnp.exp(jnp.cumsum(exponents, 1) - exponents) * jnp.expm1(exponents)
    return (pairs * jnp.sqrt(radii / squares)[..., None]).reshape(n, p + p % 2)[:, :p]
