"""The course of a selection: the grid, wider bounds where they are called for, and finer ones."""

from collections.abc import Sequence

from .._models import catalogue
from .._models.base import CovarianceModel
from .._models.eigenratio import EigenRatio
from .._models.parsimonious import Parsimonious
from .._results.fit import assemble
from .._runtime.population import Cell
from .._search.plan import Plan
from .._search.solutions import Solution
from .._warnings import warn
from .advice import collapse_message
from .courses import Course, Request
from .crowning import Entrant, entrant, in_order, leaders
from .problem import DEFAULT_BOUND, Problem
from .widening import widened

# Of the cells with wider bounds, those among this many leaders are searched further.
_N_LEADERS = 12


class Tournament:
    def __init__(self, problem: Problem, cells: Sequence[Cell], plan: Plan, criterion: str) -> None:
        self.problem, self.cells, self.plan, self.criterion = problem, cells, plan, criterion
        self.data = problem.data  # with its rounding, once that counts
        self.stage = ""
        self._floors: dict[Cell, CovarianceModel] = {}  # where each widened cell came from

    def run(self, refine: bool) -> Course[list[Entrant]]:
        """Every cell's fit, the winner first."""
        found = yield from self._grid()
        if self._is_decided_by_ties(found):
            self.data, self._floors = self.data.rounded(), {}
            found = yield from self._grid()
        entrants = [self._entrant(solution) for solution in found]
        if refine:
            entrants = yield from self._refined(entrants)
        return in_order(entrants, strictly=not self.problem.automatic)

    def _grid(self) -> Course[list[Solution]]:
        self.stage = "" if self.data is self.problem.data else "with the values rounded: "
        found = yield from self._solve(self.cells, self.plan)
        if not self.problem.automatic or self._is_decided_by_ties(found):
            return found
        self.stage = "widening the bounds: "
        loosest = [one for one in found if _is_loosest(one.cell.model)]
        wide = yield from self._widened(loosest, [one.cell.model for one in loosest])
        ahead = {one.solution.cell for one in leaders(self.data, found + wide, _N_LEADERS)}
        chosen = [one for one in wide if one.cell in ahead and one.cell.k > 1]
        if chosen and not self._is_decided_by_ties(found + wide):
            plan = self.plan._replace(known=chosen, n_starts=max(self.plan.n_starts, 2))
            bred = yield from self._solve([one.cell for one in chosen], plan)
            floors = [self._floors[one.cell] for one in bred]
            wide = [one for one in wide if one.cell not in ahead or one.cell.k == 1]
            wide += yield from self._widened(bred, floors, keep_all=True)
        best: dict[Cell, Solution] = {}
        for one in found + wide:
            if one.cell not in best or one.objective > best[one.cell].objective:
                best[one.cell] = one
        return list(best.values())

    def _widened(
        self, solutions: list[Solution], floors: list[CovarianceModel], keep_all: bool = False
    ) -> Course[list[Solution]]:
        moved = yield from widened(self.data, solutions, floors, self.plan, any_gain=True)
        self._floors |= {one.cell: floor for one, floor in zip(moved, floors)}
        return [new for old, new in zip(solutions, moved) if keep_all or new is not old]

    def _refined(self, entrants: list[Entrant]) -> Course[list[Entrant]]:
        """The second stage. All cells with the chosen k take part, so that nesting holds."""
        best = in_order(entrants, strictly=not self.problem.automatic)[0].solution.cell
        assert isinstance(best.model, Parsimonious)
        floor = self._floors.get(best, best.model).constants
        # A constant that the clusters called for would lose far more than a lower one saves.
        kept = [name for name, value in best.model.constants.items() if value > floor[name]]
        known = [one.solution for one in entrants if one.fit.k == best.k]
        finer = catalogue.refinements(best.model, self.data.p, kept)
        cells = list(dict.fromkeys([one.cell for one in known] + [Cell(best.k, m) for m in finer]))
        if len(cells) == len(known):
            return entrants
        self.stage = "refining the constants: "
        again = yield from self._solve(cells, self.plan._replace(n_starts=1, known=known))
        return [one for one in entrants if one.fit.k != best.k] + [*map(self._entrant, again)]

    def _solve(self, cells: Sequence[Cell], plan: Plan) -> Course[list[Solution]]:
        solutions = yield Request(self.data, cells, plan)
        found = [solution for solution in solutions if solution is not None]
        if len(found) < len(cells):
            k, model = cells[[solution is None for solution in solutions].index(True)]
            if not found:
                raise ValueError(collapse_message(model, k))
            warn(f"{len(cells) - len(found)} cells are left out; {collapse_message(model, k)}")
        return found

    def _is_decided_by_ties(self, found: Sequence[Solution]) -> bool:
        possible = self.problem.may_round and self.data.rounding is None
        return possible and leaders(self.data, found, 1)[0].is_decided_by_ties

    def _entrant(self, solution: Solution) -> Entrant:
        fit = assemble(self.data, self.problem.columns, self.problem.options, solution)
        return entrant(self.data, solution, fit, self.criterion)


def _is_loosest(model: CovarianceModel) -> bool:
    """Whether no other cell of the grid has this model's equalities and wider bounds."""
    return not isinstance(model, EigenRatio) or model.c >= DEFAULT_BOUND
