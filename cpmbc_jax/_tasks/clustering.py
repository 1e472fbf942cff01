"""One call that finds the groups of a table."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._data.options import check_options
from .._data.powers import OutsideDomain
from .._data.validation import as_table
from .._docstrings import HOST, documented
from .._models import catalogue
from .._policy.advice import NOT_CONVERGED, lone_rows, warnings_of_clusters, warnings_of_time
from .._policy.cleaning import Cleaned
from .._policy.cluster_steps import clustered
from .._policy.estimation import with_logarithms
from .._policy.kinds import survey_of
from .._policy.other_packages import refusing_foreign_arguments
from .._policy.problem import DEFAULT_BOUND, Problem
from .._policy.reduction import Reduction, reduction_of
from .._policy.steps import Task
from .._policy.winner import selection_of
from .._results.run import recording
from .._results.selection import Selection
from .._runtime.population import Cell
from .._search.effort import check_duration
from .._search.requests import Accuracy
from .._warnings import warn
from .selecting import asked_values_of_k, values_of_k

# With fewer rows for each component, BIC would give every row a component of its own.
_FEWEST_ROWS = 4
# A search is repeated without the rows of any component that was spent on outliers.
_MOST_ATTEMPTS = 3


@refusing_foreign_arguments
@recording
@documented(HOST, without=["init"])
def cluster(
    X: Any,
    max_components: int | Sequence[int] = 12,
    *,
    subspace: int | str | None = "auto",
    **options: Any,
) -> Selection:
    """Find the groups of a table, choosing their number and their form.

    It compares Gaussian and Student t components, on the columns as they are and after power
    transformations, under the 14 classical covariance models. For each k the best of those by BIC
    is kept. The chosen k is the smallest that has 85% of the best BIC's gain over one component,
    unless the groups that BIC prefers lie well apart. The manual gives the whole rule.

    Of a table with more than 20 columns it takes the first ten principal components. Columns
    that only repeat others are left out, and a few far rows are set aside with the label -1.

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
    chooses_powers, asked = "transform" not in options, asked_values_of_k(max_components)
    if chooses_powers and isinstance(subspace, str) and subspace == "columns":
        checked = checked.changed(transform="auto")
    cleaned = Cleaned.of(*as_table(X, checked.takes_gaps), checked)
    for attempt in range(_MOST_ATTEMPTS):
        table = reduction_of(*cleaned[:3], subspace, asked, *cleaned[3:], may_standardize=True)
        compares = chooses_powers and table.leaves_powers
        transforms = [None, "auto"] if compares else [table.options.transform]
        first = next(tasks := _tasks(table, transforms, max_components))
        if not attempt:
            warn(*first.data_warnings(first.cells))
            check_duration(survey_of(first, first.data), checked, len(transforms))
        scored = first.run(clustered(itertools.chain([first], tasks), dfs))
        lone = lone_rows(first, scored[0].solution, scored[0].fit)
        is_last = attempt == _MOST_ATTEMPTS - 1 or not cleaned.may_set_aside
        if is_last or not len(lone) or first.is_out_of_time:
            break
        cleaned = cleaned.without(lone)

    selection = selection_of(table.rescored(scored), "cluster", first.criterion, discounted=True)
    warn(*cleaned.warnings(), *warnings_of_time(checked))
    smallest, largest = first.cells[0].k, first.cells[-1].k
    if smallest < largest == min(scored, key=lambda one: one.judged).fit.k:
        warn(
            f"the BIC is lowest at the largest k tried, {largest}, so that the table may have more "
            "groups than were found; if that is plausible, raise max_components"
        )
    if not selection.best.converged:
        warn(f"the chosen model {NOT_CONVERGED}")
    warn(*warnings_of_clusters(first, scored[0].solution, scored[0].fit, {}))
    return selection


def _tasks(table: Reduction, transforms: Sequence[Any], max_components: Any) -> Iterator[Task]:
    """Each is prepared only when it is reached, since that reads all the rows."""
    problem = next(problems := _problems(table, transforms))
    if np.ndim(max_components) == 0:
        data = problem.data
        most = int(data.total_weight * (1 - data.trim) / data.row_weight / _FEWEST_ROWS + 1e-9)
        max_components = min(max_components, max(most, data.fixed.k or 1))
    ks = values_of_k(problem, max_components)
    return (_task(one, ks, table.is_projected) for one in itertools.chain([problem], problems))


def _task(problem: Problem, ks: Sequence[int], is_projected: bool) -> Task:
    """The classical models with each k. Any free powers begin as logarithms."""
    data = dataclasses.replace(
        with_logarithms(problem.data), among_kinds=True, is_projected=is_projected
    )
    problem = dataclasses.replace(problem, data=data)
    models = catalogue.corners(DEFAULT_BOUND, problem.shape_bound(), DEFAULT_BOUND)
    models = [model for model in models if model.rotation == "I" or not problem.is_wide(1)]
    return Task(
        **problem.fields,
        cells=[Cell(k, model) for k in ks for model in models],
        widening=True,
        criterion="cla" if data.classification else "bic",
        accuracy=Accuracy.PRELIMINARY,
    )


def _problems(table: Reduction, transforms: Sequence[Any]) -> Iterator[Problem]:
    """With Gaussian components. A later transformation is left out if it cannot apply."""
    for is_later, transform in enumerate(transforms):
        own = table.options.changed(df=None, transform=transform)
        try:
            problem = dataclasses.replace(table, options=own).problem(["VVV"], wide_at=1)
        except OutsideDomain:
            if not is_later:
                raise
            continue
        if not is_later or problem.data.n_estimated:
            yield dataclasses.replace(problem, options=table.options)
