"""How well each cluster is found again in resamples of the rows (Hennig, 2007)."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from .._data.dataset import Dataset
from .._data.density import Density
from .._data.options import Options
from .._data.preparation import prepare
from .._ecm.state import Statistics
from .._ecm.table import Table
from .._numerics.moments import outer, weighted_moments
from .._runtime.population import Cell
from .._runtime.progress import silent
from .._search.many import search_many
from .._search.requests import Start

UNSTABLE = 0.6
# Of a larger table, a sample stands for the rows. It keeps so many of each cluster, if it can.
_MOST_ROWS, _FEWEST_OF_A_CLUSTER = 1536, 32
_N_NEW_STARTS, _N_KMEANS = 3, 5
# Where the groups are arbitrary the likelihood is flat, and fewer iterations leave them in place.
_LIMITS: dict[str, Any] = {"max_iter": 100, "tol": 1e-6}


class Stability(NamedTuple):
    by_cluster: np.ndarray  # the mean Jaccard index of each cluster with its best match
    overall: float  # their mean


def stability(fit: Any, table: Table, n_resamples: int, seed: int) -> Stability:
    """For a `Fit`, and its rows within any subspace."""
    rng, density = np.random.default_rng([seed, 8]), fit.working_density
    X, weights, labels = _sample(fit, table, rng)
    if (n := round(weights.sum())) <= fit.k:
        raise ValueError(f"the sample weights sum to {n} rows; scale them to the sample size")
    if fit.k == 1:
        return Stability(np.ones(1), 1.0)
    options = Options(likelihood=fit.likelihood, missing=fit.missing, **_LIMITS)
    data, cells = _dataset(fit, X, weights, options), [Cell(fit.k, fit.model)]
    resamples = rng.multinomial(n, weights / weights.sum(), n_resamples).astype(float)
    requests = []
    for counts in resamples:
        own = data.with_rows(Table(X, counts), np.flatnonzero(counts))
        requests.append(Start(data=own, cells=cells, init=_starts(own, density, rng)))
    indices = np.zeros((n_resamples, fit.k))
    for i, found in enumerate(search_many(requests, options, silent)):
        if found is not None:
            again = density._replace(components=found.components).score(X).labels
            indices[i] = _best_jaccard(labels, again, resamples[i] * (labels >= 0), fit.k)
    # A cluster is judged by the resamples that have some of its rows.
    present = resamples @ (labels[:, None] == np.arange(fit.k)) > 0
    by_cluster = indices.sum(0) / np.maximum(present.sum(0), 1)
    return Stability(by_cluster, float(by_cluster.mean()))


def _sample(fit: Any, table: Table, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Rows, their weights and their labels. Each cluster keeps its weight."""
    labels = fit._labels_of(table.X)
    share, weights = _MOST_ROWS / np.count_nonzero(table.weights), np.zeros(len(labels))
    for j in range(-1, fit.k):
        members = np.flatnonzero((labels == j) & (table.weights > 0))
        count = max(int(0.8 * share * len(members)), _FEWEST_OF_A_CLUSTER)
        some = members if share >= 1 else rng.permutation(members)[:count]
        if len(some):
            weights[some] = table.weights[some]
            weights[some] *= table.weights[members].sum() / weights[some].sum()
    rows = np.flatnonzero(weights)
    return table.X[rows], weights[rows], labels[rows]


def _dataset(fit: Any, X: np.ndarray, weights: np.ndarray, options: Options) -> Dataset:
    """With the fit's own units and options."""
    (shares, means, spectrum), units, region, _, df = fit.working_density
    options = options.changed(sample_weight=weights)
    data = prepare(X, None, options, False, False, diagonal=spectrum.is_diagonal)
    mean, scatters = np.average(means, 0, shares), spectrum.scatters
    return dataclasses.replace(
        data,
        units=units,
        covariance=np.average(scatters + outer(means - mean, scatters), 0, shares),
        mean=mean if data.has_gaps else None,
        trim=fit.trim,
        rounding=fit._rounding,
        region=region,
        fixed=fit._fixed,
        df=df,
    )


def _starts(data: Dataset, density: Density, rng: np.random.Generator) -> Statistics:
    """The fit itself, and k-means from random rows, in the metric of its mean covariance."""
    (shares, means, spectrum), (rows, weights) = density.components, data.take(slice(None))
    k, within = len(shares), np.average(spectrum.scatters, 0, shares)
    if data.diagonal:
        white = rows / np.sqrt(within)
    else:
        values, axes = np.linalg.eigh(within)
        white = rows @ axes / np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    starts: list[Any] = [(shares, means, spectrum.scatters)]
    for _ in range(_N_NEW_STARTS):
        centres = white[rng.choice(len(rows), k, len(rows) < k)]
        for _ in range(_N_KMEANS):
            nearest = (white @ centres.T - (centres**2).sum(1) / 2).argmax(1)
            members = (nearest[:, None] == np.arange(k)) * weights[:, None] + 1e-9
            centres = members.T @ white / members.sum(0)[:, None]
        counts, centres, scatters = weighted_moments(rows, members, data.diagonal)
        starts.append((shares.sum() * counts / counts.sum(), centres, (scatters + within) / 2))
    counts, *rest = jax.tree.map(lambda *parts: np.stack(parts), *starts)
    return Statistics(data.likelihood.starting_weights(counts), *rest)


def _best_jaccard(old: np.ndarray, new: np.ndarray, weights: np.ndarray, k: int) -> np.ndarray:
    both = np.bincount((old + 1) * (k + 1) + new + 1, weights, (k + 1) ** 2).reshape(k + 1, -1)
    either = both.sum(0) + both.sum(1)[:, None] - both
    return (both / np.maximum(either, 1e-300))[1:, 1:].max(1)
