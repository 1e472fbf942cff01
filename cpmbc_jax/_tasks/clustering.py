"""One call that finds the groups of a table."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from .._data.dataset import Dataset
from .._data.options import check_options
from .._data.preparation import FIRST_DF
from .._data.validation import as_table
from .._models import catalogue
from .._policy.advice import warnings_of_clusters, warnings_of_time
from .._policy.estimation import estimated, with_logarithms
from .._policy.number_of_groups import chosen_k
from .._policy.other_packages import refusing_foreign_arguments
from .._policy.outline import Leader, Outline
from .._policy.problem import DEFAULT_BOUND, Problem
from .._policy.requests import Found, Request, Requests, answer
from .._results.assembly import assemble
from .._results.selection import Selection
from .._runtime.population import Cell
from .._runtime.progress import reporting
from .._runtime.runner import sample_size
from .._search.driver import search
from .._search.effort import check_duration
from .._search.plan import Plan
from .._warnings import warn
from .selecting import values_of_k

_FEWEST_STARTS = 6


@refusing_foreign_arguments
def cluster(X: Any, max_components: int | Sequence[int] = 12, **options: Any) -> Selection:
    """Find the groups of a table."""
    dfs = [options.pop("df")] if "df" in options else [None, "auto"]
    transforms = [options.pop("transform")] if "transform" in options else [None, "auto"]
    checked = check_options(options)
    dataclasses.replace(checked, df=dfs[-1])  # checks it
    if checked.init is not None:
        raise ValueError("init suits a single k; use it with fit or sweep")
    table, columns = as_table(X, checked.takes_gaps)
    problems = []
    for transform in transforms:
        own = dataclasses.replace(checked, transform=transform)
        vars(own).update(clock=checked.clock, best_so_far=checked.best_so_far)
        problem = Problem.of_table(table, columns, own, ["VVV"])
        if not problems or problem.data.n_estimated:
            problems.append(problem)
    first = problems[0]
    ks = values_of_k(first, max_components)
    cells = _cells(first, ks)
    warn(*first.data_warnings(cells))
    check_duration(first.data, cells * len(problems), checked, _survey(first, cells))

    with reporting(checked.progress) as report:
        stage = [""]

        def solve(asked: Request) -> Found:
            def tell(text: str, done: float) -> None:
                report(stage[0] + text, done)

            return search(asked.data, asked.cells, checked, tell, asked.plan)

        outlines = answer(_outlines(problems, dfs, ks, stage), solve)
        stage[0] = "the chosen model: "
        chosen, others = answer(_chosen(outlines), solve)
        if len(chosen.data) < len(first.data):
            stage[0] = "on all the rows: "
            chosen, others = answer(_on_all_rows(outlines[0], chosen, others), solve)
    scored = [chosen.scored, *sorted((one.scored for one in others), key=lambda one: one.value)]
    marks = [one.held_up for one in scored]
    selection = Selection(
        tuple(one.fit for one in scored),
        "cluster",
        "bic" if checked.likelihood == "mixture" else "cla",
        ("" if math.isfinite(chosen.value) else marks[0], *marks[1:]),
        tuple(one.solution.rough for one in scored),
    )
    best = selection.best
    warn(*warnings_of_time(checked))
    if len(ks) > 1 and best.k == ks[-1]:
        warn(f"the chosen model has the largest k tried, {best.k}; raise max_components")
    if not best.converged:
        warn("the chosen model did not converge; raise max_iter or tol")
    warn(*warnings_of_clusters(first, chosen.data, chosen.scored.solution, best, {}))
    return selection


def _cells(problem: Problem, ks: list[int]) -> list[Cell]:
    models = catalogue.corners(DEFAULT_BOUND, problem.shape_bound(), DEFAULT_BOUND)
    wide = problem.is_wide(1)
    return [Cell(k, model) for k in ks for model in models if model.rotation == "I" or not wide]


def _survey(problem: Problem, cells: list[Cell]) -> Plan:
    n_starts = problem.options.n_starts
    n_starts = min(n_starts, max(n_starts // len(cells), _FEWEST_STARTS))
    return Plan(n_starts, grid=cells, coarse=True, rough=True)


def _outlines(
    problems: list[Problem], dfs: list[Any], ks: list[int], stage: list[str]
) -> Requests[list[Outline]]:
    """Each kind begins from the groups of the one before it."""
    outlines: list[Outline] = []
    last, clock = None, problems[0].options.clock
    for problem in problems:
        if outlines and clock.ends_search():
            break
        data, n_seen = with_logarithms(problem.data), sample_size(problem.data, ks[-1])
        problem = dataclasses.replace(problem, data=data)
        data = data.part(slice(n_seen)) if len(data) > n_seen else data
        if last is not None:
            data = dataclasses.replace(data, rounding=last.data.rounding)
        cells, kind = _cells(problem, ks), "raw" if data.units.powers is None else "transformed"
        outline = Outline(
            problem, data, cells, _survey(problem, cells), _criterion(problem), True, ()
        )
        stage[0] = f"Gaussian components, {kind} columns: "
        yield from outline.begin(() if last is None else last.starts_for(data))
        yield from outline.estimate(_choice)
        for df in dfs:
            if df is None or df == math.inf:
                outlines.append(outline)
            elif not (outlines and clock.ends_search()):
                stage[0] = f"t components, {kind} columns: "
                heavy = yield from outline.with_df(
                    FIRST_DF if df == "auto" else float(df), df == "auto"
                )
                yield from heavy.estimate(_choice)
                outlines.append(heavy)
        last = outline
    return outlines


def _criterion(problem: Problem) -> str:
    return "bic" if problem.options.likelihood == "mixture" else "cla"


def _choice(leaders: Mapping[int, Leader]) -> int:
    n = next(iter(leaders.values())).scored.fit.n_samples
    return chosen_k({k: one.value for k, one in leaders.items()}, n)


def _holders(outlines: list[Outline]) -> dict[int, Outline]:
    """For each k, the kind that is best."""
    ks = sorted({k for outline in outlines for k in outline.leaders})
    having = {k: [outline for outline in outlines if k in outline.leaders] for k in ks}
    return {k: min(having[k], key=lambda outline: outline.leaders[k].value) for k in ks}


def _chosen(outlines: list[Outline]) -> Requests[tuple[Leader, list[Leader]]]:
    """The choice is made again after each fit that it finishes, until it stays."""
    while True:
        holders = _holders(outlines)
        k = _choice({k: outline.leaders[k] for k, outline in holders.items()})
        if not (chosen := holders[k].leaders[k]).scored.solution.rough:
            everyone = (one for outline in outlines for one in outline.leaders.values())
            return chosen, [one for one in everyone if one is not chosen]
        yield from holders[k].finish(k)


def _on_all_rows(
    outline: Outline, chosen: Leader, others: list[Leader]
) -> Requests[tuple[Leader, list[Leader]]]:
    """The chosen model is fitted again, and the best of each other k is only scored."""
    problem = outline.problem

    def whole(data: Dataset, leader: Leader, solution: Any) -> Leader:
        fit = assemble(data, problem.columns, problem.options, solution)
        return Leader(data, leader.scored._replace(fit=fit, solution=solution, value=fit.bic))

    data, solution = chosen.data.on_rows_of(problem.data), chosen.scored.solution
    plan = outline.plan._replace(coarse=False)
    solution = (yield Request(data, [solution.cell], plan._replace(known=[solution])))[
        0
    ] or solution
    data, solution, *_ = yield from estimated(data, solution, outline.objective, plan)
    best = {one.scored.fit.k: one for one in sorted(others, key=lambda one: -one.value)}
    best.pop(solution.cell.k, None)
    rest = [
        whole(one.data.on_rows_of(problem.data), one, one.scored.solution) for one in best.values()
    ]
    return whole(data, chosen, solution), rest
