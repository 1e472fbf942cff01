"""The searches that one call of `fit` or `sweep` makes, and the fits that come of them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from .._data.dataset import Dataset
from .._data.options import Options
from .._models.base import CovarianceModel
from .._results.fit import Fit, assemble
from .._runtime.population import Cell
from .._search.effort import check_duration, gains_by_a_pilot
from .._search.requests import Accuracy, Explore, Finish, Request, Requests, Start
from .._search.schedule import SAME_FINISHED
from .._search.solutions import Solution
from .._warnings import warn
from . import tuned
from .advice import collapse_message, warnings_of_clusters, warnings_of_search, warnings_of_time
from .automatic_bounds import is_wider, model_with
from .estimation import estimated, with_logarithms, with_safe_df
from .problem import Problem
from .steps import Task, allowing_for_ties, finished, needs_rounding, searched, starts_per_cell


def fit_problem(problem: Problem, k: int, models: Sequence[Any], quiet: bool = False) -> list[Fit]:
    task, options = _task_of(problem, k, models), problem.options
    request = first_request(problem, task.cells)
    if not quiet:
        warn(*problem.data_warnings(task.cells))
    check_duration(request, options)
    pilot = problem.automatic and gains_by_a_pilot(request, options, problem.is_wide(k))

    def procedure() -> Requests[list[Solution]]:
        found = yield from solutions_of(problem, k, models, pilot)
        if isinstance(request, Explore) and len(found) == len(models) == 1 and not quiet:
            return [(yield from finished(task, found[0], request.n_starts))]
        return found

    found = task.run(procedure())
    if len(found) < len(models):
        solved = {one.cell for one in found}
        raise ValueError(collapse_message(*next(c for c in task.cells if c not in solved)))
    fits = [assemble(solution, options) for solution in found]
    if not quiet:
        warn(*warnings_of_time(options), *warnings_of_search(fits, problem.automatic))
        if len(fits) == 1:
            warn(*warnings_of_clusters(problem, found[0], fits[0], None))
    return fits


def first_request(problem: Problem, cells: Sequence[Cell], brief: bool = False) -> Request:
    options, n_starts = problem.options, problem.options.n_starts
    if (init := problem.starts(cells[0].k)) is not None:
        return Start(data=problem.data, cells=cells, init=init)
    if options.search == "race":
        n_starts = starts_per_cell(n_starts, len(cells), tuned.FULL_CELLS, tuned.FEWEST_OF_A_SWEEP)
    n_starts = _pilot_starts(n_starts) if brief else n_starts
    return Explore(data=problem.data, cells=cells, n_starts=n_starts, effort=n_starts)


def solutions_of(
    problem: Problem, k: int, models: Sequence[Any], pilot: bool
) -> Requests[list[Solution]]:
    """One for each model, unless every start of some collapsed.

    Where df or powers are estimated, a brief search shows where to begin. Estimating and searching
    then take turns, until a search finds no better optimum.
    """

    def search(data: Dataset, brief: bool = False) -> Requests[list[Solution]]:
        task = _task_of(dataclasses.replace(problem, data=data), k, models)
        request = first_request(task, task.cells, brief)

        def on(data: Dataset, _: list[Solution]) -> Requests[list[Solution]]:
            return _within_bounds(task, dataclasses.replace(request, data=data), pilot)

        return allowing_for_ties(task, on, data)

    if not problem.data.n_estimated:
        return (yield from search(problem.data))
    data, clock = with_logarithms(with_safe_df(problem.data, k)), problem.options.clock
    if not (found := (yield from search(data, brief=True))):
        return []
    best = yield from estimated(found[0], Accuracy.FULL, clock)
    same = SAME_FINISHED * data.total_weight
    for _ in range(tuned.MOST_SEARCHES):
        found = yield from search(best.data)
        if not found:
            break
        rival = yield from estimated(found[0], Accuracy.FULL, clock)
        # If the values now count as rounded, the earlier objective is no longer comparable.
        if rival.data.rounding is best.data.rounding and rival.objective < best.objective + same:
            return [rival if rival.objective > best.objective - same else best]
        best = rival
    return [best]


def _within_bounds(task: Task, full: Request, pilot: bool) -> Requests[list[Solution]]:
    """Search within the cells' bounds, widen those, and search again within the new ones."""
    if not isinstance(full, Explore):
        return (yield from searched(task, full))
    first = full
    if pilot:
        n_starts, accuracy = _pilot_starts(full.n_starts), Accuracy.PRELIMINARY
        first = dataclasses.replace(full, n_starts=n_starts, effort=0, accuracy=accuracy)
    found = yield from searched(dataclasses.replace(task, accuracy=first.accuracy), first)
    if len(found) < len(task.cells) or needs_rounding(task, full.data, found):
        return found
    again = dataclasses.replace(full, cells=[one.cell for one in found])
    if pilot:
        again = dataclasses.replace(again, known=found, turn=1)
        return (yield from searched(task, Finish.of(found) if task.is_out_of_time else again))
    # New starts can find nothing under bounds that are no wider than those just searched.
    wider = any(is_wider(new.model, old.model) for new, old in zip(again.cells, full.cells))
    if not wider or task.is_out_of_time:
        return found
    rivals, same = (yield from searched(task, again)), SAME_FINISHED * full.data.total_weight
    # Of equals the new one is kept, which knows the other optima under the wider bounds.
    better = [a if a.objective > b.objective + same else b for a, b in zip(found, rivals)]
    return better if len(better) == len(found) else found


def _task_of(problem: Problem, k: int, models: Sequence[Any]) -> Task:
    cells = problem.checked_cells(k, models)
    return Task(**problem.fields, cells=cells, widening=problem.automatic)


def _pilot_starts(n_starts: int) -> int:
    return starts_per_cell(n_starts, tuned.PILOT_SHARE, 1, tuned.FEWEST_PILOT_STARTS)


def check_comparable(options: Options, task: str) -> None:
    options.refuse_estimates(task)
    for name in ("init", "time_limit"):
        if getattr(options, name) is not None:
            raise ValueError(f"{task} searches all its fits equally hard, and so takes no {name}")


def common_model(
    problem: Problem, ks: Sequence[int], model: Any
) -> tuple[Dataset, CovarianceModel]:
    """For fits that are to be compared. Automatic bounds are the widest that any k calls for."""
    model = problem.default_name(max(ks)) if model is None else model
    data, cells = problem.data, [problem.checked_cells(k, [model])[0] for k in ks]
    warn(*problem.data_warnings(cells))
    if not problem.automatic:
        return data, cells[0].model
    fits = [fit_problem(problem, k, [model], quiet=True)[0] for k in ks]
    if data.rounding is None and any(fit.resolution is not None for fit in fits):
        data = data.rounded()
    widest = {name: max(fit.model.constants[name] for fit in fits) for name in fits[0].ratios}
    return data, model_with(fits[0].model, widest)
