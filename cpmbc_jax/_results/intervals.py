"""Bootstrap intervals for the parameters of a fit, from one batch of reweighted rows."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._data.memory import check_array
from .._data.subspace import Subspace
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
    rows = Observed(table._replace(X=fit._projected(X)).in_units(units), options)
    if (n := round(weights.sum())) <= fit.k:
        raise ValueError(f"the sample weights sum to {n} rows; scale them to the sample size")
    n_entries = 3 * n_replicates * fit.k * fit.p**2
    check_array("the replicates' covariances", n_entries, fit.p, "lower n_replicates")
    n_batches = math.ceil(n_replicates * (len(X) + 16 * fit.k * fit._within.p**2) / _BATCH_ENTRIES)
    problem, parts = (to_mixture(components), fit.model), []

    def resamples() -> Iterator[np.ndarray]:
        rng = np.random.default_rng([seed, 3])
        for _ in range(min(n_batches, n_replicates)):
            yield rng.multinomial(n, weights / weights.sum(), math.ceil(n_replicates / n_batches))

    for counts in resamples():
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
    if fit._subspace is not None:
        kept = fit.predict(X) >= 0  # type: ignore[attr-defined]
        drawn = itertools.compress(itertools.chain.from_iterable(resamples()), converged)
        each = _of_whole_rows(fit._subspace, X[kept], (own[kept] for own in drawn), each)
    ends = jax.tree.map(lambda a: np.quantile(a, [(1 - level) / 2, (1 + level) / 2], 0), each)
    return Intervals(take(ends, 0), take(ends, 1), each)


def _of_whole_rows(
    subspace: Subspace, X: np.ndarray, resamples: Iterator[np.ndarray], within: Parameters
) -> Parameters:
    """Each resample has its own shared regression. The directions are held fixed."""
    means, covariances = [], []
    for counts, *parameters in zip(resamples, *within[1:]):
        own = subspace.with_shared(X, counts, counts.sum(), True)
        means.append(own.means(parameters[0]))
        covariances.append(own.covariances(parameters[1]))
    return Parameters(within.weights, np.array(means), np.array(covariances))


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
