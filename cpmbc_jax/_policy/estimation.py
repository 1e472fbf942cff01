"""Estimating the degrees of freedom and the powers, by quasi-Newton steps around the ECM loop."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.dataset import SAMPLE, Dataset
from .._data.density import Density
from .._data.options import Clock
from .._data.preparation import LEAST_DF, MOST_DF, with_powers
from .._data.units import chunks
from .._ecm.state import Statistics
from .._numerics.moments import outer, over_entries, variances_of, weighted_moments
from .._search.requests import Accuracy, Finish, Requests
from .._search.solutions import Solution
from .profile_likelihood import Profile, assignment, kept_rows, profile_at

LEAST_POWER, MOST_POWER = -1.0, 2.0
# The longest step in 1 / df, and in a power.
_DF_STEP, _POWER_STEP = 0.25, 0.75
# The steps end when the next would gain less than this log-likelihood for each row.
_FINE_GAIN, _COARSE_GAIN = 1e-8, 1e-3
_MOST_STEPS, _MOST_BRIEF_STEPS, _N_REMEMBERED = 200, 8, 8

# Earlier steps, each with the fall of the gradient over it.
_Pairs = Sequence[tuple[np.ndarray, np.ndarray]]


def least_df(data: Dataset, k: int) -> float:
    """Twice the number below which k components could all collapse, each on to one row."""
    held = np.sort(data.ordered_weights[:SAMPLE])[-k:].sum()
    others = max(data.total_weight * (1 - data.trim) - held, 1e-9 * held)
    return float(np.clip(2 * held * data.p / others, LEAST_DF, MOST_DF))


def with_safe_df(data: Dataset, k: int) -> Dataset:
    if not data.estimates_df or data.df >= (least := least_df(data, k)):
        return data
    return dataclasses.replace(data, df=least)


def with_logarithms(data: Dataset) -> Dataset:
    """With the power 0 for each free column that has no negative value."""
    if (powers := data.units.powers) is None or data.free_powers is None:
        return data
    logged = data.free_powers & (powers.ends[0] >= 0)
    return with_powers(data, powers._replace(values=np.where(logged, 0, powers.values)))


def estimated(solution: Solution, accuracy: Accuracy, clock: Clock) -> Requests[Solution]:
    """With the best df and powers near its own. Each step refits the mixture to this accuracy."""
    if not solution.data.n_estimated:
        return solution
    here, brief = profile_at(solution), accuracy is Accuracy.PRELIMINARY
    least = (_COARSE_GAIN if brief else _FINE_GAIN) * solution.data.total_weight
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_MOST_BRIEF_STEPS if brief else _MOST_STEPS):
        if clock.ends_finish(0):
            break
        step = _step(solution.data, solution.cell.k, here, pairs)
        while here.gradient @ step / 2 > least:
            trial = _with_values(solution.data, _values(solution.data) + step)
            (found,) = yield Finish.of([moved(solution, trial)], accuracy=accuracy)
            if found and (there := profile_at(found)).value > here.value:
                break
            step /= 4
        else:
            return solution
        pairs = [*pairs[1 - _N_REMEMBERED :], (step, here.gradient - there.gradient)]
        solution, here = found, there
    return solution._replace(converged=solution.converged and brief)


def _values(data: Dataset) -> np.ndarray:
    powers = data.units.powers
    return np.r_[1 / data.df, np.ones(data.p) if powers is None else powers.values]


def _with_values(data: Dataset, values: np.ndarray) -> Dataset:
    if data.estimates_df:
        data = dataclasses.replace(data, df=round(1 / float(values[0]), 12))
    if (powers := data.units.powers) is None or (values[1:] == powers.values).all():
        return data
    return with_powers(data, powers._replace(values=values[1:]))


def _step(data: Dataset, k: int, here: Profile, pairs: _Pairs) -> np.ndarray:
    """Newton's, within the limits. The earlier steps correct the curvature, as in BFGS."""

    def for_each(df: float, power: float) -> np.ndarray:
        return np.r_[df, np.full(data.p, power)]

    values, longest = _values(data), for_each(_DF_STEP, _POWER_STEP)
    low = np.maximum(for_each(1 / MOST_DF, LEAST_POWER) - values, -longest)
    high = np.minimum(for_each(1 / least_df(data, k), MOST_POWER) - values, longest)
    powers = np.zeros(data.p, bool) if data.free_powers is None else data.free_powers
    free, step = np.r_[data.estimates_df, powers] & (low < high), np.zeros_like(values)
    curvature = here.curvature[free] if data.diagonal else here.curvature[np.ix_(free, free)]
    if not (free.any() and np.isfinite(curvature).all() and np.isfinite(here.gradient).all()):
        return step
    floor = 1e-6 * np.abs(variances_of(curvature, step)) + 1e-3 * data.row_weight
    pairs, limits = [(a[free], b[free]) for a, b in pairs], (low[free], high[free])
    solve = _separate_step if data.diagonal else _joint_step
    step[free] = solve(here.gradient[free], curvature, floor, pairs, limits)
    return step


def _separate_step(
    gradient: np.ndarray, curvature: np.ndarray, floor: np.ndarray, pairs: _Pairs, limits: Any
) -> np.ndarray:
    """For a curvature that is only a diagonal, by the limited-memory form of BFGS."""
    from scipy import optimize

    moving = np.where(gradient > 0, limits[1], limits[0]) != 0
    units = moving / np.sqrt(curvature + floor)
    scaled = [(a * moving * np.sqrt(curvature + floor), b * units) for a, b in pairs]
    scaled = [(a, b) for a, b in scaled if b @ a > 0.02 * (a @ a) > 0]
    inverse = optimize.LbfgsInvHessProduct(*np.reshape(scaled, (-1, 2, len(units))).swapaxes(0, 1))
    steps = (np.clip(units * a, *limits) for a in (inverse @ (units * gradient), units * gradient))
    # Clipping can turn the corrected step downhill, and never the plain one.
    return next((step for step in steps if gradient @ step > 0), 0 * gradient)


def _joint_step(
    gradient: np.ndarray, curvature: np.ndarray, floor: np.ndarray, pairs: _Pairs, limits: Any
) -> np.ndarray:
    from scipy import linalg, optimize

    curvature = curvature + np.diag(floor)
    for earlier, change in pairs:
        expected = curvature @ earlier
        if change @ earlier > 0.02 * (expected @ earlier) > 0:
            curvature += np.outer(change, change) / (change @ earlier)
            curvature -= np.outer(expected, expected) / (expected @ earlier)
    root = linalg.cholesky(curvature + np.diag(floor))
    target = linalg.solve_triangular(root, gradient, trans="T")
    return optimize.lsq_linear(root, target, limits, "bvls").x


def moved(solution: Solution, new: Dataset) -> Solution:
    """A start for the same groups of rows, under the transformation of the `new` data."""
    old, solution = solution.data, solution._replace(data=new)
    if new.units is old.units:
        return solution
    density, (counts, means, scatters) = Density.of(solution.components, old), solution.statistics
    rows = kept_rows(old, density).take(slice(SAMPLE))
    parts = (assignment(old, density, rows.take(part)) for part in chunks(len(rows.X), means.size))
    each = ((shares[: len(counts)], terms.pulls) for terms, shares, _ in parts)
    shares, pulled = np.concatenate([[own, own * pulls] for own, pulls in each], 2)
    ratios = over_entries(pulled.sum(1) / (shares.sum(1) + 1e-300), scatters)
    (_, before, narrow), (_, after, wide) = (
        weighted_moments(one.filled(rows.X), pulled.T, old.diagonal) for one in (old, new)
    )
    # These moments are of a sample, and ignore gaps and rounding. What they miss is rescaled.
    variances = [variances_of(one, means) for one in (narrow, wide)]
    usable = variances[0] > 1e-6 * np.abs(variances_of(scatters, means)) + 1e-24
    slopes = np.exp(
        new.units.log_slopes(old.extent.middle) - old.units.log_slopes(old.extent.middle)
    )
    slopes = np.where(
        usable, np.sqrt(np.abs(variances[1]) / np.where(usable, variances[0], 1)), slopes
    )
    rest = (scatters - ratios * narrow) * outer(slopes, scatters)
    means = after + slopes * (means - before)
    return solution._replace(statistics=Statistics(counts, means, ratios * wide + rest))
