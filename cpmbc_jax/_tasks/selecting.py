"""Choosing the number of components and the model."""

import dataclasses
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._data.dataset import Dataset
from .._data.options import check_choice, check_options
from .._docstrings import HOST, documented
from .._ecm.arguments import check_integer
from .._models import catalogue
from .._models.base import CovarianceModel
from .._models.eigenratio import EigenRatio
from .._policy import tuned
from .._policy.advice import NOT_CONVERGED, warnings_of_clusters, warnings_of_time
from .._policy.estimation import with_logarithms, with_safe_df
from .._policy.kinds import shared_values
from .._policy.other_packages import refusing_foreign_arguments
from .._policy.problem import DEFAULT_BOUND, Problem
from .._policy.reduction import reduced
from .._policy.selection_steps import selected
from .._policy.steps import Task, starts_per_cell
from .._policy.winner import selection_of
from .._results.run import recording
from .._results.selection import Selection, criteria_of
from .._runtime.population import Cell
from .._runtime.runner import sample_size
from .._search.effort import check_duration
from .._search.requests import Accuracy, Explore, during
from .._warnings import warn

# A cell that is this near the best might overtake it with more iterations.
_CLOSE = 10


@refusing_foreign_arguments
@recording
@documented(HOST, without=["init"])
def select(
    X: Any,
    max_components: int | Sequence[int] = 9,
    *,
    family: str = "parsimonious",
    criterion: str = "bic",
    c_max: float | None = None,
    c_shw_max: float | None = None,
    models: Sequence[CovarianceModel | str] | None = None,
    subspace: int | str | None = None,
    **fit_options: Any,
) -> Selection:
    """Fit a grid of models and numbers of components, and rank them by a criterion.

    Every model gets a few starts, and the best models get the rest of the effort. To find the
    groups of a table rather than its density, use `cluster`.

    Args:
        max_components: Try every k from 1 to this number, or the values in a list. With fixed means
            or weights, only their own k is tried.
        c_max: The largest value of a bound. Without this and `c_shw_max`, the bounds are chosen
            from the data, and a fit cannot win through components that rest on a few rows or on
            tied values. With either, the criterion alone decides.
        c_shw_max: The largest bound on the shape within a component. The default depends on the
            units of the columns. With this and `c_max` at 128, the procedure is that of the 2022
            paper.
        models: A list of models or names to compare in place of a family. Their bounds are not
            refined. Explicit models, including your own, are fitted as they are, and the criterion
            alone then decides.
        tol: If it is given, every model is searched thoroughly, and run until an iteration gains
            less log-likelihood than this per row. By default only the best models are.

    Returns:
        All the fits, with the best first.

    Raises:
        ValueError: If the data or an option cannot be used. The message names the cause and the
            remedy.

    Example:
        >>> X, _ = cp.dataset("iris")
        >>> selection = cp.select(X, 3, n_starts=32)
        >>> selection.best.model.name
        'VEV'
    """
    check_choice("family", family, ("parsimonious", "eigenratio", "grouped"))
    check_choice("criterion", criterion, ("bic", "icl", "cla"))
    given = {name: c for name, c in (("c_max", c_max), ("c_shw_max", c_shw_max)) if c is not None}
    for name, cap in given.items():
        if not isinstance(cap, numbers.Real) or not 1 <= float(cap) < math.inf:
            raise ValueError(f"{name} must be a finite number of at least 1, not {cap!r}")
    likelihood = "classification" if criterion == "cla" else "mixture"
    options = check_options({"likelihood": likelihood} | fit_options)
    if options.likelihood != likelihood:
        raise ValueError(
            f'criterion="{criterion}" goes with the {likelihood} likelihood; "cla" selects by '
            'the classification likelihood, and "bic" and "icl" by the mixture likelihood'
        )
    if options.init is not None:
        raise ValueError("init suits a single k; use it with fit or sweep")
    listed = _checked_list(models, family)
    explicit = {model for model in listed if not isinstance(model, str)}
    usual = "VVI" if all(map(catalogue.is_diagonal, listed or [None])) else "VVV"
    names = [m for m in listed if isinstance(m, str)] or [
        family if family == "eigenratio" else usual
    ]
    named = [catalogue.Named(name, given) for name in names]
    wide_at = int(not (listed or given or family == "eigenratio"))
    table = reduced(X, options, subspace, asked_values_of_k(max_components))
    problem = table.problem([*named, *explicit], wide_at)
    ks = values_of_k(problem, max_components)
    c_max = DEFAULT_BOUND if c_max is None else c_max
    family = "given" if listed else family
    thorough = "tol" in fit_options or options.search != "race"

    def shape_cap(problem: Problem) -> float:
        return problem.shape_bound() if c_shw_max is None else float(c_shw_max)

    def task_for(data: Dataset) -> Task:
        own = dataclasses.replace(problem, data=data)
        return Task(
            **own.fields,
            cells=_cells(own, family, listed, ks, c_max, shape_cap(own)),
            widening=not given,
            explicit=explicit,
            criterion=criterion,
            accuracy=Accuracy.FULL if thorough else Accuracy.PRELIMINARY,
        )

    task = task_for(with_safe_df(with_logarithms(problem.data), ks[-1]))
    warn(*problem.data_warnings(task.cells))
    check_duration(dataclasses.replace(survey := _survey(task, family), data=task.data), options)
    if problem.data.n_estimated:
        quick = shared_values(dataclasses.replace(task, accuracy=Accuracy.PRELIMINARY), survey.data)
        task = task_for(task.run(during("estimating df and powers", quick)).on_rows_of(task.data))
    scored = task.run(selected(task, _survey(task, family), refine=family == "parsimonious"))
    selection = selection_of(table.rescored(scored), family, criterion, problem.automatic)

    best, caps = scored[0].fit, {}
    for name, value in best.model.constants.items():
        shape = name in ("c_shw", "c_sh")
        if best.model not in explicit and value >= (shape_cap(task) if shape else c_max):
            caps[name] = "c_shw_max" if shape else "c_max"
    warn(*warnings_of_time(options), *_warnings_of_grid(selection, ks))
    warn(*warnings_of_clusters(problem, scored[0].solution, best, caps))
    return selection


def _survey(task: Task, family: str) -> Explore:
    """The first search, of all the cells. On a large table a preliminary one reads a sample."""
    data, n_starts, n_cells = task.data, task.options.n_starts, len(task.cells)
    n_seen, brief = sample_size(data, task.cells[-1].k), task.accuracy is Accuracy.PRELIMINARY
    data = data.part(slice(n_seen)) if brief and len(data) > 2 * n_seen else data
    survey = Explore(data=data, cells=task.cells, n_starts=n_starts, accuracy=task.accuracy)
    if task.options.search != "race":
        return survey
    # The eigenvalue ratio's grid is read for its runners-up as much as for its winner.
    if brief and family != "eigenratio":
        n_starts = starts_per_cell(n_starts, n_cells, 1, tuned.FEWEST_OF_A_SURVEY)
        return dataclasses.replace(survey, n_starts=n_starts)
    n_starts = starts_per_cell(n_starts, n_cells, tuned.THOROUGH_CELLS, tuned.FEWEST_OF_A_SWEEP)
    return dataclasses.replace(survey, n_starts=n_starts, effort=n_starts)


def asked_values_of_k(max_components: Any) -> Sequence[int]:
    if np.ndim(max_components) == 0:
        return range(1, check_integer("max_components", max_components, 1) + 1)
    if not len(max_components):
        raise ValueError("max_components is empty; give a number, or a list of values of k")
    return sorted({check_integer("each of max_components", k, 1) for k in max_components})


def values_of_k(problem: Problem, max_components: Any) -> list[int]:
    """Those that the table allows, if a largest one is asked for."""
    ks = asked_values_of_k(max_components)
    if np.ndim(max_components) == 0:
        fixed = problem.data.fixed.k
        ks = [min(fixed, ks[-1])] if fixed else ks[: max(problem.largest_k(ks[-1]), 1)]
    for k in ks:
        problem.data.fixed.check_components(k)
    problem.check_rows(ks[-1])
    return list(ks)


def _cells(
    problem: Problem, family: str, listed: list[Any], ks: list[int], c_max: float, c_shape: float
) -> list[Cell]:
    if listed:
        return _given_cells(listed, ks, c_max, c_shape)
    cells = [Cell(k, m) for k in ks for m in _models(family, k, problem.data.p, c_max, c_shape)]
    if problem.automatic and problem.is_wide(1) and family != "eigenratio":
        return [cell for cell in cells if cell.model.rotation == "I"]
    return cells


def _models(family: str, k: int, p: int, c_max: float, c_shape: float) -> Sequence[CovarianceModel]:
    if family == "eigenratio":
        return [EigenRatio(c) for c in catalogue.powers_of_two(c_max)]
    if family == "grouped":
        return catalogue.classical_and_grouped(k, p, c_max, c_shape)
    return catalogue.corners(c_max, c_shape, c_max)


def _checked_list(models: Any, family: str) -> list[Any]:
    if models is None:
        return []
    if isinstance(models, CovarianceModel | str) or not len(models := list(models)):
        raise ValueError('models must be a list of at least one model, such as ["VVV", "EEE"]')
    if family != "parsimonious":
        raise ValueError("models takes the place of family; give one of the two")
    return [model if isinstance(model, str) else catalogue.check_model(model) for model in models]


def _given_cells(models: list[Any], ks: list[int], c_max: float, c_shape: float) -> list[Cell]:
    """Each model with each k for which it has a member."""
    cells = []
    for model in models:
        model = catalogue.named(model, {}, c_max, c_shape) if isinstance(model, str) else model
        own = [Cell(k, model) for k in ks if _has_member(model, k)]
        if not own:
            model.check_components(ks[-1])
        cells += own
    return sorted(dict.fromkeys(cells), key=lambda cell: cell.k)


def _has_member(model: CovarianceModel, k: int) -> bool:
    try:
        model.check_components(k)
    except ValueError:
        return False
    return True


def _warnings_of_grid(selection: Selection, ks: list[int]) -> Iterator[str]:
    best = selection.best
    if len(ks) > 1 and best.k == ks[-1]:
        yield (
            f"the best model has the largest k tried, {best.k}, so that a larger k may be "
            "better; raise max_components"
        )
    criteria = criteria_of(selection)
    rivals = (
        fit for fit, value in zip(selection.fits, criteria) if 0 <= value - criteria[0] < _CLOSE
    )
    if not best.converged:
        yield f"the best model {NOT_CONVERGED}"
    elif count := sum(not fit.converged for fit in rivals):
        yield (
            f"{count} models near the best did not converge, and might overtake it; raise max_iter"
        )
