"""The searches of a fit whose bounds and resolution are left to the data."""

from collections.abc import Sequence
from typing import NamedTuple

from .._data.clock import Clock
from .._data.dataset import Dataset
from .._runtime.population import Cell
from .._search.plan import Plan
from .._search.solutions import Solution
from .automatic_bounds import widened
from .cluster_diagnostics import ClusterDiagnostics
from .requests import Found, Request, Requests

_MOST_SEARCHES = 3
_FEWEST_PILOT_STARTS = 64


class Searched(NamedTuple):
    data: Dataset  # with its rounding, if that came to count
    solutions: Found


def as_given(data: Dataset, cells: Sequence[Cell], plan: Plan) -> Requests[Searched]:
    """Explicit models take one search."""
    return Searched(data, (yield Request(data, cells, plan)))


def automatic(
    data: Dataset, cells: Sequence[Cell], plan: Plan, may_round: bool, pilot: bool, clock: Clock
) -> Requests[Searched]:
    """Search within the cells' bounds, widen those, and search again within the new ones.

    If ties decide or collapse a fit, it all begins again with the values counted as rounded. The
    first search may be a rough `pilot`, since it has only to show what the clusters are like.
    """
    floors, request = [cell.model for cell in cells], Request(data, cells, plan)
    if pilot:
        request = Request(data, cells, Plan(pilot_starts(plan.n_starts), rough=True))
    best: list[Solution] = []
    for turn in range(1, _MOST_SEARCHES + 1):
        found, rough = (yield request), request.plan.rough
        solutions = [solution for solution in found if solution is not None]
        collapsed = len(solutions) < len(cells)
        if collapsed and (best or not may_round or data.apparent_variance is None):
            return Searched(data, list(best or found))
        if not (tied := collapsed or (may_round and _any_tied(data, solutions))):
            solutions = yield from widened(data, solutions, floors, request.plan)
        if tied or (may_round and _any_tied(data, solutions)):
            return (yield from automatic(data.rounded(), cells, plan, False, pilot, clock))
        if not rough:
            best = solutions = [_better(data, *pair) for pair in zip(solutions, best or solutions)]
        # New starts can find nothing under bounds that are no wider than those just searched.
        wider = any(_is_wider(one.cell, cell) for one, cell in zip(solutions, request.cells))
        if not rough and (plan.init is not None or not wider or clock.ends_search()):
            break
        onwards = plan._replace(known=solutions, turn=turn)
        if clock.ends_search():
            onwards = Plan(0, known=solutions)
        elif not rough and pilot:
            onwards = onwards._replace(n_starts=0)
        elif not rough:
            onwards = plan
        request = Request(data, [solution.cell for solution in solutions], onwards)
    return Searched(data, list(best))


def pilot_starts(n_starts: int) -> int:
    return min(n_starts, max(n_starts // 8, _FEWEST_PILOT_STARTS))


def _any_tied(data: Dataset, solutions: Sequence[Solution]) -> bool:
    return any(ClusterDiagnostics(data, solution).is_decided_by_ties for solution in solutions)


def _is_wider(cell: Cell, other: Cell) -> bool:
    limits = other.model.constants
    return any(value > limits[name] for name, value in cell.model.constants.items())


def _better(data: Dataset, new: Solution, old: Solution) -> Solution:
    """Of equals the new one, which knows the other optima of the longer search."""
    return old if old.objective > new.objective + 1e-6 * data.ordered_weights.sum() else new
