"""From a checked table to a `Dataset`: its units, its order, and what to trim."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._ecm.table import Table
from .._numerics.moments import variances_of
from . import gaps
from .checks import column_names, condition_number
from .checksum import copied_or_checked
from .dataset import SAMPLE, Dataset, Scaling
from .extent import marked, measure
from .fixed import checked_fixed
from .memory import check_search
from .options import Options
from .powers import OutsideDomain, Powers
from .region import region_of
from .rounding import given_rounding
from .transform_option import first_powers
from .units import Units, chunks, moments
from .validation import count_distinct

# Degrees of freedom that are to be estimated begin at the first, and stay between the others.
FIRST_DF, LEAST_DF, MOST_DF = 5.0, 1.0, 200.0
_FEWEST_OBSERVED = 64
# Beyond this, float64 leaves the clusters little room to be thinner than the whole table is.
_WORST_CONDITION = 2.0**30


def prepare(
    X: np.ndarray,
    columns: tuple[str, ...] | None,
    options: Options,
    rescale: bool,
    may_trim: bool,
    may_standardize: bool = False,
    diagonal: bool = False,
) -> Dataset:
    """`rescale` allows one scale for all columns, and `may_trim` leaving out absurd values.

    `may_standardize` allows a scale for each column, if their units are too unlike for one. With
    `diagonal`, no p × p matrix is built, here or in any search of the result.
    """
    check_search(1, X.shape[1], diagonal)
    X, checksum = copied_or_checked(X)
    table = options.table_of(X)
    weights, p = table.weights, X.shape[1]
    fixed = checked_fixed(options.fixed, columns, p, options.is_noisy)
    has_gaps = options.takes_gaps and any(np.isnan(X[part]).any() for part in chunks(*X.shape))
    n_unobserved = 0
    if has_gaps:
        gaps.check_columns(X, weights, columns)
        unobserved = gaps.unobserved_rows(X)
        weights[unobserved], n_unobserved = 0, int(unobserved.sum())

    trim, total, rows = options.trim, float(weights.sum()), np.flatnonzero(weights > 0)
    spaced = _spaced(X, rows, has_gaps)
    sample = np.asarray(X[spaced], np.float64)
    extent = measure(sample, weights[spaced], trim)
    absurd = marked(X, rows, lambda block: extent.is_absurd(block).any(1))
    if may_trim and weights[rows[absurd]].sum() > trim * total:
        trim = min(weights[rows[absurd]].sum() / total, 0.5)
        extent = measure(sample, weights[spaced], trim)

    powers = free = None
    if options.transform is not None:
        powers, free = first_powers(options.transform, X, weights, spaced, columns)
        if fixed.means is not None:
            _check_fixed_means(fixed.means, powers, columns)
    rounding = None
    if options.resolution is not None and not options.finds_resolution:
        rounding = given_rounding(options.resolution, columns, p)
    robust = bool(may_trim or trim)
    order, ordered_weights = _shuffled(table, rows, spaced, options.seed)
    unmeasured = Dataset(
        table=table,
        units=Units(np.zeros(p), np.ones(p)),
        extent=extent,
        covariance=np.ones(p) if diagonal else np.eye(p),
        trim=whole_rows(trim, weights),
        order=order,
        ordered_weights=ordered_weights,
        columns=columns,
        classification=options.likelihood == "classification",
        rounding=rounding if rounding is not None and rounding.steps.any() else None,
        mean=np.zeros(p) if has_gaps else None,
        n_unobserved=n_unobserved,
        fixed=fixed,
        checksum=checksum,
        scaling=Scaling(rescale, options.standardize, may_standardize, robust, options.noise),
        df=FIRST_DF if options.estimates_df else float(options.df or math.inf),
        estimates_df=options.estimates_df,
        free_powers=free,
    )
    return with_powers(unmeasured, powers)


def with_powers(data: Dataset, powers: Powers | None) -> Dataset:
    """The data under this transformation, with working units and any region of noise to suit it."""
    X, weights, has_gaps, scaling = data.X, data.weights, data.has_gaps, data.scaling
    assert scaling is not None
    rows, unscaled = np.flatnonzero(weights > 0), Units(np.zeros(data.p), np.ones(data.p), powers)
    spaced = _spaced(X, rows, has_gaps)
    sample = unscaled.transformed(X[spaced])
    # A median makes a constant column exactly zero, and is not dragged off by outliers.
    unscaled = unscaled._replace(centre=(np.nanmedian if has_gaps else np.median)(sample, 0))
    extent = data.extent if powers is None else measure(sample, weights[spaced], data.trim)
    tame = rows[extent.tame(X, rows, unscaled.transformed)]
    if has_gaps:
        some = _spaced(X, tame, True)
        mean, covariance = gaps.one_gaussian(
            unscaled.convert(X[some]), weights[some], data.diagonal
        )
    else:
        mean, covariance = moments(X, weights, tame, unscaled, data.diagonal)
    spreads = np.sqrt(variances_of(covariance, mean))
    if not spreads.any() and not has_gaps and count_distinct(X, weights, 1) > 1:
        raise ValueError("the values of X differ by too little to be squared; rescale the data")
    scale = np.full_like(spreads, spreads.max() if scaling.common and spreads.any() else 1.0)
    standardized = bool(
        scaling.each or (scaling.each_if_unlike and _has_unlike_units(sample, covariance))
    )
    if standardized:
        plain = spreads
        if has_gaps:
            plain = np.sqrt(gaps.observed_moments(sample - unscaled.centre, weights[spaced])[1])
        elif len(tame) < len(rows):
            plain = np.sqrt(moments(X, weights, rows, unscaled, diagonal=True)[1])
        swamped = (plain > 3 * spreads) & (spreads > 0) & scaling.robust
        scale = np.where(swamped, spreads, np.where(plain > 0, plain, 1.0))

    units, region = unscaled._replace(scale=scale), None
    if scaling.noise is not False:
        # A few wild rows would make the noise too thin to explain any other.
        inside = tame if len(rows) - len(tame) <= 3 + (data.trim + 0.01) * len(rows) else rows
        volume = scaling.noise
        if volume is not True and data.free_powers is not None and data.free_powers.any():
            # No volume can be meant for a scale that is not known yet. It is for the columns as
            # they are, and keeps its ratio to the box around the rows.
            scales = (Units(np.zeros(data.p), np.ones(data.p), own) for own in (None, powers))
            boxes = [region_of(X, weights, inside, own, True, data.columns) for own in scales]
            volume *= math.exp(boxes[1].log_widths.sum() - boxes[0].log_widths.sum())
        region = region_of(X, weights, inside, units, volume, data.columns)
    return dataclasses.replace(
        data,
        units=units,
        covariance=covariance / scale / (scale if data.diagonal else scale[:, None]),
        mean=mean / scale if has_gaps else None,
        region=region,
        standardized=standardized,
    )


def _check_fixed_means(means: np.ndarray, powers: Powers, columns: Sequence[str] | None) -> None:
    if (outside := np.flatnonzero((means <= 0).any(0) & ~powers.signed)).size:
        raise OutsideDomain(
            f"the fixed means must be positive in column {column_names(columns, outside)}, which "
            "is transformed; give them in the units of X"
        )


def _has_unlike_units(sample: np.ndarray, covariance: np.ndarray) -> bool:
    """Whether one scale will not do, and a scale for each column makes the clusters rounder.

    It does not where a column's variance comes from the distance between the clusters.
    """
    if condition_number(covariance) <= _WORST_CONDITION:
        return False
    levels = [np.unique(column[~np.isnan(column)]) for column in sample.T]
    variances = variances_of(covariance, sample[0])
    varying = [j for j, own in enumerate(levels) if len(own) > 1 and variances[j] > 0]
    # The usual distance between near quantiles stands for the spread within a cluster.
    places = np.linspace(0, 1, 33)
    within = np.log([np.median(np.diff(np.quantile(levels[j], places))) or 1e-300 for j in varying])
    relative = within - np.log(variances[varying]) / 2
    return len(varying) > 1 and bool(np.ptp(within) > np.ptp(relative) + math.log(10))


def whole_rows(trim: float, weights: np.ndarray) -> float:
    """The share rounded up to a number of rows, where the weights are whole."""
    if not trim or np.any(weights != np.round(weights)):
        return float(trim)
    return float(math.ceil(weights.sum() * trim * (1 - 1e-12)) / weights.sum())


def _spaced(X: np.ndarray, rows: np.ndarray, has_gaps: bool) -> np.ndarray:
    """A sample of the rows, which misses no column that is seldom observed."""
    spaced = rows[:: -(-len(rows) // SAMPLE)]
    if has_gaps and len(spaced) < len(rows):
        for j in np.flatnonzero((~np.isnan(X[spaced])).sum(0) < _FEWEST_OBSERVED):
            spaced = np.union1d(spaced, rows[~np.isnan(X[rows, j])][:_FEWEST_OBSERVED])
    return spaced


def _shuffled(
    table: Table, rows: np.ndarray, spaced: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    rng, weights = np.random.default_rng([seed, 0]), table.weights[rows]
    if len(rows) <= SAMPLE or 2 * len(table.distinct(spaced)[0]) < len(spaced):
        # Merging equal rows also makes the search blind to their order, and to whether a row
        # is weighted or repeated.
        rows, weights = table.distinct(rows)
    if np.ptp(weights) == 0:
        shuffle = rng.permutation(len(rows))
    else:
        shuffle = np.argsort(rng.exponential(size=len(rows)) / weights)
    return rows[shuffle], weights[shuffle]
