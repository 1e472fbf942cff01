"""Bootstrap intervals for the parameters of a fit, from one batch of reweighted rows."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._ecm.likelihood import Likelihood
from .._ecm.rows import Observed
from .._ecm.solve import solve_observed
from .._ecm.state import to_mixture
from .._ecm.table import Table
from .._runtime.compilation import in_float64
from .._runtime.population import join, take
from .._warnings import warn
from .base import Fitted

_BATCH_ENTRIES, _TOL = 1 << 23, 1e-6


class Parameters(NamedTuple):
    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray


class Intervals(NamedTuple):
    lower: Parameters
    upper: Parameters
    replicates: Parameters  # with a leading axis, and the components in the order of the fit's


def _refit(rows: Observed, weights: Any, start: Any, model: Any, likelihood: str) -> Any:
    def one(own: Any) -> Any:
        mixture, info = solve_observed(rows.weighted(own), start, model, likelihood, tol=_TOL)
        return (mixture.weights, mixture.means, mixture.covariances), info.converged

    return jax.vmap(one)(weights)


def intervals(
    fit: Fitted,
    table: Table,
    options: Likelihood,
    likelihood: str,
    n_replicates: int,
    level: float,
    seed: int,
) -> Intervals:
    (X, weights, *_), (components, units, *_) = table, fit.working_density
    rows, rng = Observed(table.in_units(units), options), np.random.default_rng([seed, 3])
    if (n := round(weights.sum())) <= fit.k:
        raise ValueError(f"the sample weights sum to {n} rows; scale them to the sample size")
    n_batches = math.ceil(n_replicates * (len(X) + 16 * fit.k * fit.p**2) / _BATCH_ENTRIES)
    problem, parts = (to_mixture(components), fit.model), []
    for _ in range(min(n_batches, n_replicates)):
        counts = rng.multinomial(n, weights / weights.sum(), math.ceil(n_replicates / n_batches))
        found = in_float64(_refit, rows, counts.astype(float), *problem, likelihood=likelihood)
        parts.append(jax.device_get(found))
    found, converged = take(join(parts), slice(n_replicates))
    if converged.mean() < 0.5:
        raise ValueError(
            "most replicates collapsed or did not converge; use tighter bounds or a smaller k"
        )
    if not converged.all():
        warn(
            f"{np.sum(~converged)} of {n_replicates} replicates did not converge and are left out, "
            "so that the intervals may be too narrow; use tighter bounds or a smaller k"
        )
    shares, means, covariances = take(found, converged)
    if not options.is_ordered:
        order = (np.arange(len(means))[:, None], _matched(fit, means, covariances))
        shares, means, covariances = take((shares, means, covariances), order)
    centre, scale, _ = units
    each = Parameters(shares, centre + scale * means, covariances * scale * scale[:, None])
    ends = jax.tree.map(lambda a: np.quantile(a, [(1 - level) / 2, (1 + level) / 2], 0), each)
    return Intervals(take(ends, 0), take(ends, 1), each)


def _matched(fit: Fitted, means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """The order of each replicate's components that diverges least from the fit's."""
    from scipy.optimize import linear_sum_assignment

    whitening = fit.working_density.whitening
    precisions, orders = whitening.swapaxes(1, 2) @ whitening, []
    for own, scatters in zip(means, covariances):
        offsets = (own - fit.working_density.components.means[:, None]) @ whitening.swapaxes(1, 2)
        costs = (offsets**2).sum(2) + np.einsum("jab,kab->jk", precisions, scatters)
        orders.append(linear_sum_assignment(costs)[1])
    return np.array(orders)
