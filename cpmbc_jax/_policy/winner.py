"""Ordering the fits of a selection, so that none wins by what the bounds or ties hold up."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._data.density import Density
from .._data.options import Options
from .._results.fit import Fit, assemble
from .._results.selection import Estimate, Selection, criterion_of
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
    on_sample: float | None = None  # the discounted value there, if `cluster` chose on a sample

    @property
    def judged(self) -> float:
        """The value that the rule for k saw."""
        return self.discounted if self.on_sample is None else self.on_sample


def scored_fit(solution: Solution, options: Options, criterion: str) -> ScoredFit:
    fit, clusters = assemble(solution, options), ClusterDiagnostics(solution)
    value, gain = criterion_of(fit, criterion), clusters.excess(clusters.sparse | clusters.tied)
    if solution.data.rounding is not None:
        gain += fit.log_likelihood - solution.objective
    mark = TIES if clusters.tied.any() else FEW_ROWS if clusters.sparse.any() else ""
    return ScoredFit(fit, solution, value=value, discounted=value + 2 * gain, held_up=mark)


def in_order(scored: Sequence[ScoredFit], discounted: bool) -> list[ScoredFit]:
    """The winner, which may be chosen by the `discounted` values, and then the others."""
    # Among equals the earlier, and so the simpler, name wins.
    ordered = sorted(scored, key=lambda one: one.value)
    if not discounted:
        return ordered
    place = int(np.argmin([one.discounted for one in ordered]))
    winner, ahead = ordered[place], ordered[:place]
    # With no cluster held up, a fit can be ahead only by the values' rounding.
    ahead = [one._replace(held_up=one.held_up or TIES) for one in ahead]
    sound = winner._replace(held_up="") if math.isfinite(winner.discounted) else winner
    return [sound, *ahead, *ordered[place + 1 :]]


def leaders(
    solutions: Sequence[Solution], count: int, criterion: str = "bic", discounted: bool = True
) -> list[tuple[float, Solution]]:
    """The best by the criterion, `discounted` by what clusters of few rows gain."""
    scored: list[tuple[float, Solution]] = []
    # What is added to the BIC is never negative, so that most cells need no closer look.
    for value, solution in sorted(((one.bic, one) for one in solutions), key=lambda pair: pair[0]):
        if len(scored) == count and value >= scored[-1][0]:
            break
        if discounted:
            value += 2 * (clusters := ClusterDiagnostics(solution)).excess(clusters.sparse)
        if criterion == "icl":
            data = solution.data
            scores = Density.of(solution.components, data).score(data.ordered(slice(None)))
            value += 2 * data.ordered_weights @ (scores.total - scores.best)
        scored = sorted([*scored, (value, solution)], key=lambda pair: pair[0])[:count]
    return scored


def selection_of(
    scored: Sequence[ScoredFit], family: str, criterion: str, discounted: bool
) -> Selection:
    """The first is the chosen fit."""
    scored = [*in_order(scored[:1], discounted), *sorted(scored[1:], key=lambda one: one.value)]
    return Selection(
        fits=tuple(one.fit for one in scored),
        family=family,
        criterion=criterion,
        _held_up=tuple(one.held_up for one in scored),
        _rough=tuple(one.solution.rough for one in scored),
        _estimates=tuple(one.estimate and tuple(one.estimate) for one in scored),
        _judged=tuple(one.judged for one in scored) if family == "cluster" else (),
    )
