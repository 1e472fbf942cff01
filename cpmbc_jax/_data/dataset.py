"""Validated rows in working units, in the order in which the search reads them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._ecm.blur import Blur
from .._ecm.gaussians import Frame
from .._ecm.state import Statistics
from .extent import Extent, measure
from .rounding import Rounding, find_rounding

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
    extent: Extent
    covariance: np.ndarray  # of the rows that are not wild, in working units
    trim: float  # the share of the weight to leave out, in whole rows where weights are whole
    order: np.ndarray  # the rows that the search reads; every prefix is a random sample
    ordered_weights: np.ndarray
    rounding: Rounding | None = None  # where the values count as rounded

    @property
    def p(self) -> int:
        return self.X.shape[1]

    def __len__(self) -> int:
        return len(self.order)

    def take(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        return self.units.convert(self.X[self.order[part]]), self.ordered_weights[part]

    def part(self, part: slice) -> "Dataset":
        """Some of the ordered rows as a table of their own, in the same units."""
        X, weights = self.X[self.order[part]], self.ordered_weights[part]
        order = np.arange(len(X))
        return dataclasses.replace(self, X=X, weights=weights, order=order, ordered_weights=weights)

    @property
    def blur(self) -> Blur | None:
        return None if self.rounding is None else self.rounding.blur(*self.units)

    @functools.cached_property
    def row_weight(self) -> float:
        """The weight that counts as one row: 1, unless the weights are on another scale."""
        weights = self.weights[self.weights > 0]
        return float(min(max(weights.min(), 1), weights.mean()))

    @functools.cached_property
    def apparent_rounding(self) -> Rounding:
        """What the values show, whether or not they count as rounded."""
        rows = np.asarray(self.X[self.order[:SAMPLE]], np.float64)
        counts = self.ordered_weights[:SAMPLE] / self.row_weight
        return find_rounding(rows, counts, self.extent.reach)

    @functools.cached_property
    def apparent_blur(self) -> Blur | None:
        """None where the values show neither rounding nor piles."""
        blur = self.apparent_rounding.blur(*self.units)
        return blur if blur.variances.any() or blur.extra.any() else None

    def rounded(self) -> "Dataset":
        """The same data, counted as rounded as they appear to be."""
        return dataclasses.replace(self, rounding=self.apparent_rounding)

    @functools.cached_property
    def frame(self) -> Frame:
        """The coordinates in which the rows that are not wild are centred and uncorrelated."""
        rows, _ = self.take(slice(SAMPLE))
        mean = rows[_tame(self.X, self.order[:SAMPLE], self.extent)].mean(0)
        blur = self.blur
        covariance = self.covariance + (0 if blur is None else np.diag(blur.variances))
        spreads = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
        correlation = covariance / spreads / spreads[:, None] + 1e-5 * np.eye(self.p)
        # Clusters are often thin along a narrow column, which therefore stays nearly unmixed.
        order = np.argsort(spreads, stable=True)
        root = np.linalg.cholesky(correlation[np.ix_(order, order)])
        back: Any = spreads[:, None] * root[np.argsort(order)]
        return Frame(mean, np.linalg.inv(back), back)  # type: ignore[arg-type]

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


class Preparation(NamedTuple):
    """What `prepare` is to do."""

    standardize: bool
    rescale: bool  # the models allow one common scale for all columns
    automatic: bool  # the user has left the choices to the data
    trim: float
    seed: int


def prepare(X: np.ndarray, weights: np.ndarray, how: Preparation) -> Dataset:
    """Choose the units and the order."""
    rng, trim, total = np.random.default_rng([how.seed, 0]), how.trim, float(weights.sum())
    rows = np.flatnonzero(weights > 0)
    spaced = rows[:: -(-len(rows) // SAMPLE)]
    sample = np.asarray(X[spaced], np.float64)
    extent = measure(sample, weights[spaced], trim)
    absurd = _marked(X, rows, lambda block: extent.is_absurd(block).any(1))
    if how.automatic and weights[rows[absurd]].sum() > trim * total:
        trim = min(weights[rows[absurd]].sum() / total, 0.5)
        extent = measure(sample, weights[spaced], trim)

    # A median makes a constant column exactly zero, and is not dragged off by outliers.
    unscaled = Units(np.median(sample, 0), np.ones(X.shape[1]))
    tame = _tame(X, rows, extent)
    _, covariance = _moments(X, weights, rows[tame], unscaled)
    spreads = np.sqrt(np.diag(covariance))
    scale = np.full_like(spreads, spreads.max() if how.rescale and spreads.any() else 1.0)
    if how.standardize:
        plain = spreads if tame.all() else np.sqrt(np.diag(_moments(X, weights, rows, unscaled)[1]))
        swamped = (plain > 3 * spreads) & (spreads > 0) & bool(how.automatic or trim)
        scale = np.where(swamped, spreads, np.where(plain > 0, plain, 1.0))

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

    if trim and np.all(weights == np.round(weights)):
        trim = math.ceil(total * trim * (1 - 1e-12)) / total
    return Dataset(
        X,
        weights,
        Units(unscaled.centre, scale),
        extent,
        covariance / scale / scale[:, None],
        float(trim),
        rows[shuffle],
        ordered_weights[shuffle],
    )


def _marked(X: np.ndarray, rows: np.ndarray, test: Callable[[np.ndarray], Any]) -> np.ndarray:
    """For each of the `rows`, what `test` says of it."""
    return np.concatenate([test(X[rows[part]]) for part in chunks(len(rows), X.shape[1])])


def _tame(X: np.ndarray, rows: np.ndarray, extent: Extent) -> np.ndarray:
    """Which of the `rows` are not wild. Where most are, in one column or another, none counts."""
    wild = _marked(X, rows, extent.is_wild)
    return ~wild | (wild.mean() > 0.5)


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
