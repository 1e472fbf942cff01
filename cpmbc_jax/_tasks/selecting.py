"""Choosing the number of components and the model."""

import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._data.options import check_choice, check_integer
from .._models import catalogue
from .._models.base import CovarianceModel
from .._models.eigenratio import EigenRatio
from .._results.selection import Selection, criterion_of
from .._runtime.population import Cell
from .._runtime.progress import reporting
from .._search.driver import search
from .._search.plan import Plan
from .._warnings import warn
from .advice import doubts_of_clusters, doubts_of_rounding
from .courses import Found, Request, follow
from .fitting import starts_per_cell
from .problem import DEFAULT_BOUND, Problem, check_options
from .tournament import Tournament

# The cells of a grid divide among them the starts of this many, and seed one another.
_FULL_CELLS = 8
# A cell that is this near the best might overtake it with more iterations.
_CLOSE = 10


def select(
    X: Any,
    max_components: int | Sequence[int] = 9,
    *,
    family: str = "parsimonious",
    criterion: str = "bic",
    c_max: float | None = None,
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
        c_max: The largest constant. Without either cap the bounds follow the data, and no fit wins
            by clusters that few rows or ties hold up. With one, the criterion alone decides.
        c_shw_max: The largest bound on the shape within a component. By default it follows the
            units of the data; 128 gives the procedure of the 2022 paper, with a `c_max` of 128.
        fit_options: Those of `fit`, except `init`. The cells divide 8 · n_starts starts. A `tol`
            holds for every cell; without one, cells far from the best stop early.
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
    problem = Problem.of(X, options, [catalogue.Named("VVV", given)])
    ks = _values_of_k(problem, max_components)
    c_max = DEFAULT_BOUND if c_max is None else c_max
    c_shape = problem.shape_bound() if c_shw_max is None else float(c_shw_max)
    cells = [Cell(k, m) for k in ks for m in _models(family, k, problem.data.p, c_max, c_shape)]
    warn(*problem.doubts())

    n_starts = options.n_starts
    if options.search == "race":
        n_starts = starts_per_cell(n_starts, len(cells), _FULL_CELLS)
    plan = Plan(n_starts, width=ks[-1], competing=True, coarse="tol" not in fit_options)
    tournament = Tournament(problem, cells, plan, criterion)
    with reporting(options.progress) as report:

        def solve(asked: Request) -> Found:
            def tell(stage: str, done: float) -> None:
                report(tournament.stage + stage, done)

            return search(asked.data, asked.cells, options, tell, asked.plan)

        entrants = follow(tournament.run(refine=family == "parsimonious"), solve)
    fits, marks = zip(*((one.fit, one.held_up) for one in entrants))
    selection = Selection(fits, family, criterion, marks)
    best, caps = selection.best, {}
    for name, value in best.model.constants.items():
        shape = name in ("c_shw", "c_sh")
        if value >= (c_shape if shape else c_max):
            caps[name] = "c_shw_max" if shape else "c_max"
    warn(*_doubts_of_grid(selection, ks), *doubts_of_rounding(problem, best))
    warn(*doubts_of_clusters(problem, tournament.data, entrants[0].solution, best, caps))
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


def _doubts_of_grid(selection: Selection, ks: list[int]) -> Iterator[str]:
    best = selection.best
    if len(ks) > 1 and best.k == ks[-1]:
        yield f"the best model has the largest k tried, {best.k}; raise max_components"
    near = criterion_of(best, selection.criterion) + _CLOSE
    rivals = (fit for fit in selection.fits if criterion_of(fit, selection.criterion) < near)
    if not best.converged:
        yield "the best model did not converge; raise max_iter or tol"
    elif count := sum(not fit.converged for fit in rivals):
        yield f"{count} cells near the best did not converge, as the table shows; raise max_iter"
