"""Estimating the degrees of freedom and the powers, by quasi-Newton steps around the ECM loop."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._data.dataset import SAMPLE, Dataset
from .._data.preparation import with_powers
from .._ecm.state import Statistics
from .._numerics.moments import weighted_moments
from .._results.density import Density
from .._search.plan import Plan
from .._search.solutions import Solution
from .automatic_fit import Searched
from .profile_likelihood import Objective, Profile, profile_at
from .requests import Request, Requests

LEAST_DF, MOST_DF = 1.0, 200.0
LEAST_POWER, MOST_POWER = -1.0, 2.0
# The longest step in 1 / df, and in a power.
_DF_STEP, _POWER_STEP = 0.25, 0.75
# The steps end when the next would gain less than this log-likelihood for each row.
_FINE_GAIN, _ROUGH_GAIN = 1e-8, 1e-3
_MOST_STEPS, _MOST_ROUGH_STEPS, _N_REMEMBERED = 200, 8, 8
_MOST_SEARCHES = 3


class Estimates(NamedTuple):
    data: Dataset  # with the degrees of freedom and the powers that were found
    solution: Solution
    value: float  # the objective, in the user's units
    gain: float


def least_df(data: Dataset, k: int) -> float:
    """Twice the number below which k components could all collapse, each on to one row."""
    held = np.sort(data.ordered_weights[:SAMPLE])[-k:].sum()
    others = max(data.ordered_weights.sum() * (1 - data.trim) - held, 1e-9 * held)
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


def estimated(
    data: Dataset, solution: Solution, objective: Objective, plan: Plan
) -> Requests[Estimates]:
    """The best shared parameters near those of `data`. Each step refits the mixture by `plan`."""
    if not data.n_estimated:
        return Estimates(data, solution, solution.objective + data.whole_log_jacobian, 0)
    here = first = profile_at(data, solution, objective)
    least = (_ROUGH_GAIN if plan.rough else _FINE_GAIN) * data.ordered_weights.sum()
    pairs: list[tuple[np.ndarray, np.ndarray]] = []
    for _ in range(_MOST_ROUGH_STEPS if plan.rough else _MOST_STEPS):
        if objective.clock is not None and objective.clock.ends_finish(0):
            break
        step = _step(data, solution.cell.k, here, pairs)
        while here.gradient @ step / 2 > least:
            trial = _with_values(data, _values(data) + step)
            known = [moved(solution, data, trial, objective)]
            (found,) = yield Request(trial, [solution.cell], plan._replace(known=known))
            if found and (there := profile_at(trial, found, objective)).value > here.value:
                break
            step /= 4
        else:
            return Estimates(data, solution, here.value, here.value - first.value)
        pairs = [*pairs[1 - _N_REMEMBERED :], (step, here.gradient - there.gradient)]
        data, solution, here = trial, found, there
    solution = solution._replace(converged=solution.converged and plan.rough)
    return Estimates(data, solution, here.value, here.value - first.value)


def _values(data: Dataset) -> np.ndarray:
    powers = data.units.powers
    return np.r_[1 / data.df, np.ones(data.p) if powers is None else powers.values]


def _with_values(data: Dataset, values: np.ndarray) -> Dataset:
    if data.estimates_df:
        data = dataclasses.replace(data, df=round(1 / float(values[0]), 12))
    if (powers := data.units.powers) is None or (values[1:] == powers.values).all():
        return data
    return with_powers(data, powers._replace(values=values[1:]))


def _step(
    data: Dataset, k: int, here: Profile, pairs: Sequence[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """Newton's, within the limits. The earlier steps correct the curvature, as in BFGS."""
    from scipy import linalg, optimize

    def for_each(df: float, power: float) -> np.ndarray:
        return np.r_[df, np.full(data.p, power)]

    values, longest = _values(data), for_each(_DF_STEP, _POWER_STEP)
    low = np.maximum(for_each(1 / MOST_DF, LEAST_POWER) - values, -longest)
    high = np.minimum(for_each(1 / least_df(data, k), MOST_POWER) - values, longest)
    powers = np.zeros(data.p, bool) if data.free_powers is None else data.free_powers
    free, step = np.r_[data.estimates_df, powers] & (low < high), np.zeros_like(values)
    curvature = here.curvature[np.ix_(free, free)]
    if not (free.any() and np.isfinite(curvature).all() and np.isfinite(here.gradient).all()):
        return step
    floor = np.diag(1e-6 * np.abs(np.diag(curvature)) + 1e-3 * data.row_weight)
    curvature = curvature + floor
    for earlier, change in ((a[free], b[free]) for a, b in pairs):
        expected = curvature @ earlier
        if change @ earlier > 0.02 * (expected @ earlier) > 0:
            curvature += np.outer(change, change) / (change @ earlier)
            curvature -= np.outer(expected, expected) / (expected @ earlier)
    root = linalg.cholesky(curvature + floor)
    target = linalg.solve_triangular(root, here.gradient[free], trans="T")
    step[free] = optimize.lsq_linear(root, target, (low[free], high[free]), "bvls").x
    return step


def moved(solution: Solution, old: Dataset, new: Dataset, objective: Objective) -> Solution:
    """A start for the same groups of rows, under the transformation of the `new` data."""
    if new.units is old.units:
        return solution
    density, (counts, means, scatters) = Density.of(solution.components, old), solution.statistics
    rows, weights = (part[:SAMPLE] for part in objective.kept(old, density))
    terms, shares, *_ = objective.assignment(old, density, rows, weights)
    shares = shares[: len(counts)]
    pulled = shares * terms.pulls
    ratios = (pulled.sum(1) / (shares.sum(1) + 1e-300))[:, None, None]
    (_, before, narrow), (_, after, wide) = (
        weighted_moments(one.filled(rows), pulled.T) for one in (old, new)
    )
    # These moments are of a sample, and ignore gaps and rounding. What they miss is rescaled.
    variances = [np.diagonal(one, 0, 1, 2) for one in (narrow, wide)]
    usable = variances[0] > 1e-6 * np.abs(np.diagonal(scatters, 0, 1, 2)) + 1e-24
    slopes = np.exp(
        new.units.log_slopes(old.extent.middle) - old.units.log_slopes(old.extent.middle)
    )
    slopes = np.where(
        usable, np.sqrt(np.abs(variances[1]) / np.where(usable, variances[0], 1)), slopes
    )
    rest = (scatters - ratios * narrow) * slopes[:, None] * slopes[:, :, None]
    means = after + slopes * (means - before)
    return solution._replace(statistics=Statistics(counts, means, ratios * wide + rest))


def with_estimates(
    data: Dataset,
    k: int,
    objective: Objective,
    search: Callable[[Dataset, bool], Requests[Searched]],
) -> Requests[Searched]:
    """A fit of one model. `search(data, brief)` finds the best mixture for given shared values.

    Brief searches from the columns as they are, and from their logarithms, show where to begin.
    Estimating and searching then take turns, until a search finds no better optimum.
    """
    data, starts = with_safe_df(data, k), []
    for start in {tuple(_values(one)): one for one in (data, with_logarithms(data))}.values():
        start, (solution,) = yield from search(start, True)
        if solution is not None:
            starts.append((yield from estimated(start, solution, objective, Plan(0))))
    if not starts:
        return Searched(data, [None])
    best, same = max(starts, key=lambda one: one.value), 1e-6 * data.ordered_weights.sum()
    for _ in range(_MOST_SEARCHES):
        data, (solution,) = yield from search(best.data, False)
        if solution is None:
            break
        found = yield from estimated(data, solution, objective, Plan(0))
        # If the values now count as rounded, the earlier value is no longer comparable.
        alike = solution.cell == best.solution.cell and data.rounding is best.data.rounding
        if found.value < best.value - same and data.rounding is best.data.rounding:
            break
        if alike and found.value < best.value + same:
            return Searched(
                data, [solution._replace(converged=best.solution.converged and solution.converged)]
            )
        best = found
    return Searched(best.data, [best.solution])
