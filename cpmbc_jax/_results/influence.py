"""How each row bears on the fitted parameters, and the standard errors that follow."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._ecm.likelihood import Likelihood
from .._ecm.rows import Observed
from .._ecm.solve import solve_observed
from .._ecm.state import to_mixture
from .._ecm.table import Table
from .._runtime.compilation import in_float64
from .._warnings import warn
from .base import Fitted

_BATCH_ENTRIES = 1 << 22


class Sensitivity(NamedTuple):
    """One array for each kind of parameter, shaped like it after any leading axis of rows."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray | None


def _pull_back(
    rows: Observed, start: Any, model: Any, first: Any, likelihood: str, size: int
) -> tuple[Any, Any]:
    """The gradients of `size` parameters from number `first` on, by the weights of the rows."""

    def parameters(weights: Any) -> tuple[Any, Any]:
        mixture, info = solve_observed(rows.weighted(weights), start, model, likelihood)
        parts = (mixture.weights, mixture.means, mixture.covariances)
        return jnp.concatenate([part.ravel() for part in parts]), info.converged

    values, pull, converged = jax.vjp(parameters, rows.table.weights, has_aux=True)
    return jax.vmap(pull)(jax.nn.one_hot(first + jnp.arange(size), len(values)))[0], converged


def _gradients(
    fit: Fitted, table: Table, options: Likelihood, likelihood: str, covariances: bool
) -> Iterator[np.ndarray]:
    """Blocks of shape (parameters, rows), in working units. The trimmed rows are held fixed."""
    if likelihood == "classification":
        warn(
            "under the classification likelihood the influences hold the labels fixed, so that "
            "standard errors are too small where clusters overlap; use fit.bootstrap() for those"
        )
    kept = fit.working_density.kept(table, likelihood == "classification", options.trim)
    count = fit.k * (1 + fit.p + covariances * fit.p**2)
    size = int(np.clip(_BATCH_ENTRIES // (len(kept) * fit.k * fit.p), 1, min(count, 32)))
    components, units, *_ = fit.working_density
    rows = Observed(table.in_units(units), options).weighted(kept).under(trim=None)
    problem = (rows, to_mixture(components), fit.model)
    for first in range(0, count, size):
        found = in_float64(_pull_back, *problem, first, likelihood=likelihood, size=size)
        block, converged = jax.device_get(found)
        if not converged or not np.isfinite(block).all():
            raise ValueError(
                "the fit is not at an isolated optimum of these data, so it has no influences; "
                "pass the data that it was fitted to, or refit with a larger max_iter"
            )
        yield block[: count - first] * ((kept > 0) | (table.weights == 0))


def _in_user_units(fit: Fitted, flat: np.ndarray, covariances: bool) -> Sensitivity:
    k, p, scale, rows = fit.k, fit.p, fit.working_density.units.scale, flat.shape[:-1]
    weights, means, rest = np.split(flat, [k, k + k * p], -1)
    matrices = rest.reshape(*rows, k, p, p) * scale * scale[:, None] if covariances else None
    return Sensitivity(weights, means.reshape(*rows, k, p) * scale, matrices)


def influence(
    fit: Fitted, table: Table, options: Likelihood, likelihood: str, covariances: bool
) -> Sensitivity:
    blocks = list(_gradients(fit, table, options, likelihood, covariances))
    return _in_user_units(fit, np.concatenate(blocks).T, covariances)


def standard_errors(
    fit: Fitted, table: Table, options: Likelihood, likelihood: str, covariances: bool
) -> Sensitivity:
    """The infinitesimal jackknife, with a weight counting as that many rows."""
    variances = [
        block**2 @ table.weights
        for block in _gradients(fit, table, options, likelihood, covariances)
    ]
    return _in_user_units(fit, np.sqrt(np.concatenate(variances)), covariances)
