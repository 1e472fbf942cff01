"""From a selection on a sample to one on a large table, which only the contenders read in full."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from .._data.dataset import Dataset
from .._results.assembly import assemble, deferred
from .._results.selection import Estimate
from .._search.finishing import projected
from .._search.solutions import Solution
from .automatic_bounds import tightest, under, widened
from .requests import Request, Requests
from .selection_rounds import SelectionRounds
from .winner import ScoredFit, in_order, scored_fit

_N_BY_EACH = 4


def on_all_rows(
    rounds: SelectionRounds, sampled: list[ScoredFit]
) -> Requests[tuple[Dataset, list[ScoredFit]]]:
    """All the rows, with the rounding that the sample showed, and the fits, winner first."""
    problem, sample, criterion = rounds.problem, rounds.data, rounds.criterion
    data = sample.on_rows_of(problem.data)
    known = _contenders(data, sample, sampled, rounds.explicit)
    rounds.stage = "on all the rows: "
    cells, plan = [one.cell for one in known], rounds.plan._replace(known=known)
    solutions = [one for one in (yield Request(data, cells, plan)) if one is not None]
    if fine := [one for one in solutions if not one.rough and rounds.may_widen(one)]:
        floors = [rounds.floors.get(one.cell, one.cell.model) for one in fine]
        plan = rounds.plan._replace(coarse=False)
        solutions += yield from widened(data, fine, floors, plan, any_gain=True)
    ours = [one for one in solutions if one.cell.model not in rounds.explicit]
    solutions += [under(one, tightest(one)) for one in ours if not one.rough]

    def whole(solution: Solution) -> ScoredFit:
        fit = assemble(data, problem.columns, problem.options, solution)
        return scored_fit(data, solution, fit, criterion)

    read = {one.cell: one for one in solutions}
    ordered = in_order([*map(whole, read.values())], strictly=not problem.automatic)
    if (best := ordered[0].solution).rough:
        plan = rounds.plan._replace(known=[best], coarse=False)
        ordered[0] = whole((yield Request(data, [best.cell], plan))[0] or best)
    others = [one for one in sampled if one.solution.cell not in read]
    rest = _estimated(data, len(sample), ordered[0], others, rounds)
    return data, [ordered[0], *sorted([*ordered[1:], *rest], key=lambda one: one.value)]


def _contenders(
    data: Dataset, sample: Dataset, sampled: list[ScoredFit], explicit: Collection[Any]
) -> list[Solution]:
    """The best on the sample and those that more rows may favour, one for each name and k."""
    loosest: dict[tuple[int, Any], ScoredFit] = {}
    for one in sorted(sampled, key=lambda one: -one.solution.objective):
        model = one.fit.model
        loosest.setdefault((one.fit.k, model if model in explicit else model.name), one)
    sound = [one for one in loosest.values() if math.isfinite(one.discounted)] or sampled[:1]
    values = np.array([one.discounted for one in sound])
    counts = np.array([one.fit.n_parameters for one in sound])
    later = projected(values, counts, sample.ordered_weights.sum(), data.ordered_weights.sum())
    places = [*np.argsort(values)[:_N_BY_EACH], *np.argsort(later)[:_N_BY_EACH]]
    chosen = [sound[i] for i in places]
    larger = [one for one in sound if one.fit.k == sampled[0].fit.k + 1]
    chosen += sorted(larger, key=lambda one: one.discounted)[:1]
    return list({one.solution.cell: one.solution for one in chosen}.values())


def _estimated(
    data: Dataset, n_seen: int, best: ScoredFit, others: list[ScoredFit], rounds: SelectionRounds
) -> list[ScoredFit]:
    """Each fit's distance from the best, on rows that it has not seen, stands for all the rows."""
    problem, unseen = rounds.problem, data.part(slice(n_seen, 2 * n_seen))

    def on_unseen(solution: Solution) -> tuple[np.ndarray, Estimate]:
        fit = assemble(unseen, problem.columns, problem.options, solution)
        return np.array(Estimate.of(fit)[:2]) / fit.n_samples, Estimate.of(fit)

    known, found, base = Estimate.of(best.fit)[:2], [], on_unseen(best.solution)[0]
    for one in others:
        solution = one.solution._replace(rough=True)
        fit = deferred(data, problem.columns, problem.options, solution, best.fit.n_samples)
        values, seen = on_unseen(solution)
        plain, classified = (known + (values - base) * fit.n_samples).tolist()
        estimate = Estimate(plain, classified, seen.entropy, seen.smallest_share)
        if estimate.criterion(fit, rounds.criterion) < best.value:
            estimate = Estimate.of(fit)  # no guess may stand before the winner
        value = estimate.criterion(fit, rounds.criterion)
        found.append(ScoredFit(fit, solution, value, math.inf, one.held_up, estimate))
    return found
