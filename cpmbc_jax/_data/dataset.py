"""Validated rows in working units, in the order in which the search reads them."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._ecm.state import Statistics

# Data up to this long are always read whole. Longer data are screened on this many rows.
SAMPLE = 6144
_CHUNK_CELLS = 1 << 19


def chunks(n: int, width: int) -> Iterator[slice]:
    """Slices of n rows that keep a temporary of that width small."""
    step = max(_CHUNK_CELLS // width, 1)
    return (slice(start, min(start + step, n)) for start in range(0, n, step))


class Units(NamedTuple):
    """Working values are (x - centre) / scale."""

    centre: np.ndarray
    scale: np.ndarray

    def convert(self, X: np.ndarray) -> np.ndarray:
        return (np.asarray(X, np.float64) - self.centre) / self.scale

    @property
    def log_volume(self) -> float:
        """What a log-density in the user's units lacks against one in working units."""
        return float(np.log(self.scale).sum())


@dataclasses.dataclass(frozen=True)
class Dataset:
    X: np.ndarray  # as the user gave it, perhaps memory-mapped
    weights: np.ndarray
    units: Units
    covariance: np.ndarray  # in working units
    trim: float  # the share of the weight to leave out, in whole rows where weights are whole
    order: np.ndarray  # the rows that the search reads; every prefix is a random sample
    ordered_weights: np.ndarray

    @property
    def p(self) -> int:
        return self.X.shape[1]

    def __len__(self) -> int:
        return len(self.order)

    def take(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        return self.units.convert(self.X[self.order[part]]), self.ordered_weights[part]

    def bulk(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean of the rows that are not far out, and an invertible root of their covariance."""
        rows, _ = self.take(slice(SAMPLE))
        reach = 10 * np.quantile(np.abs(rows), 0.9, axis=0)
        near = ((np.abs(rows) <= reach) | (reach == 0)).all(1)
        rows = rows[near] if near.sum() > self.p else rows
        mean = rows.mean(0)
        covariance = (rows - mean).T @ (rows - mean) / len(rows)
        spreads = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
        correlation = covariance / spreads / spreads[:, None] + 1e-5 * np.eye(self.p)
        # Clusters are often thin along a narrow column, which therefore stays nearly unmixed.
        order = np.argsort(spreads, stable=True)
        root = np.linalg.cholesky(correlation[np.ix_(order, order)])
        return mean, spreads[:, None] * root[np.argsort(order)]

    def group_statistics(self, labels: np.ndarray, k: int) -> Statistics:
        """The statistics of groups 0 to k - 1. Rows labelled -1 are left out."""
        counts, means = np.zeros(k), np.zeros((k, self.p))
        scatters = np.zeros((k, self.p, self.p))
        for j in range(k):
            members = np.flatnonzero((labels == j) & (self.weights > 0))
            if len(members):
                counts[j] = self.weights[members].sum()
                means[j], scatters[j] = _moments(self.X, self.weights, members, self.units)
        return Statistics(counts, means, scatters)  # type: ignore[arg-type]


def prepare(
    X: np.ndarray, weights: np.ndarray, standardize: bool, rescale: bool, trim: float, seed: int
) -> Dataset:
    """Choose the units and the order. `rescale` allows one common scale for all columns."""
    rng = np.random.default_rng([seed, 0])
    rows = np.flatnonzero(weights > 0)
    spaced = rows[:: -(-len(rows) // SAMPLE)]
    # A median makes a constant column exactly zero, and is not dragged off by outliers.
    centre = np.median(np.asarray(X[spaced], np.float64), 0)
    _, covariance = _moments(X, weights, rows, Units(centre, np.ones(X.shape[1])))
    spreads = np.sqrt(np.diag(covariance))
    scale = np.full_like(spreads, spreads.max() if rescale and spreads.any() else 1.0)
    if standardize:
        scale = np.where(spreads > 0, spreads, 1.0)

    ordered_weights = weights[rows]
    if len(rows) <= SAMPLE or 2 * len(np.unique(X[spaced], axis=0)) < len(spaced):
        # Merging equal rows also makes the search blind to their order, and to whether a row
        # is weighted or repeated.
        _, first, group = np.unique(X[rows], axis=0, return_index=True, return_inverse=True)
        rows, ordered_weights = rows[first], np.bincount(group.ravel(), ordered_weights)
    if np.ptp(ordered_weights) == 0:
        shuffle = rng.permutation(len(rows))
    else:
        shuffle = np.argsort(rng.exponential(size=len(rows)) / ordered_weights)

    total = float(weights.sum())
    if trim and np.all(weights == np.round(weights)):
        trim = math.ceil(total * trim * (1 - 1e-12)) / total
    return Dataset(
        X,
        weights,
        Units(centre, scale),
        covariance / scale / scale[:, None],
        float(trim),
        rows[shuffle],
        ordered_weights[shuffle],
    )


def _moments(
    X: np.ndarray, weights: np.ndarray, rows: np.ndarray, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean and covariance of some rows, in two passes."""
    parts = [rows[part] for part in chunks(len(rows), X.shape[1])]
    total = weights[rows].sum()
    mean = sum(weights[part] / total @ units.convert(X[part]) for part in parts)
    covariance = np.zeros((X.shape[1], X.shape[1]))
    for part in parts:
        deviations = units.convert(X[part]) - mean
        covariance += (weights[part] / total * deviations.T) @ deviations
    return np.asarray(mean), covariance
