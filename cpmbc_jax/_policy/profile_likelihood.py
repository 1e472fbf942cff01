"""The log-likelihood as a function of what all components share: 1 / df, and then the powers.

At a mixture that is best for given values of those, its gradient is the one with the mixture held
fixed. The curvature need only be rough, since it only sets the lengths of steps.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._data.dataset import SAMPLE, Dataset
from .._data.density import Density
from .._data.preparation import with_powers
from .._data.units import Units, chunks
from .._ecm.likelihood import Terms
from .._ecm.student import student_terms
from .._ecm.table import Table
from .._models.unbounded import Freedom, freedom_of
from .._numerics.lanes import divisor
from .._search.solutions import Solution

_STEP = 1e-6


class Profile(NamedTuple):
    """The entries of parameters that are not estimated are zero."""

    value: float  # in the user's units, and with any rounding
    gradient: np.ndarray
    curvature: np.ndarray  # positive semi-definite; for diagonal covariances, only its diagonal


class Assignment(NamedTuple):
    """An E-step on some rows."""

    terms: Terms
    shares: np.ndarray  # each row's weight in each component, and then in any noise
    scores: np.ndarray  # each row's term of the objective, in working units


def assignment(data: Dataset, density: Density, rows: Table) -> Assignment:
    terms = density.terms(rows.in_units(data.units), rounding=data.likelihood.rounding)
    joint, top = terms.joint, terms.joint.max(0)
    places = np.arange(len(joint))[:, None]
    shares = joint.argmax(0) == places if data.classification else np.exp(joint - top)
    total = shares.sum(0)
    return Assignment(terms, shares * (rows.weights / total), top + np.log(total))


def kept_rows(data: Dataset, density: Density) -> Table:
    """The rows that count, in random order."""
    rows = data.ordered(slice(None))
    if not data.trim:
        return rows
    kept = density.kept(rows, data.classification, data.trim)
    return rows._replace(weights=kept).take(kept > 0)


def profile_at(solution: Solution) -> Profile:
    data = solution.data
    density, p = Density.of(solution.components, data), data.p
    rows, nearby = kept_rows(data, density), _nearby(data)
    freedom = freedom_of(solution.cell.model, solution.components.spectrum)
    value, gradient, n_seen, n_axes = 0.0, np.zeros(1 + p), 0.0, data.covariance.ndim
    curvature = np.zeros((1 + p,) * n_axes)
    for part in chunks(len(rows.X), p * solution.cell.k * max(p * data.has_patterns, 1) // 4 + 1):
        X, own, *_ = some = rows.take(part)
        assigned = assignment(data, density, some)
        value += own @ (assigned.scores + data.units.log_slopes(X).sum(1))
        measured = part.start < SAMPLE
        n_seen += own.sum() * measured
        if data.estimates_df:
            slope, bend = _by_df(assigned, data.df, (~np.isnan(X)).sum(1))
            gradient[0] += slope
            curvature.flat[0] += bend * measured
        if nearby is not None:
            changes = np.nan_to_num(nearby.units.convert(X) - data.units.convert(X)).T / _STEP
            gradient[1:] += _by_powers(data, nearby, density, X, changes, assigned)
            if measured:
                own = _curvature(density, freedom, changes, ~np.isnan(X.T), assigned)
                curvature[(slice(1, None),) * n_axes] += own
    return Profile(float(value), gradient, curvature * rows.weights.sum() / n_seen)


def _by_df(assigned: Assignment, df: float, n_observed: np.ndarray) -> tuple[float, float]:
    """The curvature is the variance of the rows' scores, less what a common scale explains."""
    terms = assigned.terms
    shares = assigned.shares[: len(terms.gaussian)]
    higher, lower = (
        student_terms(terms.gaussian, terms.form.peaks, 1 / (1 / df + step), n_observed)[0]
        for step in (_STEP, -_STEP)
    )
    scores = np.where(shares > 0, higher - lower, 0) / (2 * _STEP)
    by_scale = terms.pulls * terms.squared_distances - n_observed
    explained = np.sum(shares * scores * by_scale) ** 2 / divisor(np.sum(shares * by_scale**2))
    return np.sum(shares * scores), np.sum(shares * scores**2) - explained


def _nearby(data: Dataset) -> Dataset | None:
    """The data with each free power a little higher. Each changes only its own column."""
    if (powers := data.units.powers) is None or data.free_powers is None:
        return None
    powers = powers._replace(values=powers.values + _STEP * data.free_powers)
    units = Units(*data.units[:2], powers)
    if not data.standardized and data.region is None:
        return dataclasses.replace(data, units=units)
    found = with_powers(data, powers)
    units, region = found.units if data.standardized else units, found.region
    if region is not None:
        region = region._replace(
            log_widths=region.log_widths + np.log(found.units.scale / units.scale)
        )
    return dataclasses.replace(data, units=units, region=region)


def _by_powers(
    data: Dataset,
    nearby: Dataset,
    density: Density,
    X: np.ndarray,
    changes: np.ndarray,
    assigned: Assignment,
) -> np.ndarray:
    (terms, shares, _), (weights, _, spectrum) = assigned, density.components
    pulled = shares[: len(weights)] * terms.pulls
    forces = spectrum.solved(terms.differences.mT).mT * pulled[:, None]
    rises = shares.sum(0) @ (nearby.units.log_slopes(X) - data.units.log_slopes(X))
    if data.likelihood.means is not None:
        rises += (
            forces.sum(2) * np.nan_to_num(nearby.likelihood.means - data.likelihood.means)
        ).sum(0)
    if data.rounding is not None:
        new, old = (one.likelihood.rounding.of(one.units.convert(X).T) for one in (nearby, data))  # type: ignore[union-attr]
        rises -= (pulled[:, None] * terms.form.diagonals * np.nan_to_num(new - old)).sum((0, 2)) / 2
    if data.region is not None:
        rises -= shares[-1] @ ~np.isnan(X) * (nearby.likelihood.noise - data.likelihood.noise)
    return rises / _STEP - (forces.sum(0) * changes).sum(1)


def _curvature(
    density: Density, freedom: Freedom, changes: np.ndarray, seen: np.ndarray, assigned: Assignment
) -> np.ndarray:
    """Within a component a power shifts, stretches and bends a column.

    The mean follows the shift. The covariance follows the stretch, as far as the model lets it.
    """
    terms, (weights, _, spectrum) = assigned.terms, density.components
    shares = assigned.shares[: len(weights)]
    pulled = (shares * terms.pulls)[:, None]
    totals = (pulled * seen).sum(2, keepdims=True) + 1e-300

    def mean(values: np.ndarray) -> np.ndarray:
        return (pulled * seen * values).sum(2, keepdims=True) / totals

    offsets = terms.differences - mean(terms.differences)
    variances, counts = spectrum.variances, shares.sum(1)
    stretches = mean(changes * offsets) / (mean(offsets**2) + 1e-6 * variances[..., None])
    bends = (changes - mean(changes) - stretches * offsets) * seen
    own = ((pulled * bends**2).sum(2) / variances).sum(0)
    held = stretches[..., 0] - (not freedom.spherical) * (counts @ stretches[..., 0]) / counts.sum()
    volumes = held.mean(1, keepdims=True)
    held = (held - volumes) * ~freedom.shape[:, None] + volumes * (not freedom.volume)
    if spectrum.is_diagonal:
        return 3 * own + 2 * counts @ held**2
    precisions = spectrum.inverse.scatters
    products = (pulled * bends) @ bends.swapaxes(1, 2)
    return (precisions * products).sum(0) + np.diag(2 * own + 2 * counts @ held**2)
