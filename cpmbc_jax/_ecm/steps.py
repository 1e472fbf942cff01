"""The public pure steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._docstrings import PURE, documented
from .._models.base import CovarianceModel
from .._numerics.derivatives import all_finite, constant_unless
from .._numerics.lanes import floating
from .arguments import (
    are_options_valid,
    cast,
    checked_components,
    checked_model,
    checked_rows,
    checked_scalar,
    checked_table,
    fixed_arrays,
    is_classification,
    jitted,
    nan_unless,
)
from .likelihood import TRACE
from .mapped import expectation
from .maximization import Held, best_components
from .rows import Observed, by_pattern
from .state import Mixture, Statistics, to_mixture


@jitted("likelihood", "missing")
@documented(PURE)
def e_step(
    X: Float[ArrayLike, "n p"],
    mixture: Mixture,
    sample_weight: Float[ArrayLike, " n"] | None = None,
    *,
    likelihood: str = "mixture",
    trim: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    missing: str = "error",
    noise: Any = False,
    fixed: Any = None,
    df: ArrayLike | None = None,
) -> tuple[Statistics, Float[Array, ""]]:
    """Take an E-step.

    Args:
        fixed: The fixed parameters that the M-step will get. They matter here only for t components
            with fixed means.

    Returns:
        The `Statistics` of the rows under `mixture`, and its log-likelihood.

    Raises:
        ValueError: If an argument has the wrong shape or type.
    """
    X = checked_table(X, mixture)
    observed = checked_rows(X, sample_weight, labels, trim, missing, noise, df)
    return _e_step(observed, mixture, likelihood, fixed)


def _e_step(
    observed: Observed, mixture: Mixture, likelihood: str, fixed: Any
) -> tuple[Statistics, Array]:
    components = checked_components(mixture, observed.table.X)
    k, p = components.means.shape
    if observed.likelihood.df is not None:
        held = fixed_arrays(fixed, k, p, components.means.dtype)
        observed = observed.under(means=held.get("means"))
    found = expectation(by_pattern(observed), components, is_classification(likelihood))
    return nan_unless(are_options_valid(observed, k, k), found)


@jitted("conditional")
@documented(PURE)
def m_step(
    statistics: Statistics,
    model: CovarianceModel,
    previous: Mixture | None = None,
    *,
    fixed: Any = None,
    total: ArrayLike | None = None,
    conditional: bool = False,
) -> Mixture:
    """Take an M-step.

    Args:
        statistics: What `e_step` returned first.
        previous: The mixture to improve. Shared axes and classes have local optima, and the result
            is never worse than a `previous` that satisfies the model. Without one, many starts are
            tried.
        total: With noise, the total weight of the rows that were not trimmed.
        conditional: Whether to take one inner step from `previous`, as `ecm_step` describes. It is
            static.

    Returns:
        The `Mixture` within the model that fits the statistics best. It has no rotations if the
        scatters are diagonals, of shape (k, p).

    Raises:
        ValueError: If an argument has the wrong shape or type.
    """
    return _m_step(statistics, model, previous, conditional, fixed, total)


def _m_step(
    statistics: Statistics,
    model: CovarianceModel,
    previous: Mixture | None,
    conditional: bool,
    fixed: Any,
    total: ArrayLike | None,
) -> Mixture:
    if conditional and previous is None:
        raise ValueError("a conditional step improves a mixture; pass the current one as previous")
    if not hasattr(statistics, "scatters"):
        raise ValueError(
            f"statistics must be a Statistics, not of type {type(statistics).__name__}; pass the "
            "first of the two results of e_step, and then the model"
        )
    dtype = floating(statistics.scatters).dtype
    counts, means, scatters = statistics = cast(Statistics(*statistics), dtype)
    k, p = scatters.shape[:2] if scatters.ndim in (2, 3) else (-1, -1)
    if (counts.shape, means.shape, scatters.shape) != ((k,), (k, p), (k, p, p)[: scatters.ndim]):
        raise ValueError(
            "counts and covariances must have shapes (k,) and (k, p, p), and means (k, p); "
            f"found {counts.shape}, {scatters.shape} and {means.shape}. Use jax.vmap for a batch"
        )
    diagonal = scatters.ndim == 2
    model, spectrum = checked_model(model, k, dtype, diagonal), None
    if previous is not None:
        spectrum = checked_components(previous, means, "previous").spectrum
        if len(spectrum.eigenvalues) != k:
            raise ValueError(f"previous must have {k} components, as the statistics do")
        spectrum = spectrum.in_form(diagonal)
    total = None if total is None else checked_scalar("total", total)
    held = Held(total=cast(total, dtype), **fixed_arrays(fixed, k, p, dtype))
    if held.equal is not None:
        statistics = statistics._replace(counts=jnp.maximum(counts, TRACE))
    problem = (model, statistics, spectrum, held)
    valid = model._is_valid(k)
    model, statistics, spectrum, held = constant_unless(valid & _is_sound(*problem[:3]), problem)
    found = to_mixture(best_components(model, statistics, spectrum, conditional, held))
    return found._replace(volumes=nan_unless(valid, found.volumes))


def _is_sound(model: CovarianceModel, statistics: Statistics, previous: Any) -> Array:
    """An empty component may hold anything, and a constant may be infinite."""
    counts, means, scatters = statistics
    used = counts != 0
    parts = (counts, jnp.where(used, means.T, 0), jnp.where(used, scatters.T, 0), previous)
    return all_finite((parts, jax.tree.map(jnp.tanh, model))) & used.any()


@jitted("likelihood", "conditional", "missing")
@documented(PURE)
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
    missing: str = "error",
    noise: Any = False,
    fixed: Any = None,
    df: ArrayLike | None = None,
) -> tuple[Mixture, Float[Array, ""]]:
    """Take an E-step and an M-step.

    Args:
        conditional: Shared axes, classes and common shapes need many inner steps to reach the
            optimum of the M-step. With this they take one, as in `solve`. That is far cheaper, has
            the same fixed points, and never lowers the objective of a mixture that satisfies the
            model. It is static.

    Returns:
        The next `Mixture`, and the log-likelihood of the given one.

    Raises:
        ValueError: If an argument has the wrong shape or type.
    """
    X = checked_table(X, mixture)
    observed, total = checked_rows(X, sample_weight, labels, trim, missing, noise, df), None
    statistics, objective = _e_step(observed, mixture, likelihood, fixed)
    if observed.likelihood.noise is not None:
        share = observed.likelihood.trim
        total = observed.table.weights.sum() * (1 if share is None else 1 - share)
    return _m_step(statistics, model, mixture, conditional, fixed, total), objective


@jitted()
@documented(PURE)
def constrain(
    covariances: Float[ArrayLike, "k p p"], counts: Float[ArrayLike, " k"], model: CovarianceModel
) -> Float[Array, "k p p"]:
    """Find the covariances within a model that fit some sample covariances best.

    Args:
        covariances: The sample covariances S, of shape (k, p, p).
        counts: The size n of each sample.

    Returns:
        The matrices Σ that minimize the sum of n (log det Σ + tr Σ⁻¹ S) over the samples.

    Raises:
        ValueError: If an argument has the wrong shape or type.
    """
    scatters = floating(covariances)
    if scatters.ndim == 2:
        raise ValueError(
            f"counts and covariances must have shapes (k,) and (k, p, p), not {scatters.shape}; "
            "use model.eigenvalues for the variances of diagonal ones"
        )
    means = jnp.zeros(scatters.shape[:2], scatters.dtype)
    return m_step(Statistics(jnp.asarray(counts), means, scatters), model).covariances
