"""Automatic bounds: as wide as the well-filled clusters call for, and no wider."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

from .._models.base import CovarianceModel
from .._search.requests import Accuracy, Finish, Requests
from .._search.solutions import Solution
from . import tuned
from .cluster_diagnostics import ClusterDiagnostics
from .problem import LARGEST_SHAPE_BOUND

_LARGEST_DETERMINANT_BOUND = 2.0**1000


def widened(
    solutions: Sequence[Solution], floor: Mapping[str, float], accuracy: Accuracy, any_gain: bool
) -> Requests[list[Solution]]:
    """Each solution, carried on to the constants that it calls for, of at least the floor's.

    Wider bounds must gain what they are worth, unless a criterion will judge `any_gain`.
    """
    current, moving = list(solutions), list(range(len(solutions)))
    for left in reversed(range(tuned.MOST_WIDENINGS)):
        restarts, going = {}, []
        for i in moving:
            clusters = ClusterDiagnostics(current[i])
            data, model, needs = clusters.data, clusters.model, clusters.needed_ratios()
            wider = _wider(model, needs, data.p)
            if left and wider != model and clusters.cost_of_bounds(clusters.used) > data.row_weight:
                restarts[i] = current[i].under(wider)
                going.append(i)
            elif (tighter := _tighter(model, needs, floor)) != model:
                if _is_within(clusters, tighter):
                    current[i] = current[i].under(tighter)
                else:
                    restarts[i] = current[i].under(tighter)
        if not restarts:
            break
        stage = "widening the bounds: "
        found = yield Finish.of([*restarts.values()], accuracy=accuracy, stage=stage)
        for i, solution in zip(restarts, found):
            current[i] = solution or current[i]
        moving = [i for i, solution in zip(restarts, found) if solution and i in going]

    def chosen(old: Solution, new: Solution) -> Solution:
        if not is_wider(new.cell.model, old.cell.model):
            return new
        least = old.data.row_weight if any_gain else ClusterDiagnostics(old).least_gain
        return new if new.objective > old.objective + least else old

    return [chosen(*pair) for pair in zip(solutions, current)]


def is_wider(model: CovarianceModel, other: CovarianceModel) -> bool:
    return any(value > other.constants[name] for name, value in model.constants.items())


def model_with(model: CovarianceModel, constants: Mapping[str, float]) -> CovarianceModel:
    return dataclasses.replace(model, **constants) if constants else model  # type: ignore[type-var]


def tightest(solution: Solution) -> CovarianceModel:
    """The model with the least powers of two that hold the solution, which is best there too."""
    model = solution.cell.model
    ratios = model.ratios(solution.components.spectrum.eigenvalues)
    limits = {name: min(_rounded_up(name, ratios[name]), model.constants[name]) for name in ratios}
    return model_with(model, limits)


def _rounded_up(name: str, ratio: float) -> float:
    if name != "c_det":
        ratio = min(ratio, LARGEST_SHAPE_BOUND)
    elif ratio > _LARGEST_DETERMINANT_BOUND:
        return math.inf  # with 1,000 columns, twice the variance is already that much
    return 2.0 ** math.ceil(math.log2(ratio) - 1e-9)


def _wider(model: CovarianceModel, needs: dict[str, float], p: int) -> CovarianceModel:
    limits, factors = model.constants, {"c_det": tuned.OVERSHOOT ** min(float(p), 100)}
    raised = {
        name: max(_rounded_up(name, ratio * factors.get(name, tuned.OVERSHOOT)), limits[name])
        for name, ratio in needs.items()
        if ratio > limits[name] * (1 + 1e-6)
    }
    return model_with(model, raised)


def _tighter(
    model: CovarianceModel, needs: dict[str, float], floor: Mapping[str, float]
) -> CovarianceModel:
    lowered = {
        name: min(max(_rounded_up(name, needs.get(name, 1)), floor[name]), value)
        for name, value in model.constants.items()
        if value > floor[name]
    }
    return model_with(model, lowered)


def _is_within(clusters: ClusterDiagnostics, model: CovarianceModel) -> bool:
    limits, ratios = model.constants, model.ratios(clusters.fitted)
    return all(ratio <= limits[name] * (1 + 1e-10) for name, ratio in ratios.items())
