"""The searches of `select`: a survey of the grid, and then more effort for fewer cells."""

import dataclasses
import functools
import math

import numpy as np

from .._data.dataset import Dataset
from .._search.grid import nesting
from .._search.requests import Accuracy, Explore, Finish, Requests, during
from .._search.solutions import Solution
from . import tuned
from .large_tables import contenders, on_all_rows
from .refinement import again, refined
from .steps import (
    Task,
    allowing_for_ties,
    finished,
    improved,
    n_counting,
    needs_rounding,
    searched,
    solved,
    widen,
)
from .winner import ScoredFit, in_order


def selected(task: Task, survey: Explore, refine: bool) -> Requests[list[ScoredFit]]:
    """Every cell's fit, the winner first. The survey of a large table is of a sample."""
    ranked = _ranked(task, survey, refine)
    if len(survey.data) == len(task.data):
        scored = yield from ranked
    else:
        sampled = yield from during("on a sample", ranked)
        scored = yield from on_all_rows(task, contenders(task, sampled), sampled)
    closer = _with_own_values if task.data.n_estimated else _with_hits
    return (yield from during("the best model", closer(task, scored)))


def _ranked(task: Task, survey: Explore, refine: bool) -> Requests[list[ScoredFit]]:
    found = yield from allowing_for_ties(
        task, functools.partial(_rounds, task, survey), survey.data
    )
    if task.accuracy is Accuracy.PRELIMINARY:
        accuracy = Accuracy.APPROXIMATE if task.automatic else Accuracy.CONTENDERS
        found = yield from solved(task, Finish.of(found, accuracy=accuracy))
    scored = [*map(task.scored, found)]
    if refine and not task.is_out_of_time:
        scored = yield from during("refining the constants", refined(task, scored))
    while (scored := in_order(scored, task.automatic))[0].solution.rough:
        scored = yield from again(task, Finish, scored, scored[0].solution.cell)
    return scored


def _rounds(
    task: Task, survey: Explore, data: Dataset, known: list[Solution]
) -> Requests[list[Solution]]:
    found = yield from searched(task, dataclasses.replace(survey, data=data, known=known))
    gain = math.inf
    for turn, one in enumerate([*tuned.ROUNDS, *tuned.EXTRA_ROUNDS], 1):
        if turn > len(tuned.ROUNDS) and gain < tuned.WORTH_AN_EXTRA_ROUND:
            break
        if needs_rounding(task, data, found):
            break
        margin = max(min(one.margin * data.total_weight, tuned.REACH * gain), tuned.LEAST_MARGIN)
        ahead = task.best(found, one.n_cells, margin)
        lenders = sorted(found, key=lambda solution: solution.bic)[: tuned.N_LENDERS]
        onwards = improved(task, found, ahead, lenders, one, turn)
        found = yield from during(f"the best {len(ahead)} models", onwards)
        gain = (gain / 4 if turn > 1 else 0) + _promising_gain(task, ahead, found)
        found = yield from widen(task, found, ahead)
    return found


def _promising_gain(task: Task, before: list[Solution], found: list[Solution]) -> float:
    """The most that one of the cells has gained, of those that it brought within reach."""
    best, now = task.best(found, 1)[0].bic, {one.cell: one for one in found}
    changes = ((one.bic, now[one.cell].bic) for one in before)
    return max((a - b for a, b in changes if b - best <= tuned.REACH * (a - b)), default=0.0)


def _with_hits(task: Task, scored: list[ScoredFit]) -> Requests[list[ScoredFit]]:
    first, *others = scored
    best = task.scored((yield from finished(task, first.solution, n_counting(task))))
    if best.solution.objective == first.solution.objective:
        return [best, *others]
    if best.discounted > first.discounted:
        return scored
    # The new starts have found a better optimum, and no looser model may be left behind it.
    looser = nesting([one.solution.cell for one in scored], task.data.p)[1:, 0]
    for i in np.flatnonzero(looser):
        if not others[i].estimate and others[i].solution.objective < best.solution.objective:
            moved = best.solution.under(others[i].solution.cell.model)
            others[i] = task.scored(moved._replace(rough=True, n_starts=0))
    return [best, *others]


def _with_own_values(task: Task, scored: list[ScoredFit]) -> Requests[list[ScoredFit]]:
    """The best few get df and powers of their own. Those that have the shared ones are rough."""
    rivals: dict[tuple[int, str], ScoredFit] = {}
    for one in [scored[0], *sorted(scored[1:], key=lambda one: one.discounted)]:
        eligible = math.isfinite(one.discounted) and not one.estimate
        if not rivals or (len(rivals) < tuned.N_RIVALS and eligible):
            rivals.setdefault((one.fit.k, one.fit.model.name), one)
    best: list[ScoredFit] = []
    for one in rivals.values():
        solution = yield from finished(task, one.solution, 0 if best else n_counting(task))
        best.append(task.scored(solution))
    return in_order(best, task.automatic) + [
        one._replace(solution=one.solution._replace(rough=True))
        for one in scored
        if not any(one is rival for rival in rivals.values())
    ]
