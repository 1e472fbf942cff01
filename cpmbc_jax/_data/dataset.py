"""Validated rows in working units, in the order in which the search reads them."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from .._ecm.gaussians import Frame
from .._ecm.likelihood import Likelihood
from .._ecm.marginals import pattern_keys
from .._ecm.rounding_variance import RoundingVariance
from .._ecm.rows import tile_with_gaps
from .._ecm.state import Statistics
from .._ecm.student import LARGEST_DF
from .._ecm.table import Table
from .._models.base import CovarianceModel
from .._numerics.moments import outer
from . import gaps
from .checksum import Checksum
from .extent import Extent
from .fixed import Fixed
from .region import Region
from .rounding import Rounding, find_rounding
from .units import Units, chunks, moments

# Data up to this long are always read whole. Longer data are screened on this many rows.
SAMPLE = 6144
# The factorizations for a pattern of gaps cost about as much as this many rows.
_PATTERN_ROWS = 48


def row_weight_of(weights: np.ndarray) -> float:
    """The weight that counts as one row: 1, unless the weights are on another scale."""
    weights = weights[weights > 0]
    return float(min(max(weights.min(), 1), weights.mean()))


def n_rows_of(weights: np.ndarray) -> float:
    """The number of rows that the weights stand for."""
    return float(weights.sum()) / row_weight_of(weights)


class Scaling(NamedTuple):
    """How the working units are chosen, which is done again for each transformation."""

    common: bool  # one scale for all columns is allowed
    each: bool  # the user asked for a scale for each column
    each_if_unlike: bool  # that is allowed, if their units are too unlike for one
    robust: bool  # wild rows may be left out of the scales
    noise: bool | float


@dataclasses.dataclass(frozen=True)
class Dataset:
    table: Table  # as the user gave it, perhaps memory-mapped
    units: Units
    extent: Extent
    covariance: np.ndarray  # of the rows that are not wild, in working units; see `diagonal`
    trim: float  # the share of the weight to leave out, in whole rows where weights are whole
    order: np.ndarray  # the rows that the search reads; every prefix is a random sample
    ordered_weights: np.ndarray
    columns: tuple[str, ...] | None = None
    classification: bool = False  # that is the likelihood, and not the mixture's
    rounding: Rounding | None = None  # where the values count as rounded
    mean: np.ndarray | None = None  # that goes with `covariance`, only if X has gaps
    n_unobserved: int = 0  # rows with nothing but gaps, whose weights are zero here
    region: Region | None = None  # of the noise
    fixed: Fixed = Fixed()  # noqa: RUF009
    checksum: Checksum | None = None  # where X is still the user's own array
    standardized: bool = False  # the working units give each column unit variance
    scaling: Scaling | None = None
    df: float = math.inf  # of t components
    estimates_df: bool = False
    free_powers: np.ndarray | None = None  # which columns' powers are estimated
    among_kinds: bool = False  # the call compares Gaussian with t, and raw with transformed
    is_projected: bool = False  # `cluster` has taken principal components as the columns

    @property
    def X(self) -> np.ndarray:
        return self.table.X

    @property
    def weights(self) -> np.ndarray:
        return self.table.weights

    @property
    def p(self) -> int:
        return self.X.shape[1]

    def __len__(self) -> int:
        return len(self.order)

    @property
    def diagonal(self) -> bool:
        """Whether all covariances and scatters are only their diagonals, since all models are."""
        return self.covariance.ndim == 1

    @property
    def variances(self) -> np.ndarray:
        return self.covariance if self.diagonal else np.diag(self.covariance)

    @property
    def n_moments(self) -> int:
        """The size of a component's statistics, by which memory is reckoned."""
        return self.covariance.size + 2 * self.p + 1

    @property
    def has_patterns(self) -> bool:
        """Whether each pattern of gaps needs a factorization."""
        return self.has_gaps and not self.diagonal

    @property
    def has_gaps(self) -> bool:
        return self.mean is not None

    def take(self, part: slice) -> tuple[np.ndarray, np.ndarray]:
        """Some of the ordered rows, with any gaps filled, and their weights."""
        return self.filled(self.X[self.order[part]]), self.ordered_weights[part]

    def filled(self, X: np.ndarray) -> np.ndarray:
        values = self.units.convert(X)
        return values if self.mean is None else gaps.filled(values, self.mean, self.covariance)

    def ordered(self, places: Any) -> Table:
        """Some of the ordered rows, in the user's units."""
        return self.table.take(self.order[places])._replace(weights=self.ordered_weights[places])

    def read(self, part: slice) -> Table:
        """As `take`, for the kernels: the gaps stay, and rows with the same ones are together."""
        return self.ordered(self._by_pattern[part] if self.has_patterns else part).in_units(
            self.units
        )

    @functools.cached_property
    def _by_pattern(self) -> np.ndarray:
        """Sorted within the stretches that the search adds to its sample."""
        ends = [
            *range(SAMPLE // 2, 4 * SAMPLE, SAMPLE // 2),
            *range(4 * SAMPLE, len(self), 4 * SAMPLE),
        ]
        stretches = np.split(np.arange(len(self)), ends if len(self) > SAMPLE else 1)
        keys = (pattern_keys(np.isnan(self.X[self.order[places]])) for places in stretches)
        return np.concatenate([s[np.argsort(k, stable=True)] for s, k in zip(stretches, keys)])

    @functools.cached_property
    def slowdown(self) -> float:
        """About how many times as much an iteration costs for the gaps."""
        if not self.has_patterns:
            return 1.0
        keys, length = (
            pattern_keys(np.isnan(self.read(slice(SAMPLE))[0])),
            tile_with_gaps(len(self)),
        )
        n_pieces = math.ceil(len(keys) / length) + np.sum(keys[1:] != keys[:-1])
        return float(n_pieces * (length + _PATTERN_ROWS) / len(keys))

    @functools.cached_property
    def complete_share(self) -> float:
        """Of the weight, in rows without gaps."""
        if not self.has_gaps:
            return 1.0
        rows, weights, *_ = self.read(slice(SAMPLE))
        return float(np.average(~np.isnan(rows).any(1), weights=weights))

    @functools.cached_property
    def total_weight(self) -> float:
        return self.weight(len(self))

    def weight(self, n_rows: int) -> float:
        """Of the first ordered rows."""
        return float(self.ordered_weights[:n_rows].sum())

    @property
    def gap_credit(self) -> np.ndarray:
        """What a missing value adds to its row's log-density for trimming, in working units.

        It is a typical value's. Without it the units would decide whether gaps get a row trimmed.
        """
        variances = self.variances
        return (
            -np.log(2 * np.pi * np.e * np.where(variances > 0, variances, 1)) / 2 * (self.trim > 0)
        )

    @functools.cached_property
    def likelihood(self) -> Likelihood:
        return Likelihood(
            rounding=self.rounding and self.rounding.variance(self.units),
            gaps=self.gap_credit if self.has_gaps else None,
            df=np.array(min(self.df, LARGEST_DF)) if self.df < math.inf else None,
            noise=self.region and self.region.log_widths,
            trim=self.trim or None,
            **self.fixed.in_units(self.units),
        )

    def has_optima(self, k: Any) -> Any:
        """Whether k components need more than one start."""
        return (k > 1) | bool(self.likelihood.seeding_trim)

    @property
    def n_estimated(self) -> int:
        """The parameters that all components share: the degrees of freedom and the powers."""
        return self.estimates_df + (0 if self.free_powers is None else int(self.free_powers.sum()))

    @functools.cached_property
    def shifts(self) -> np.ndarray:
        """What each ordered row's term gains from the E-step's objective to the user's units."""
        if self.units.powers is None and not self.has_gaps:
            return np.broadcast_to(-self.units.log_volume, len(self))
        parts = (self.X[self.order[part]] for part in chunks(len(self), self.p))
        return np.concatenate(
            [self.units.log_jacobians(X) - np.isnan(X) @ self.gap_credit for X in parts]
        )

    def mean_shift(self, n_rows: int) -> float:
        """The sum of the first `shifts`, without regard to which rows are trimmed."""
        if (key := ("mean shift", n_rows)) not in self._remembered:
            terms = self.ordered_weights[:n_rows] * self.shifts[:n_rows]
            self._remembered[key] = float(terms.sum()) * (1 - self.trim)
        return self._remembered[key]

    def n_parameters(self, k: int, model: CovarianceModel) -> float:
        if (count := self._remembered.get((k, model))) is None:
            more = self.fixed.more_parameters(k, self.p, self.region is not None) + self.n_estimated
            count = self._remembered[k, model] = model.n_parameters(k, self.p) + more
        return count

    @functools.cached_property
    def _remembered(self) -> dict[tuple, float]:
        """A selection asks for each of these numbers many times."""
        return {}

    def as_fitted(self, statistics: Statistics) -> Any:
        """A solution's statistics with counts of rows, and scatters about any fixed means."""
        counts, means, scatters = statistics
        if self.region is not None:
            counts = counts * self.total_weight * (1 - self.trim)
        if self.likelihood.means is not None:
            offsets: Any = np.nan_to_num(means - self.likelihood.means)
            means, scatters = means - offsets, scatters + outer(offsets, scatters)
        return Statistics(counts, means, scatters)

    def part(self, part: slice) -> "Dataset":
        """Some of the ordered rows as a table of their own, in the same units."""
        return self.with_rows(self.ordered(part))

    def with_rows(self, table: Table, order: np.ndarray | None = None) -> "Dataset":
        """Other rows under the same units and options. They or their `order` must be random."""
        order = np.arange(len(table.X)) if order is None else order
        changes: Any = {"order": order, "ordered_weights": table.weights[order], "checksum": None}
        return dataclasses.replace(self, table=table, **changes)

    def on_rows_of(self, whole: "Dataset") -> "Dataset":
        """The inverse of `part`."""
        names = ("table", "order", "ordered_weights", "checksum")
        return dataclasses.replace(self, **{name: getattr(whole, name) for name in names})

    @functools.cached_property
    def row_weight(self) -> float:
        return row_weight_of(self.weights)

    @functools.cached_property
    def apparent_rounding(self) -> Rounding:
        """What the values show, whether or not they count as rounded."""
        rows = np.asarray(self.X[self.order[:SAMPLE]], np.float64)
        counts = self.ordered_weights[:SAMPLE] / self.row_weight
        return find_rounding(rows, counts, self.extent.reach)

    @functools.cached_property
    def apparent_variance(self) -> RoundingVariance | None:
        """None where the values show neither rounding nor piles."""
        found = self.apparent_rounding.variance(self.units)
        return found if found.variances.any() or found.extra.any() else None

    @property
    def is_coarse(self) -> bool:
        """Whether some column's apparent step is over a quarter of its standard deviation."""
        if (apparent := self.apparent_variance) is None:
            return False
        steps = np.sqrt(12 * apparent.of(self.take(slice(SAMPLE))[0].T).mean(1))
        return bool(np.any(4 * steps > np.sqrt(self.variances)))

    def rounded(self) -> "Dataset":
        """The same data, counted as rounded as they appear to be."""
        return dataclasses.replace(self, rounding=self.apparent_rounding)

    @functools.cached_property
    def frame(self) -> Frame:
        """The coordinates in which the rows that are not wild are centred and uncorrelated."""
        rows, _ = self.take(slice(SAMPLE))
        mean = rows[self.extent.tame(self.X, self.order[:SAMPLE])].mean(0)
        rounding = self.likelihood.rounding
        covariance = self.covariance + (0 if rounding is None else np.diag(rounding.variances))
        # Clusters are often thin along a narrow column.
        return Frame.of(mean, covariance, np.diag(covariance))

    def group_statistics(self, labels: np.ndarray, k: int) -> Statistics:
        """The statistics of groups 0 to k - 1. Rows labelled -1 are left out."""
        counts, means = np.zeros(k), np.zeros((k, self.p))
        scatters = np.zeros((k, *self.covariance.shape))
        for j in range(k):
            members = np.flatnonzero((labels == j) & (self.weights > 0))
            counts[j] = self.weights[members].sum()
            if len(members) and self.mean is None:
                found = moments(self.X, self.weights, members, self.units, self.diagonal)
                means[j], scatters[j] = found
            elif len(members) and self.mean is not None:
                some = members[:: -(-len(members) // SAMPLE)]
                rows, start = self.units.convert(self.X[some]), (self.mean, self.covariance)
                means[j], scatters[j] = gaps.one_gaussian(
                    rows, self.weights[some], self.diagonal, start
                )
        return Statistics(counts, means, scatters)  # type: ignore[arg-type]
