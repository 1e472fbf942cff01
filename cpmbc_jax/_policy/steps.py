"""The steps that `fit`, `select` and `cluster` are made of."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Sequence

from .._data.dataset import Dataset
from .._models.base import CovarianceModel
from .._models.eigenratio import EigenRatio
from .._runtime.population import Cell
from .._runtime.progress import reporting
from .._search.driver import search
from .._search.requests import Accuracy, Explore, Finish, Request, Requests, Result, answer
from .._search.schedule import SAME_FINISHED
from .._search.solutions import Optimum, Solution
from .._warnings import warn
from . import tuned
from .advice import collapse_message
from .automatic_bounds import model_with, widened
from .cluster_diagnostics import ClusterDiagnostics
from .estimation import estimated
from .problem import DEFAULT_BOUND, Problem
from .winner import ScoredFit, leaders, scored_fit

# From a data set and any solutions to begin with, to the solutions of a task's cells.
Search = Callable[[Dataset, list[Solution]], Requests[list[Solution]]]


@dataclasses.dataclass(frozen=True, kw_only=True)
class Task(Problem):
    """A problem with the cells that are to be fitted, and the terms on which they are."""

    cells: Sequence[Cell]  # with the narrowest bounds that they may end with
    widening: bool  # the bounds follow the data,
    explicit: Collection[CovarianceModel] = ()  # except those of these models
    criterion: str = ""  # by which the cells compete, unless all of them are wanted
    accuracy: Accuracy = Accuracy.FULL  # of the searches before the last

    @functools.cached_property
    def floor(self) -> dict[str, float]:
        """The value of each bound before any widening."""
        models = (model for _, model in self.cells if self.may_widen(model))
        return dict(sorted(pair for model in models for pair in model.constants.items()))

    @property
    def last_accuracy(self) -> Accuracy:
        return Accuracy.FULL if self.accuracy is Accuracy.FULL else Accuracy.CONTENDERS

    def may_widen(self, model: CovarianceModel) -> bool:
        return self.widening and model not in self.explicit

    @property
    def is_out_of_time(self) -> bool:
        return self.options.clock.ends_search()

    @property
    def keeps_sample_fit(self) -> bool:
        """Whether the time is over, and the table too long for even a few more iterations."""
        return len(self.data) > tuned.MOST_ROWS_WHEN_LATE and self.options.clock.ends_finish(0)

    def best(self, found: Sequence[Solution], count: int, margin: float = 1e300) -> list[Solution]:
        best = leaders(found, count, self.criterion, discounted=self.automatic)
        return [solution for value, solution in best if not value > best[0][0] + margin]

    def scored(self, solution: Solution) -> ScoredFit:
        return scored_fit(solution, self.options, self.criterion)

    def run(self, procedure: Requests[Result]) -> Result:
        grid = self.cells if self.criterion else ()
        with reporting(self.options.progress) as report:
            return answer(procedure, lambda request: search(request, self.options, report, grid))


def solved(task: Task, request: Request) -> Requests[list[Solution]]:
    """The cells in which every start collapsed are left out. A selection goes on without them."""
    solutions = yield request
    found = [solution for solution in solutions if solution is not None]
    if task.criterion and len(found) < len(solutions):
        message = collapse_message(*request.cells[[*map(bool, solutions)].index(False)])
        if not found:
            raise ValueError(message)
        warn(f"{len(solutions) - len(found)} models are left out of the table, since {message}")
    return found


def searched(task: Task, request: Request) -> Requests[list[Solution]]:
    """The solutions of a request, under the bounds that their clusters call for."""
    found = yield from solved(task, request)
    if _has_failed(task, found) or needs_rounding(task, request.data, found):
        return found
    return (yield from widen(task, found))


def widen(
    task: Task, found: list[Solution], best: Sequence[Solution] = ()
) -> Requests[list[Solution]]:
    """`found` under the bounds that they call for, or only those in the cells of the `best`."""
    cells = {one.cell for one in best or found if _is_loosest(one.cell.model)}
    some = [one for one in found if one.cell in cells and task.may_widen(one.cell.model)]
    moved = yield from widened(some, task.floor, task.accuracy, any_gain=bool(task.criterion))
    if not task.criterion:
        return moved or found
    # A selection keeps the cells of its grid beside the wider ones.
    gone = {old.cell for old, new in zip(some, moved) if new is not old} - set(task.cells)
    return best_of_each([one for one in found if one.cell not in gone] + moved)


def allowing_for_ties(
    task: Task, search: Search, data: Dataset, known: Sequence[Solution] = ()
) -> Requests[list[Solution]]:
    """`search`, and again with the values counted as rounded if ties decide or collapse a fit."""
    found = yield from search(data, [*known])
    if not needs_rounding(task, data, found):
        return found
    # Where ties decided only a cluster or two, the rest of the work is not lost.
    return (yield from search(data.rounded(), [_at_floor(task, one) for one in found]))


def needs_rounding(task: Task, data: Dataset, found: list[Solution]) -> bool:
    if not task.may_round or data.rounding is not None:
        return False
    if _has_failed(task, found):
        return data.apparent_variance is not None
    deciding = [one for _, one in leaders(found, 1)] if task.criterion else found
    return any(ClusterDiagnostics(solution).is_decided_by_ties for solution in deciding)


def improved(
    task: Task,
    found: list[Solution],
    best: list[Solution],
    lenders: list[Solution],
    effort: tuned.Round,
    turn: int,
) -> Requests[list[Solution]]:
    """`found`, after the `best` have had children, some with a parent among the `lenders`."""
    focus = [one.cell for one in best if one.cell.k > 1]
    if not focus or task.options.search != "race" or task.is_out_of_time:
        return found
    request = Explore.of(
        best_of_each([one for one in found if one.cell in focus] + lenders),
        focus=focus,
        effort=max(round(effort.effort * task.options.n_starts), 1),
        generations=effort.generations,
        turn=turn,
        accuracy=task.accuracy,
    )
    return best_of_each(found + (yield from solved(task, request)))


def finished(task: Task, solution: Solution, n_starts: int) -> Requests[Solution]:
    """To the tolerance, with df and powers of its own, and with the hits of so many new starts."""
    if solution.rough:
        (solution,) = yield from solved(task, Finish.of([solution]))
    solution = yield from estimated(solution, Accuracy.FULL, task.options.clock)
    # A solution that came from random starts has its hits already.
    if solution.n_starts or not (n_starts and solution.data.has_optima(solution.cell.k)):
        return solution
    if task.is_out_of_time:
        return solution
    (rival,) = yield Explore(data=solution.data, cells=[solution.cell], n_starts=n_starts, turn=99)
    if rival is None:
        return solution
    same = SAME_FINISHED * solution.data.total_weight
    if rival.objective > solution.objective + same:
        clusters = ClusterDiagnostics(rival)
        # Under automatic bounds, a solution that few rows or ties hold up is no better.
        if not (task.automatic and (clusters.sparse | clusters.tied).any()):
            return (yield from finished(task, rival, n_starts))
    gaps = [(solution.objective - one.log_likelihood, one) for one in rival.optima]
    best = Optimum(solution.objective, sum(o.n_finalists for gap, o in gaps if abs(gap) <= same))
    others = (one for gap, one in gaps if gap > same)
    return solution._replace(optima=(best, *others), n_starts=n_starts)


def n_counting(task: Task) -> int:
    """The winner of a selection began from other fits, and gets these starts to count its hits."""
    return min(-(-task.options.n_starts // 2), tuned.MOST_COUNTING)


def starts_per_cell(n_starts: int, n_cells: int, full_cells: int, fewest: int) -> int:
    return min(n_starts, max(n_starts * full_cells // n_cells, fewest))


def best_of_each(solutions: list[Solution]) -> list[Solution]:
    best: dict[Cell, Solution] = {}
    for one in solutions:
        if one.cell not in best or one.objective >= best[one.cell].objective:
            best[one.cell] = one
    return list(best.values())


def _has_failed(task: Task, found: list[Solution]) -> bool:
    return not task.criterion and len(found) < len(task.cells)


def _at_floor(task: Task, solution: Solution) -> Solution:
    model = solution.cell.model
    return solution.under(
        model_with(model, {name: min(c, task.floor[name]) for name, c in model.constants.items()})
    )


def _is_loosest(model: CovarianceModel) -> bool:
    """Whether no other cell of the grid has this model's equalities and wider bounds."""
    return not isinstance(model, EigenRatio) or model.c >= DEFAULT_BOUND
