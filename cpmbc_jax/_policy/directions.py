"""Finding a subspace: the leading principal components, or the columns that tell groups apart."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.dataset import row_weight_of
from .._data.extent import measure
from .._data.options import Options
from .._data.powers import Powers
from .._data.rounding import find_rounding
from .._data.subspace import Subspace
from .._data.transform_option import first_powers
from .._data.units import Units
from .._ecm.table import Table
from .._numerics.principal import principal_axes
from .column_choice import chosen_columns

# A larger table's directions come from a sample with this many values, or so many rows.
_MOST_VALUES, _FEWEST_ROWS = 1 << 24, 1024
_MOST_ROWS_TO_CHOOSE = 2048
# Columns are in unlike units if the ninth decile of their spreads is so many times the first.
_UNLIKE = 10
_POWERS = np.linspace(-1, 2, 7)


class Directions(NamedTuple):
    subspace: Subspace
    standardized: bool = False
    n_powers: int = 0  # that were estimated
    counts: bool = True  # the other columns have a part in the likelihood


def sampled_rows(weights: np.ndarray, p: int, seed: int, most: int = _MOST_VALUES) -> np.ndarray:
    """The rows with weight, or a random sample if they are many."""
    rows, count = np.flatnonzero(weights > 0), min(max(_MOST_VALUES // p, _FEWEST_ROWS), most)
    if len(rows) <= count:
        return rows
    return np.sort(np.random.default_rng([seed, 6]).choice(rows, count, replace=False))


def principal_components(
    table: Table,
    columns: Any,
    options: Options,
    needed: np.ndarray,
    count: int,
    may_standardize: bool,
) -> Directions:
    """At most `count`, of the `needed` columns. Any powers are estimated for each column alone."""
    sample = _Sample(table, columns, options, _MOST_VALUES)
    powers, n_powers = sample.powers(sample.weights[None])
    rows, units = sample.standardized(powers)
    rows *= np.isin(np.arange(rows.shape[1]), needed)
    low, high = np.quantile(units.scale[rows.any(0)], [0.1, 0.9])
    if not (standardized := options.standardize or (may_standardize and high > _UNLIKE * low)):
        rows *= units.scale / high
        units = units._replace(scale=np.ones_like(units.scale))
    rows *= np.sqrt(sample.weights / sample.weights.sum())[:, None]
    return Directions(Subspace(units, principal_axes(rows, count)[1]), bool(standardized), n_powers)


def informative_columns(
    table: Table, columns: Any, options: Options, needed: np.ndarray, ks: Sequence[int]
) -> Directions:
    """Any powers are estimated for each column alone, and again within the groups that are found.

    A skewed column would otherwise be chosen for its skewness.
    """
    sample = _Sample(table, columns, options, _MOST_ROWS_TO_CHOOSE)
    rows, units = sample.standardized(sample.powers(sample.weights[None])[0])
    # Spread over the steps of their rounding, tied values look like no groups.
    rounding = find_rounding(sample.X, sample.weights, np.ptp(sample.X, axis=0)).variance(units)
    normals = np.random.default_rng([options.seed, 7]).normal(size=rows.shape)
    rows += np.sqrt(rounding.of(rows.T)).T * normals
    rows -= np.average(rows, 0, sample.weights)
    ks = ks[: max(len(rows) // 4, 1)]
    choice = chosen_columns(rows[:, needed], sample.weights, ks, options.seed, options.clock)
    powers, n_powers = sample.powers(choice.shares)
    subspace = Subspace.of_columns(np.sort(needed[list(choice.columns)]), rows.shape[1], powers)
    return Directions(subspace, n_powers=n_powers)


class _Sample:
    """Without the rows that are absurd, or far enough out to be trimmed."""

    def __init__(self, table: Table, columns: Any, options: Options, most: int) -> None:
        self.table, self.columns, self.options = table, columns, options
        self.places = sampled_rows(table.weights, table.X.shape[1], options.seed, most)
        X, weights = np.asarray(table.X[self.places], np.float64), table.weights[self.places]
        extent = measure(X, weights, options.trim)
        radii = np.linalg.norm(np.minimum(extent.distances(X), 1e100), axis=1)
        kept = radii <= np.quantile(radii, 1 - options.trim)
        kept &= ~extent.is_absurd(X).any(1)
        self.X, self.weights = X[kept], weights[kept] / row_weight_of(weights)
        if not (kept.any() and np.ptp(self.X, axis=0).any()):
            raise ValueError("the rows of X are all equal, and so have no directions; check X")

    def standardized(self, powers: Powers | None) -> tuple[np.ndarray, Units]:
        rows = self.X if powers is None else powers.apply(self.X)
        rows = rows - (first := rows[0])  # this makes a constant column exactly zero
        rows -= (shift := np.average(rows, 0, self.weights))
        scale = np.sqrt(np.average(rows**2, 0, self.weights))
        scale[scale == 0] = 1
        return rows / scale, Units(first + shift, scale, powers)

    def powers(self, shares: np.ndarray) -> tuple[Powers | None, int]:
        """As the options ask, for groups with these (k, n) shares, and how many were estimated."""
        if (transform := self.options.transform) is None:
            return None, 0
        problem = (self.table.X, self.table.weights, self.places, self.columns)
        powers, free = first_powers(transform, *problem)
        if not free.any():
            return powers, 0
        n, counts, gains = shares.sum(), shares.sum(1, keepdims=True) + 1e-9, []
        for power in _POWERS:
            trial = powers._replace(values=np.where(free, power, 1))
            rows, units = self.standardized(trial)
            within = np.maximum(1 - ((shares @ rows) ** 2 / counts).sum(0) / n, 1e-12)
            likelihood = self.weights @ units.log_slopes(self.X) - n * np.log(within) / 2
            gains.append(likelihood - (power != 1) * math.log(max(n, 2)) / 2)
        values = np.where(free, _POWERS[np.argmax(gains, 0)], 1)
        if not (count := int(np.sum(values != 1))):
            return None, 0
        return powers._replace(values=values, signed=powers.signed | (values == 1)), count
