"""One call that finds the groups of a table."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._data.options import check_options
from .._data.powers import OutsideDomain
from .._docstrings import HOST, documented
from .._ecm.arguments import check_integer
from .._models import catalogue
from .._policy.advice import NOT_CONVERGED, warnings_of_clusters, warnings_of_time
from .._policy.cluster_steps import clustered
from .._policy.estimation import with_logarithms
from .._policy.kinds import survey_of
from .._policy.other_packages import refusing_foreign_arguments
from .._policy.problem import DEFAULT_BOUND, Problem
from .._policy.reduction import Reduction, reduced
from .._policy.steps import Task
from .._policy.winner import selection_of
from .._results.selection import Selection
from .._runtime.population import Cell
from .._search.effort import check_duration
from .._search.requests import Accuracy
from .._warnings import warn
from .selecting import asked_values_of_k, values_of_k

# With fewer rows for each component, BIC would give every row a component of its own.
_FEWEST_ROWS = 4


@refusing_foreign_arguments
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

    Of a table with more than 20 columns it takes the first ten principal components.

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
    chooses_powers = "transform" not in options
    if chooses_powers and isinstance(subspace, str) and subspace == "columns":
        checked = checked.changed(transform="auto")
    table = reduced(X, checked, subspace, asked_values_of_k(max_components), may_standardize=True)
    compares = chooses_powers and table.directions is None
    transforms = [None, "auto"] if compares else [table.options.transform]
    problem = next(problems := _problems(table, transforms))
    if np.ndim(max_components) == 0:
        data, wanted = problem.data, check_integer("max_components", max_components, 1)
        most = int(data.total_weight * (1 - data.trim) / data.row_weight / _FEWEST_ROWS + 1e-9)
        max_components = min(wanted, max(most, data.fixed.k or 1))
    ks = values_of_k(problem, max_components)
    tasks = itertools.chain([first := _task(problem, ks)], (_task(one, ks) for one in problems))
    warn(*first.data_warnings(first.cells))
    check_duration(survey_of(first, first.data), checked, len(transforms))

    scored = first.run(clustered(tasks, dfs))
    selection = selection_of(table.rescored(scored), "cluster", first.criterion, discounted=True)
    warn(*warnings_of_time(checked))
    if len(ks) > 1 and min(scored, key=lambda one: one.discounted).fit.k == ks[-1]:
        warn(
            f"the BIC is lowest at the largest k tried, {ks[-1]}, so that the table may have more "
            "groups than were found; if that is plausible, raise max_components"
        )
    if not selection.best.converged:
        warn(f"the chosen model {NOT_CONVERGED}")
    warn(*warnings_of_clusters(first, scored[0].solution, scored[0].fit, {}))
    return selection


def _task(problem: Problem, ks: Sequence[int]) -> Task:
    """The classical models with each k. Any free powers begin as logarithms."""
    data = dataclasses.replace(with_logarithms(problem.data), among_kinds=True)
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
