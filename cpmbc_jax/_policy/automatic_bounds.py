"""Automatic bounds: as wide as the well-filled clusters call for, and no wider."""

import dataclasses
import math
from collections.abc import Sequence

from .._data.dataset import Dataset
from .._models.base import CovarianceModel
from .._runtime.population import Cell
from .._search.plan import Plan
from .._search.solutions import Solution
from .cluster_diagnostics import ClusterDiagnostics
from .problem import LARGEST_SHAPE_BOUND
from .requests import Request, Requests

_MOST_ROUNDS = 8
# A cluster that a bound has swollen holds others' rows too, and so asks for too little at first.
_OVERSHOOT = 4
_LARGEST_DETERMINANT_BOUND = 2.0**1000


def widened(
    data: Dataset,
    solutions: Sequence[Solution],
    floors: Sequence[CovarianceModel],
    plan: Plan,
    any_gain: bool = False,
) -> Requests[list[Solution]]:
    """Each solution, carried on to the constants that it calls for, of at least its floor's.

    Wider bounds must gain what they are worth, unless a criterion will judge `any_gain`.
    """
    current, moving = list(solutions), list(range(len(solutions)))
    for left in reversed(range(_MOST_ROUNDS)):
        restarts, going = {}, []
        for i in moving:
            clusters = ClusterDiagnostics(data, current[i])
            model, needs = clusters.model, clusters.needed_ratios()
            wider = _wider(model, needs, data.p)
            if left and wider != model and clusters.cost_of_bounds(clusters.used) > data.row_weight:
                restarts[i] = under(current[i], wider)
                going.append(i)
            elif (tighter := _tighter(model, needs, floors[i])) != model:
                if _is_within(clusters, tighter):
                    current[i] = under(current[i], tighter)
                else:
                    restarts[i] = under(current[i], tighter)
        if not restarts:
            break
        known = list(restarts.values())
        onwards = Plan(0, known=known, grid=plan.grid, rough=plan.rough)
        found = yield Request(data, [solution.cell for solution in known], onwards)
        for i, solution in zip(restarts, found):
            current[i] = solution or current[i]
        moving = [i for i, solution in zip(restarts, found) if solution and i in going]

    def chosen(old: Solution, new: Solution) -> Solution:
        limits = old.cell.model.constants
        if all(value <= limits[name] for name, value in new.cell.model.constants.items()):
            return new
        least = data.row_weight if any_gain else ClusterDiagnostics(data, old).least_gain
        return new if new.objective > old.objective + least else old

    return [chosen(*pair) for pair in zip(solutions, current)]


def under(solution: Solution, model: CovarianceModel) -> Solution:
    return solution._replace(cell=Cell(solution.cell.k, model))


def tightest(solution: Solution) -> CovarianceModel:
    """The model with the least powers of two that hold the solution, which is best there too."""
    model = solution.cell.model
    ratios = model.ratios(solution.components.spectrum.eigenvalues)
    limits = {name: min(_rounded_up(name, ratios[name]), model.constants[name]) for name in ratios}
    return dataclasses.replace(model, **limits)  # type: ignore[type-var]


def _rounded_up(name: str, ratio: float) -> float:
    largest = _LARGEST_DETERMINANT_BOUND if name == "c_det" else LARGEST_SHAPE_BOUND
    return 2.0 ** math.ceil(math.log2(min(ratio, largest)) - 1e-9)


def _wider(model: CovarianceModel, needs: dict[str, float], p: int) -> CovarianceModel:
    limits, factors = model.constants, {"c_det": _OVERSHOOT ** min(float(p), 100)}
    raised = {
        name: max(_rounded_up(name, ratio * factors.get(name, _OVERSHOOT)), limits[name])
        for name, ratio in needs.items()
        if ratio > limits[name] * (1 + 1e-6)
    }
    return dataclasses.replace(model, **raised) if raised else model  # type: ignore[type-var]


def _tighter(
    model: CovarianceModel, needs: dict[str, float], floor: CovarianceModel
) -> CovarianceModel:
    if model == floor:
        return model
    limits = model.constants
    lowered = {
        name: min(max(_rounded_up(name, needs.get(name, 1)), least), limits[name])
        for name, least in floor.constants.items()
    }
    return dataclasses.replace(model, **lowered)  # type: ignore[type-var]


def _is_within(clusters: ClusterDiagnostics, model: CovarianceModel) -> bool:
    limits, ratios = model.constants, model.ratios(clusters.fitted)
    return all(ratio <= limits[name] * (1 + 1e-10) for name, ratio in ratios.items())
