"""The searches of `cluster`: Gaussian and t components, on raw and on transformed columns."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from .._data.dataset import Dataset
from .._data.preparation import FIRST_DF
from .._models import catalogue
from .._results.assembly import assemble
from .._runtime.population import Cell
from .._runtime.runner import sample_size
from .._search.plan import Plan
from .._search.solutions import Solution
from .estimation import estimated, with_logarithms
from .number_of_groups import Candidate, chosen_k, is_one_group
from .outline import Leader, Outline
from .problem import DEFAULT_BOUND, Problem
from .requests import Request, Requests

_FEWEST_STARTS = 6


def survey_of(problem: Problem, ks: Sequence[int]) -> Plan:
    """A few starts for each of the classical models with each k."""
    models = catalogue.corners(DEFAULT_BOUND, problem.shape_bound(), DEFAULT_BOUND)
    wide, n_starts = problem.is_wide(1), problem.options.n_starts
    cells = [Cell(k, model) for k in ks for model in models if model.rotation == "I" or not wide]
    n_starts = min(n_starts, max(n_starts // len(cells), _FEWEST_STARTS))
    return Plan(n_starts, grid=cells, coarse=True, rough=True)


def clustered(
    problems: Sequence[Problem], dfs: Sequence[Any], ks: Sequence[int], tell: Callable[[str], None]
) -> Requests[tuple[Leader, list[Leader]]]:
    """The chosen fit, and the best other one of each kind and k. Each problem has its transform."""
    outlines = yield from _outlines(problems, dfs, ks, tell)
    tell("the chosen model: ")
    chosen, others = yield from _chosen(outlines)
    if len(chosen.data) == len(problems[0].data):
        return chosen, others
    tell("on all the rows: ")
    return (yield from _on_all_rows(outlines[0], chosen, others))


def _outlines(
    problems: Sequence[Problem], dfs: Sequence[Any], ks: Sequence[int], tell: Callable[[str], None]
) -> Requests[list[Outline]]:
    """Each kind begins from the groups of the one before it."""
    outlines: list[Outline] = []
    last, options = None, problems[0].options
    criterion = "bic" if options.likelihood == "mixture" else "cla"
    for problem in problems:
        if outlines and options.clock.ends_search():
            break
        data = dataclasses.replace(with_logarithms(problem.data), among_kinds=True)
        problem, n_seen = dataclasses.replace(problem, data=data), sample_size(data, ks[-1])
        data = data.part(slice(n_seen)) if len(data) > n_seen else data
        if last is not None:
            data = dataclasses.replace(data, rounding=last.data.rounding)
        survey, columns = survey_of(problem, ks), "transformed" if data.units.powers else "raw"
        outline = Outline(problem, data, survey.grid, survey, criterion, True, ())
        tell(f"Gaussian components, {columns} columns: ")
        yield from outline.begin(() if last is None else last.starts_for(data))
        yield from outline.estimate(_choice)
        for df in dfs:
            if df is None or df == math.inf:
                outlines.append(outline)
            elif not (outlines and options.clock.ends_search()):
                tell(f"t components, {columns} columns: ")
                heavy = yield from outline.with_df(FIRST_DF if df == "auto" else df, df == "auto")
                yield from heavy.estimate(_choice)
                outlines.append(heavy)
        last = outline
    return outlines


def _choice(leaders: Mapping[int, Leader]) -> int:
    fits = {k: one.scored.fit for k, one in leaders.items()}
    return chosen_k(
        {k: Candidate(leaders[k].value, fit.weights * fit.n_samples) for k, fit in fits.items()}
    )


def _holder(outlines: Sequence[Outline], k: int) -> Outline:
    """The kind that is best with k components."""
    return min((one for one in outlines if k in one.leaders), key=lambda one: one.leaders[k].value)


def _chosen(outlines: Sequence[Outline]) -> Requests[tuple[Leader, list[Leader]]]:
    """The chosen k and the one below it get a closer look, and then the choice is made again."""
    ks, seen = sorted({k for outline in outlines for k in outline.leaders}), set()
    clock = outlines[0].problem.options.clock
    while True:
        k = _choice({k: _holder(outlines, k).leaders[k] for k in ks})
        if ks[0] == 1 and is_one_group(_holder(outlines, k).leaders[k].scored.fit):
            k = 1
        near = [other for other in ks if other <= k][-2:]
        if (unseen := [other for other in near if other not in seen]) and not clock.ends_search():
            seen.add(k := unseen[-1])
            # One kind may have found groups that the others missed.
            for outline in outlines:
                yield from outline.try_groups(_holder(outlines, k).leaders[k])
            yield from _holder(outlines, k).own_values(k)
        elif (chosen := _holder(outlines, k).leaders[k]).scored.solution.rough:
            yield from _holder(outlines, k).finish(k)
        else:
            everyone = (one for outline in outlines for one in outline.leaders.values())
            return chosen, [one for one in everyone if one is not chosen]


def _on_all_rows(
    outline: Outline, chosen: Leader, others: Sequence[Leader]
) -> Requests[tuple[Leader, list[Leader]]]:
    """The chosen model is fitted again, and the best of each other k is only scored."""
    problem, plan = outline.problem, outline.plan._replace(coarse=False)

    def scored(leader: Leader, data: Dataset, solution: Solution) -> Leader:
        fit = assemble(data, problem.columns, problem.options, solution)
        return Leader(data, leader.scored._replace(fit=fit, solution=solution, value=fit.bic))

    data, start = chosen.data.on_rows_of(problem.data), chosen.scored.solution
    (solution,) = yield Request(data, [start.cell], plan._replace(known=[start]))
    solution = solution or start._replace(converged=False)
    data, solution, *_ = yield from estimated(data, solution, outline.objective, plan)
    best = {one.scored.fit.k: one for one in sorted(others, key=lambda one: -one.value)}
    best.pop(start.cell.k, None)
    rest = (
        scored(one, one.data.on_rows_of(problem.data), one.scored.solution._replace(rough=True))
        for one in best.values()
    )
    return scored(chosen, data, solution), [*rest]
