"""The searches that one call of `fit` or `sweep` makes, and the fits that come of them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from .._data.dataset import Dataset
from .._results.assembly import assemble
from .._results.fit import Fit
from .._runtime.devices import chosen_devices, is_accelerated
from .._runtime.population import Cell
from .._runtime.progress import reporting
from .._search.driver import search
from .._search.effort import check_duration, n_running
from .._search.plan import Plan
from .._warnings import warn
from .advice import (
    collapse_message,
    warnings_of_clusters,
    warnings_of_search,
    warnings_of_time,
)
from .automatic_fit import Searched, as_given, automatic, pilot_starts
from .estimation import with_estimates
from .hit_counts import count_hits
from .problem import Problem
from .profile_likelihood import Objective
from .requests import Found, Request, Requests, answer

# In a grid larger than this, the cells share the work of this many and seed one another.
_FULL_CELLS = 16
_FEWEST_STARTS = 16


def fit_problem(problem: Problem, k: int, models: Sequence[Any], quiet: bool = False) -> list[Fit]:
    cells, init, options = problem.cells(k, models), problem.starts(k), problem.options
    if not quiet:
        warn(*problem.data_warnings(cells))
    n_starts, halving = options.n_starts, options.search == "race" and init is None
    if options.search == "race":
        n_starts = starts_per_cell(n_starts, len(cells), _FULL_CELLS)
    plan = Plan(n_starts, init, effort=n_starts)
    check_duration(problem.data, cells, options, plan)
    # On an accelerator a narrow pilot would take as long as the whole search. So it would on wide
    # tables, where the search has only its fewest starts.
    pilot = halving and k > 1 and not is_accelerated(chosen_devices(options.devices))
    if pilot and problem.is_wide(k):
        pilot = n_running(problem.data, cells, options, plan) >= _FEWEST_STARTS
    with reporting(options.progress) as report:

        def solve(asked: Request) -> Found:
            return search(asked.data, asked.cells, options, report, asked.plan)

        data, solutions = answer(requests_of(problem, k, models, plan, pilot), solve)
        counts = halving and len(cells) == 1 and not (quiet or data.n_estimated)
        if counts and solutions[0] and not options.clock.was_cut:
            solutions = [answer(count_hits(data, solutions[0], Plan(n_starts), True), solve)]
    fits = []
    for cell, solution in zip(cells, solutions):
        if solution is None:
            raise ValueError(collapse_message(cell.model, k))
        fits.append(assemble(data, problem.columns, options, solution))
    if not quiet:
        warn(*warnings_of_time(options), *warnings_of_search(fits))
        if len(fits) == 1 and solution is not None:
            warn(*warnings_of_clusters(problem, data, solution, fits[0], None))
    return fits


def requests_of(
    problem: Problem, k: int, models: Sequence[Any], plan: Plan, pilot: bool
) -> Requests[Searched]:
    def search(data: Dataset, brief: bool) -> Requests[Searched]:
        own, changed = dataclasses.replace(problem, data=data), plan
        cells = [Cell(k, own.model(model, k)) for model in models]
        if data.units is not problem.data.units:
            changed = changed._replace(init=own.starts(k))
        if brief:
            n_starts = pilot_starts(plan.n_starts)
            changed = changed._replace(n_starts=n_starts, effort=min(plan.effort, n_starts))
        if problem.automatic:
            may_round = problem.may_round and data.rounding is None
            return automatic(data, cells, changed, may_round, pilot, problem.options.clock)
        return as_given(data, cells, changed)

    if problem.data.n_estimated:
        objective = Objective(problem.options.likelihood, clock=problem.options.clock)
        return with_estimates(problem.data, k, objective, search)
    return search(problem.data, False)


def starts_per_cell(n_starts: int, n_cells: int, full_cells: int) -> int:
    return min(n_starts, max(n_starts * full_cells // n_cells, _FEWEST_STARTS))
