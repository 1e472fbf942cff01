"""Ordering the fits of a selection, so that none wins by what the bounds or ties hold up."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._results.density import Density
from .._results.fit import Fit
from .._results.selection import Estimate, criterion_of
from .._search.solutions import Solution
from .cluster_diagnostics import ClusterDiagnostics

FEW_ROWS, TIES = "few rows", "ties"


class ScoredFit(NamedTuple):
    fit: Fit
    solution: Solution
    value: float  # of the criterion
    discounted: float  # the same without the gain of the clusters that are held up
    held_up: str  # what holds them up, if anything
    estimate: Estimate | None = None  # in place of the likelihoods of a fit that is deferred


def scored_fit(data: Dataset, solution: Solution, fit: Fit, criterion: str) -> ScoredFit:
    clusters, value = ClusterDiagnostics(data, solution), criterion_of(fit, criterion)
    gain = clusters.excess(clusters.sparse | clusters.tied)
    if data.rounding is not None:
        jacobian = data.whole_log_jacobian
        if data.trim and data.units.powers is not None:
            kept = fit.working_density.kept(data.X, data.weights, fit.likelihood, data.trim)
            jacobian = data.log_jacobian(kept)
        gain += fit.log_likelihood - (solution.objective + jacobian)
    mark = TIES if clusters.tied.any() else FEW_ROWS if clusters.sparse.any() else ""
    return ScoredFit(fit, solution, value, value + 2 * gain, mark)


def in_order(scored: Sequence[ScoredFit], strictly: bool) -> list[ScoredFit]:
    """The winner, and then the others by the criterion. `strictly` lets that alone decide."""
    # Among equals the earlier, and so the simpler, name wins.
    ordered = sorted(scored, key=lambda one: one.value)
    if strictly:
        return ordered
    place = int(np.argmin([one.discounted for one in ordered]))
    winner, ahead = ordered[place], ordered[:place]
    # With no cluster held up, a fit can be ahead only by the values' rounding.
    ahead = [one._replace(held_up=one.held_up or TIES) for one in ahead]
    sound = winner._replace(held_up="") if math.isfinite(winner.discounted) else winner
    return [sound, *ahead, *ordered[place + 1 :]]


def bic_of(data: Dataset, solution: Solution) -> float:
    """In working units, which is enough to order the solutions of one data set."""
    n = data.as_fitted(solution.statistics).counts.sum() / solution.components.weights.sum()
    return data.n_parameters(*solution.cell) * math.log(n) - 2 * solution.objective


def leaders(
    data: Dataset,
    solutions: Sequence[Solution],
    count: int,
    criterion: str = "bic",
    discounted: bool = True,
) -> list[tuple[float, ClusterDiagnostics]]:
    """The best by the criterion, `discounted` by what clusters of few rows gain."""
    bic = functools.partial(bic_of, data)
    scored: list[tuple[float, ClusterDiagnostics]] = []
    # What is added to the BIC is never negative, so that most cells need no closer look.
    for solution in sorted(solutions, key=bic):
        if len(scored) == count and bic(solution) >= scored[-1][0]:
            break
        clusters, value = ClusterDiagnostics(data, solution), bic(solution)
        if discounted:
            value += 2 * clusters.excess(clusters.sparse)
        if criterion == "icl":
            scores = Density.of(solution.components, data).score(data.X[data.order])
            value += 2 * data.ordered_weights @ (scores.total - scores.best)
        scored = sorted([*scored, (value, clusters)], key=lambda pair: pair[0])[:count]
    return scored
