"""How each row bears on the fitted parameters, and the standard errors that follow."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data.memory import check_array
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
    rows: Observed,
    start: Any,
    model: Any,
    first: Any,
    likelihood: str,
    size: int,
    covariances: bool,
) -> tuple[Any, Any]:
    """The gradients of `size` parameters from number `first` on, by the weights of the rows."""

    def parameters(weights: Any) -> tuple[Any, Any]:
        mixture, info = solve_observed(rows.weighted(weights), start, model, likelihood)
        parts = (mixture.weights, mixture.means, *([mixture.covariances] if covariances else []))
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
    table, p = table._replace(X=fit._projected(table.X)), fit._within.p
    kept = fit.working_density.kept(table, likelihood == "classification", options.trim)
    count = fit.k * (1 + p + covariances * p**2)
    check_array("the influences", 2 * count * len(kept), p, "fit fewer columns")
    size = int(np.clip(_BATCH_ENTRIES // (len(kept) * fit.k * p), 1, min(count, 32)))
    components, units, *_ = fit.working_density
    rows = Observed(table.in_units(units), options).weighted(kept).under(trim=None)
    problem = (rows, to_mixture(components), fit.model)
    for first in range(0, count, size):
        static = {"likelihood": likelihood, "size": size, "covariances": covariances}
        found = in_float64(_pull_back, *problem, first, **static)
        block, converged = jax.device_get(found)
        if not converged or not np.isfinite(block).all():
            raise ValueError(
                "the fit is not at an isolated optimum of these data, so it has no influences; "
                "pass the data that it was fitted to, or refit with a larger max_iter"
            )
        yield block[: count - first] * ((kept > 0) | (table.weights == 0))


def _in_user_units(fit: Fitted, flat: np.ndarray, covariances: bool) -> Sensitivity:
    k, p, scale, rows = fit.k, fit._within.p, fit.working_density.units.scale, flat.shape[:-1]
    weights, means, rest = np.split(flat, [k, k + k * p], -1)
    matrices = rest.reshape(*rows, k, p, p) * scale * scale[:, None] if covariances else None
    return Sensitivity(weights, means.reshape(*rows, k, p) * scale, matrices)


def influence(
    fit: Fitted, table: Table, options: Likelihood, likelihood: str, covariances: bool
) -> Sensitivity:
    if fit._subspace is not None:
        if covariances:
            raise ValueError(
                "the covariances of a fit with a subspace have no influences; use its bootstrap, "
                "or fit with subspace=None"
            )
        check_array("the influences", 3 * fit.k * table.X.size, fit.p, "use fewer rows")
    blocks = list(_gradients(fit, table, options, likelihood, covariances))
    found = _in_user_units(fit, np.concatenate(blocks).T, covariances)
    return found if fit._subspace is None else _of_whole_rows(fit, table, found)


def _of_whole_rows(fit: Fitted, table: Table, within: Sensitivity) -> Sensitivity:
    """A row also moves the shared regression, by its residual. The directions are held fixed."""
    subspace = fit._subspace
    assert subspace is not None
    counted = np.abs(within.means).sum((1, 2)) > 0
    weights = table.weights * counted
    scores = fit.working_density.units.transformed(fit._projected(table.X))
    centre = np.average(np.nan_to_num(scores), 0, weights)
    scores = np.where(counted[:, None], np.nan_to_num(scores - centre), 0)
    slopes = np.linalg.lstsq((weights * scores.T) @ scores, (fit._within.means - centre).T)[0]
    leverages = (1 / weights.sum() + scores @ slopes) * counted[:, None]
    shifts = leverages[:, :, None] * np.nan_to_num(subspace.residuals(table.X))[:, None]
    means = (within.means @ subspace.shared.loadings.T + shifts) * subspace.units.scale
    return within._replace(means=means)


def standard_errors(
    fit: Fitted, table: Table, options: Likelihood, likelihood: str, covariances: bool
) -> Sensitivity:
    """The infinitesimal jackknife, with a weight counting as that many rows."""
    if fit._subspace is not None:
        each = influence(fit, table, options, likelihood, covariances)
        return jax.tree.map(lambda a: np.sqrt(np.tensordot(table.weights, a**2, 1)), each)
    variances = [
        block**2 @ table.weights
        for block in _gradients(fit, table, options, likelihood, covariances)
    ]
    return _in_user_units(fit, np.sqrt(np.concatenate(variances)), covariances)
