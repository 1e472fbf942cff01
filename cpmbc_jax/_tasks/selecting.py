"""Choosing the number of components and the model."""

import dataclasses
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._data.dataset import Dataset
from .._data.options import Options, check_choice, check_options
from .._docstrings import HOST, documented
from .._ecm.arguments import check_integer
from .._models import catalogue
from .._models.base import CovarianceModel
from .._models.eigenratio import EigenRatio
from .._policy.advice import NOT_CONVERGED, warnings_of_clusters, warnings_of_time
from .._policy.estimation import with_logarithms, with_safe_df
from .._policy.fit_steps import starts_per_cell
from .._policy.large_tables import on_all_rows
from .._policy.other_packages import refusing_foreign_arguments
from .._policy.problem import DEFAULT_BOUND, Problem
from .._policy.requests import Found, Request, answer
from .._policy.selection_rounds import SelectionRounds
from .._policy.shared_values import shared_values, with_own_values
from .._results.selection import Selection, criteria_of
from .._runtime.devices import chosen_devices, is_accelerated
from .._runtime.population import Cell
from .._runtime.progress import reporting
from .._runtime.runner import sample_size
from .._search.driver import search
from .._search.effort import check_duration
from .._search.plan import Plan
from .._warnings import warn

# In a thorough survey the cells divide among them the starts of this many.
_THOROUGH_CELLS = 8
_FEWEST_STARTS, _SURVEY_GENERATIONS = 8, 2
# A cell that is this near the best might overtake it with more iterations.
_CLOSE = 10


@refusing_foreign_arguments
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
    names = [m for m in listed if isinstance(m, str)] or [
        family if family == "eigenratio" else "VVV"
    ]
    problem = Problem.of(X, options, [*(catalogue.Named(name, given) for name in names), *explicit])
    ks = values_of_k(problem, max_components)
    c_max = DEFAULT_BOUND if c_max is None else c_max
    family, n_seen = "given" if listed else family, sample_size(problem.data, ks[-1])

    def shape_cap(problem: Problem) -> float:
        return problem.shape_bound() if c_shw_max is None else float(c_shw_max)

    def rounds_for(data: Dataset) -> SelectionRounds:
        own = dataclasses.replace(problem, data=data)
        cells = _cells(own, family, listed, ks, c_max, shape_cap(own))
        survey = _survey(options, cells, "tol" in fit_options, family)
        sample = data.part(slice(n_seen)) if survey.rough and len(data) > 2 * n_seen else data
        return SelectionRounds(own, sample, cells, survey, criterion, not given, explicit)

    rounds = rounds_for(with_safe_df(with_logarithms(problem.data), ks[-1]))
    warn(*problem.data_warnings(rounds.cells))
    check_duration(problem.data, rounds.cells, options, rounds.survey)
    large = len(rounds.data) < len(problem.data)
    with reporting(options.progress) as report:

        def solve(asked: Request) -> Found:
            def tell(stage: str, done: float) -> None:
                if large and len(asked.data) == n_seen:
                    stage = stage.replace("; best BIC", "; on a sample, best BIC")
                report(rounds.stage + stage, done)

            return search(asked.data, asked.cells, options, tell, asked.plan)

        if problem.data.n_estimated:
            rounds.stage = "estimating df and powers: "
            rounds = rounds_for(answer(shared_values(rounds), solve).on_rows_of(problem.data))
        scored = answer(rounds.run(refine=family == "parsimonious"), solve)
        data = rounds.data
        if large:
            data, scored = answer(on_all_rows(rounds, scored), solve)
        if data.n_estimated:
            data, scored = answer(with_own_values(rounds, data, scored), solve)
        elif not options.clock.ends_search():
            scored = answer(rounds.with_hits(data, scored), solve)
    selection = Selection(
        tuple(one.fit for one in scored),
        family,
        criterion,
        tuple(one.held_up for one in scored),
        tuple(one.solution.rough for one in scored),
        tuple(one.estimate and tuple(one.estimate) for one in scored),
    )
    best, caps, c_shape = selection.best, {}, shape_cap(rounds.problem)
    for name, value in best.model.constants.items():
        shape = name in ("c_shw", "c_sh")
        if best.model not in explicit and value >= (c_shape if shape else c_max):
            caps[name] = "c_shw_max" if shape else "c_max"
    warn(
        *warnings_of_time(options),
        *_warnings_of_grid(selection, ks),
    )
    warn(*warnings_of_clusters(problem, data, scored[0].solution, best, caps))
    return selection


def _survey(options: Options, cells: list[Cell], has_tol: bool, family: str) -> Plan:
    """The first search, of all the cells."""
    plan, n_cells = Plan(options.n_starts, grid=cells, coarse=not has_tol), len(cells)
    if options.search != "race":
        return plan._replace(coarse=False)
    # The eigenvalue ratio's grid is read for its runners-up as much as for its winner.
    thorough = has_tol or family == "eigenratio"
    n_starts = starts_per_cell(options.n_starts, n_cells, _THOROUGH_CELLS)
    if thorough:
        return plan._replace(n_starts=n_starts, effort=n_starts, rough=not has_tol)
    n_starts = min(options.n_starts, max(options.n_starts // n_cells, _FEWEST_STARTS))
    # A CPU keeps its children for the cells that can win.
    effort = n_starts * is_accelerated(chosen_devices(options.devices))
    return plan._replace(
        n_starts=n_starts, effort=effort, generations=_SURVEY_GENERATIONS, rough=True
    )


def values_of_k(problem: Problem, max_components: Any) -> list[int]:
    if np.ndim(max_components) == 0:
        wanted = check_integer("max_components", max_components, 1)
        if (k := problem.data.fixed.k) is not None:
            return values_of_k(problem, [min(k, wanted)])
        ks = list(range(1, max(problem.largest_k(wanted), 1) + 1))
    else:
        ks = sorted({check_integer("each of max_components", k, 1) for k in max_components})
    if not ks:
        raise ValueError("max_components is empty; give a number, or a list of values of k")
    for k in ks:
        problem.data.fixed.check_components(k)
    problem.check_rows(ks[-1])
    return ks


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
