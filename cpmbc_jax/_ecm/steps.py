"""The public pure steps. They check shapes, which are static, and never values."""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._models.base import CovarianceModel
from .._numerics.lanes import epsilon
from .expectation import posterior
from .gaussians import Centred
from .mapped import expectation
from .maximization import best_components
from .rows import Observed, as_rows
from .state import Components, Mixture, Statistics, to_components, to_mixture

Tree = TypeVar("Tree")

LIKELIHOODS = ("mixture", "classification")


def cast(tree: Tree, dtype: Any) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), tree)


def floating(x: ArrayLike) -> Array:
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def is_classification(likelihood: str) -> bool:
    if likelihood not in LIKELIHOODS:
        raise ValueError(f'likelihood must be "mixture" or "classification", not {likelihood!r}')
    return likelihood == "classification"


def checked_rows(
    X: ArrayLike, sample_weight: Any, labels: Any = None, trim: Any = None
) -> Observed:
    """Unweighted rows are trimmed whole, rounding their number up; weighted ones exactly."""
    X = floating(X)
    if X.ndim != 2 or X.size == 0:
        raise ValueError(f"X must have shape (n, p), not {X.shape}; use X[:, None] for one column")
    n = len(X)
    for name, values in (("sample_weight", sample_weight), ("labels", labels)):
        if values is not None and jnp.shape(values) != (n,):
            raise ValueError(f"{name} must have shape ({n},), not {jnp.shape(values)}")
    if trim is not None:
        trim = jnp.asarray(trim, X.dtype)
        if sample_weight is None:
            trim = jnp.ceil(n * trim * (1 - 4 * epsilon(X))) / n
    weights = jnp.ones(n, X.dtype) if sample_weight is None else jnp.asarray(sample_weight, X.dtype)
    return Observed(X, weights, None if labels is None else jnp.asarray(labels, jnp.int32), trim)


def checked_components(mixture: Mixture, p: int, dtype: Any) -> Components:
    shape = jnp.shape(mixture.means)
    if len(shape) != 2 or shape[1] != p:
        raise ValueError(
            f"the mixture's means must have shape (k, {p}), not {shape}; "
            "use jax.vmap for a batch of mixtures"
        )
    return to_components(cast(mixture, dtype))


def checked_model(model: CovarianceModel, k: int, dtype: Any) -> CovarianceModel:
    if any(jnp.ndim(c) for c in jax.tree.leaves(model)):
        raise ValueError("the model's constants must be scalars; use jax.vmap for a grid of them")
    model.check_components(k)
    return cast(model, dtype)


@jax.jit
def log_density(mixture: Mixture, X: Float[ArrayLike, "n p"]) -> Float[Array, " n"]:
    """The logarithm of the mixture's density at each row."""
    tiles = as_rows(checked_rows(X, None)).x
    form = Centred(checked_components(mixture, tiles.shape[1], tiles.dtype))
    scores = jax.lax.map(
        lambda x: posterior(form.log_joint(form.features(x, None)), False)[-1], tiles
    )
    return scores.ravel()[: jnp.shape(X)[0]]


@functools.partial(jax.jit, static_argnames="likelihood")
def e_step(
    X: Float[ArrayLike, "n p"],
    mixture: Mixture,
    sample_weight: Float[ArrayLike, " n"] | None = None,
    *,
    likelihood: str = "mixture",
    trim: ArrayLike | None = None,
    labels: ArrayLike | None = None,
) -> tuple[Statistics, Float[Array, ""]]:
    """The sufficient statistics of the rows under `mixture`, and its log-likelihood.

    `labels` ties each row to a component, or leaves it free with -1.
    """
    observed = checked_rows(X, sample_weight, labels, trim)
    components = checked_components(mixture, observed.X.shape[1], observed.X.dtype)
    return expectation(observed, components, is_classification(likelihood))


@jax.jit
def m_step(
    statistics: Statistics, model: CovarianceModel, previous: Mixture | None = None
) -> Mixture:
    """The mixture of `model` that fits the statistics best.

    Shared axes and classes have local optima. They are improved from `previous`, so that the
    result is never worse than a feasible `previous`, or else searched from many starts.
    """
    return _m_step(statistics, model, previous, conditional=False)


def _m_step(
    statistics: Statistics, model: CovarianceModel, previous: Mixture | None, conditional: bool
) -> Mixture:
    dtype = floating(statistics.scatters).dtype
    counts, means, scatters = statistics = cast(Statistics(*statistics), dtype)
    k, p = len(scatters), scatters.shape[-1]
    if (counts.shape, means.shape, scatters.shape) != ((k,), (k, p), (k, p, p)):
        raise ValueError(
            "counts and covariances must have shapes (k,) and (k, p, p), and means (k, p); "
            f"found {counts.shape}, {scatters.shape} and {means.shape}"
        )
    spectrum = None if previous is None else checked_components(previous, p, dtype).spectrum
    model = checked_model(model, k, dtype)
    return to_mixture(best_components(model, statistics, spectrum, conditional))


@functools.partial(jax.jit, static_argnames=("likelihood", "conditional"))
def ecm_step(
    X: Float[ArrayLike, "n p"],
    mixture: Mixture,
    model: CovarianceModel,
    sample_weight: Float[ArrayLike, " n"] | None = None,
    *,
    likelihood: str = "mixture",
    trim: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    conditional: bool = False,
) -> tuple[Mixture, Float[Array, ""]]:
    """An E-step and an M-step: the next mixture, and the log-likelihood of the given one.

    Shared axes, classes and pooled shapes need many steps to reach the M-step's optimum. With
    `conditional` they take one, as inside `solve`. That is far cheaper, has the same fixed points,
    and never lowers the objective of a feasible mixture.
    """
    statistics, objective = e_step(
        X, mixture, sample_weight, likelihood=likelihood, trim=trim, labels=labels
    )
    return _m_step(statistics, model, mixture, conditional), objective


def constrain(
    covariances: Float[ArrayLike, "k p p"], counts: Float[ArrayLike, " k"], model: CovarianceModel
) -> Float[Array, "k p p"]:
    """The Σ of `model` that minimizes Σ_j counts_j (log|Σ_j| + tr Σ_j⁻¹ covariances_j)."""
    scatters = floating(covariances)
    means = jnp.zeros(scatters.shape[:2], scatters.dtype)
    return m_step(Statistics(jnp.asarray(counts), means, scatters), model).covariances
