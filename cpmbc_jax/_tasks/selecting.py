"""Choosing the number of components and the model."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.options import Reporter, check_choice, check_integer
from .._models import catalogue
from .._models.base import CovarianceModel
from .._models.eigenratio import EigenRatio
from .._models.parsimonious import Parsimonious
from .._results.fit import Fit, assemble
from .._results.selection import Selection, criterion_of
from .._runtime.population import Cell
from .._runtime.progress import reporting
from .._search.driver import search
from .._search.plan import Plan
from .._search.solutions import Solution
from .._warnings import warn
from .advice import collapse_message, doubts_of_components
from .fitting import starts_per_cell
from .problem import Problem, check_options

# The cells of a grid divide among them the starts of this many, and seed one another.
_FULL_CELLS = 8


def select(
    X: Any,
    max_components: int | Sequence[int] = 9,
    *,
    family: str = "parsimonious",
    criterion: str = "bic",
    c_max: float = 128,
    c_shw_max: float | None = None,
    **fit_options: Any,
) -> Selection:
    """Fit a grid of models, and rank them by a criterion.

    Args:
        max_components: Try k from 1 to this, or the values in a list.
        family: "parsimonious" compares the 14 classical models and then refines the constants of
            the best; "eigenratio" tries every power of two; "grouped" adds every G-CPC and G-PROP
            to the classical models.
        criterion: "bic" (MIX-MIX), "icl" (MIX-CLA), or "cla" (CLA-CLA), which fits by CEM.
        c_max: The largest constant.
        c_shw_max: The largest bound on the shape within a component. By default it follows the
            units of the data; 128 gives the procedure of the 2022 paper.
        fit_options: Those of `fit`, except `init`. The cells divide 8 · n_starts starts. A `tol`
            holds for every cell; without one, cells far from the best stop early.
    """
    check_choice("family", family, ("parsimonious", "eigenratio", "grouped"))
    check_choice("criterion", criterion, ("bic", "icl", "cla"))
    for name, cap in (("c_max", c_max), ("c_shw_max", 1 if c_shw_max is None else c_shw_max)):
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
    problem = Problem.of(X, options)
    ks = _values_of_k(problem, max_components)
    c_shape = problem.shape_bound() if c_shw_max is None else float(c_shw_max)
    cells = [Cell(k, m) for k in ks for m in _models(family, k, problem.data.p, c_max, c_shape)]
    warn(*problem.doubts())

    with reporting(options.progress) as report:
        n_starts = options.n_starts
        if options.search == "race":
            n_starts = starts_per_cell(n_starts, len(cells), _FULL_CELLS)
        plan = Plan(n_starts, competing=True, coarse="tol" not in fit_options)
        found = _solve(problem, cells, report, plan)
        fits = _in_order(problem, found, criterion)
        if family == "parsimonious":
            fits = _in_order(problem, _refine(problem, found, fits[0], report, plan), criterion)
    selection = Selection(tuple(fits), family, criterion)
    _warn_of_limits(selection, ks, c_max, c_shape)
    warn(*doubts_of_components(selection.best, problem.data.X))
    return selection


def _values_of_k(problem: Problem, max_components: Any) -> list[int]:
    if np.ndim(max_components) == 0:
        wanted = check_integer("max_components", max_components, 1)
        ks = list(range(1, max(problem.largest_k(wanted), 1) + 1))
    else:
        ks = sorted({check_integer("each of max_components", k, 1) for k in max_components})
    if not ks:
        raise ValueError("max_components is empty; give a number, or a list of values of k")
    problem.check_rows(ks[-1])
    return ks


def _models(family: str, k: int, p: int, c_max: float, c_shape: float) -> Sequence[CovarianceModel]:
    if family == "eigenratio":
        return [EigenRatio(c) for c in catalogue.powers_of_two(c_max)]
    if family == "grouped":
        return catalogue.classical_and_grouped(k, p, c_max, c_shape)
    return catalogue.corners(c_max, c_shape, c_max)


def _solve(problem: Problem, cells: list[Cell], report: Reporter, plan: Plan) -> list[Solution]:
    solutions = search(problem.data, cells, problem.options, report, plan)
    found = [solution for solution in solutions if solution is not None]
    if len(found) < len(cells):
        k, model = cells[[solution is None for solution in solutions].index(True)]
        if not found:
            raise ValueError(collapse_message(model, k))
        warn(f"{len(cells) - len(found)} cells are left out; {collapse_message(model, k)}")
    return found


def _in_order(problem: Problem, solutions: list[Solution], criterion: str) -> list[Fit]:
    fits = [assemble(problem.data, problem.columns, problem.options, s) for s in solutions]
    # Among equals the earlier, and so the simpler, name wins.
    return sorted(fits, key=lambda fit: criterion_of(fit, criterion))


def _refine(
    problem: Problem, found: list[Solution], best: Fit, report: Reporter, plan: Plan
) -> list[Solution]:
    """The second stage. The corners with the chosen k take part, so that nesting holds for all."""
    assert isinstance(best.model, Parsimonious)
    known = [solution for solution in found if solution.cell.k == best.k]
    cells = [solution.cell for solution in known]
    finer = [Cell(best.k, model) for model in catalogue.refinements(best.model, best.p)]
    cells = list(dict.fromkeys(cells + finer))
    if len(cells) == len(known):
        return found
    again = _solve(
        problem,
        cells,
        lambda stage, done: report(f"refining the constants: {stage}", done),
        plan._replace(n_starts=1, known=known, width=max(solution.cell.k for solution in found)),
    )
    return [solution for solution in found if solution.cell.k != best.k] + again


def _warn_of_limits(selection: Selection, ks: list[int], c_max: float, c_shape: float) -> None:
    best = selection.best
    if len(ks) > 1 and best.k == ks[-1]:
        warn(f"the best model has the largest k tried, {best.k}; raise max_components")
    for name in best.binding:
        shape = name in ("c_shw", "c_sh")
        if best.model.constants[name] >= (c_shape if shape else c_max) > 1:
            option = "c_shw_max or use standardize" if shape else "c_max"
            warn(
                f"the best model is held at its cap {name} = {best.model.constants[name]:g}; if "
                f"clusters that differ so much are plausible, raise {option}"
            )
    if not best.converged:
        warn("the best model did not converge; raise max_iter or tol")
    elif n_unconverged := sum(not fit.converged for fit in selection.fits):
        warn(f"{n_unconverged} other cells did not converge, as the table shows; raise max_iter")
