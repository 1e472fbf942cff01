"""One call that finds the groups of a table."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.options import Options, check_options
from .._data.validation import as_table
from .._docstrings import HOST, documented
from .._policy.advice import NOT_CONVERGED, warnings_of_clusters, warnings_of_time
from .._policy.kinds import clustered, survey_of
from .._policy.other_packages import refusing_foreign_arguments
from .._policy.problem import Problem
from .._policy.requests import Found, Request, answer
from .._results.selection import Selection
from .._runtime.progress import reporting
from .._search.driver import search
from .._search.effort import check_duration
from .._warnings import warn
from .selecting import values_of_k

# With fewer rows for each component, BIC would give every row a component of its own.
_FEWEST_ROWS = 4


@refusing_foreign_arguments
@documented(HOST, without=["init"])
def cluster(X: Any, max_components: int | Sequence[int] = 12, **options: Any) -> Selection:
    """Find the groups of a table, choosing their number and their form.

    It compares Gaussian and Student t components, on the columns as they are and after power
    transformations, under the 14 classical covariance models. For each k the best of those by BIC
    is kept. The chosen k is the smallest that has 85% of the best BIC's gain over one component,
    unless the groups that BIC prefers lie well apart. The manual gives the whole rule.

    Args:
        max_components: Try every k from 1 to this number, but leave at least four rows for each
            component. A list gives the values of k to try.
        df: If it is given, only this is tried: a number, "auto", or None for Gaussian components.
        transform: If it is given, only this is tried: "log", a power for each column, "auto", or
            None for the columns as they are.

    Returns:
        A `Selection` whose `best` is the chosen fit. Its other fits are the best of each kind and
        k, and its `summary()` shows them.

    Raises:
        ValueError: If the data or an option cannot be used. The message names the cause and the
            remedy.

    Example:
        >>> X, _ = cp.dataset("faithful")
        >>> cp.cluster(X, 4).best.k
        2
    """
    checked = check_options(options)
    if checked.init is not None:
        raise ValueError("init suits a single k; use it with fit or sweep")
    dfs = [checked.df] if "df" in options else [None, "auto"]
    transforms = [checked.transform] if "transform" in options else [None, "auto"]
    problems = _problems(X, checked, transforms)
    ks = values_of_k(problems[0], max_components)
    if np.ndim(max_components) == 0:
        n_rows = problems[0].data.weights.sum() / problems[0].data.row_weight
        ks = [k for k in ks if k == ks[0] or k * _FEWEST_ROWS <= n_rows]
    survey = survey_of(problems[0], ks)
    warn(*problems[0].data_warnings(survey.grid))
    check_duration(problems[0].data, [*survey.grid] * len(problems), checked, survey)

    with reporting(checked.progress) as report:
        stages = [""]

        def solve(asked: Request) -> Found:
            def tell(stage: str, done: float) -> None:
                report(stages[-1] + stage, done)

            return search(asked.data, asked.cells, checked, tell, asked.plan)

        chosen, others = answer(clustered(problems, dfs, ks, stages.append), solve)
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
    if len(ks) > 1 and min([chosen, *others], key=lambda one: one.value).scored.fit.k == ks[-1]:
        warn(
            f"the BIC is lowest at the largest k tried, {ks[-1]}, so that the table may have more "
            "groups than were found; if that is plausible, raise max_components"
        )
    if not best.converged:
        warn(f"the chosen model {NOT_CONVERGED}")
    warn(*warnings_of_clusters(problems[0], chosen.data, chosen.scored.solution, best, {}))
    return selection


def _problems(X: Any, options: Options, transforms: Sequence[Any]) -> list[Problem]:
    """With Gaussian components. A transformation that has no power to estimate is left out."""
    table, columns = as_table(X, options.takes_gaps)
    problems: list[Problem] = []
    for transform in transforms:
        own = dataclasses.replace(options, df=None, transform=transform)
        problem = Problem.of_table(table, columns, own, ["VVV"])
        if not problems or problem.data.n_estimated:
            problems.append(dataclasses.replace(problem, options=options))
    return problems
