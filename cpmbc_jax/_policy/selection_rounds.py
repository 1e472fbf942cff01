"""The rounds of a selection: a survey of the grid, and then more effort for fewer cells."""

import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._models import catalogue
from .._models.base import CovarianceModel
from .._models.eigenratio import EigenRatio
from .._models.parsimonious import Parsimonious
from .._results.assembly import assemble
from .._runtime.devices import chosen_devices, is_accelerated
from .._runtime.population import Cell
from .._search.grid import nesting
from .._search.plan import Plan
from .._search.schedule import MAX_GENERATIONS
from .._search.solutions import Solution
from .._warnings import warn
from .advice import collapse_message
from .automatic_bounds import under, widened
from .hit_counts import count_hits
from .problem import DEFAULT_BOUND, Problem
from .refinement import could_win, from_tighter, on_axes
from .requests import Request, Requests
from .winner import ScoredFit, bic_of, in_order, leaders, scored_fit


class Round(NamedTuple):
    n_cells: int  # the best cells, whose leaders have children
    margin: float  # unless they are this far behind, in the criterion for each row
    effort: float  # for each, as a share of n_starts
    generations: int


_ROUNDS = (Round(24, 2, 0.04, 3), Round(8, 0.6, 0.15, 10))
# An accelerator allocates its slots itself, and pays for each search with several calls.
_WIDE_ROUNDS = (Round(12, 2, 1, MAX_GENERATIONS),)
_LEAST_MARGIN = 20
# The starts with which the winner counts its hits.
_MOST_COUNTING = 256
# A cell is out of reach if it is behind the best by this many times the latest gains.
_REACH = 4
# The best cells, whose leaders can be parents for their neighbours.
_N_LENDERS = 64
# Extra rounds follow while a cell within reach has lately gained this much in the criterion.
_EXTRA_ROUND, _MOST_EXTRA_ROUNDS, _WORTH_AN_EXTRA_ROUND = Round(6, 0.4, 0.25, 5), 4, 4


class SelectionRounds:
    def __init__(
        self,
        problem: Problem,
        data: Dataset,
        cells: Sequence[Cell],
        survey: Plan,
        criterion: str,
        widening: bool,
        explicit: Collection[CovarianceModel],
    ) -> None:
        """With `widening` the bounds follow the data, except those of the `explicit` models."""
        self.widening, self.explicit = widening, explicit
        self.problem, self.cells, self.survey, self.criterion = problem, cells, survey, criterion
        self.data, self.stage = data, ""  # the data get their rounding, once that counts
        self.plan = Plan(0, grid=cells, coarse=survey.coarse)
        self.floors: dict[Cell, CovarianceModel] = {}  # where each widened cell came from
        self._is_wide = is_accelerated(chosen_devices(problem.options.devices))
        self.quick = self.plan._replace(rough=survey.rough)

    def run(self, refine: bool) -> Requests[list[ScoredFit]]:
        """Every cell's fit, the winner first."""
        found = yield from self.allowing_for_ties(self._grid, [])
        self.stage = ""
        if self.survey.rough:
            plan = self.plan._replace(focus=[one.cell for one in self.best_of(found, 2)])
            found = yield from self.solve(found, plan._replace(cheap=self.problem.automatic))
        scored = [*map(self.scored_fit, found)]
        if refine and not self.problem.options.clock.ends_search():
            scored = yield from self._refined(scored)
        while (best := self._in_order(scored)[0].solution).rough:
            scored = yield from self._again(scored, best.cell, [], self.plan)
        return self._in_order(scored)

    def allowing_for_ties(
        self, search: Callable[[list[Solution]], Requests[list[Solution]]], known: list[Solution]
    ) -> Requests[list[Solution]]:
        """`search(known)`, and again with the values counted as rounded if ties decide it."""
        found = yield from search(known)
        if not self._is_decided_by_ties(found):
            return found
        # Where ties decided only a cluster or two, the rest of the work is not lost.
        known = [under(one, self.floors.get(one.cell, one.cell.model)) for one in found]
        self.data, self.floors = self.data.rounded(), {}
        return (yield from search(known))

    def surveyed(self, known: list[Solution]) -> Requests[list[Solution]]:
        self.stage = "" if self.data.rounding is None else "with the values rounded: "
        found = yield from self.solve(known, self.survey, self.cells)
        return found if self._is_decided_by_ties(found) else (yield from self.widened(found, found))

    @property
    def counting_plan(self) -> Plan:
        return Plan(
            min(math.ceil(self.problem.options.n_starts / 2), _MOST_COUNTING), grid=self.plan.grid
        )

    def with_hits(self, data: Dataset, scored: list[ScoredFit]) -> Requests[list[ScoredFit]]:
        """The winner began from other fits. It gets starts of its own, to count those that hit."""
        problem, (first, *others), self.stage = self.problem, scored, "the best model: "
        best = yield from count_hits(data, first.solution, self.counting_plan, problem.automatic)
        assembled = functools.partial(self.scored_fit, data=data)
        if best.objective == first.solution.objective:
            return [assembled(best)._replace(held_up=first.held_up), *others]
        if assembled(best).discounted > first.discounted:
            return scored
        # No looser model may be left behind it.
        looser = nesting([best.cell, *(one.solution.cell for one in others)], data.p)[1:, 0]
        for i in np.flatnonzero(looser):
            if not others[i].estimate and others[i].solution.objective < best.objective:
                moved = under(best, others[i].solution.cell.model)
                others[i] = assembled(moved._replace(rough=True, n_starts=0))
        return [assembled(best), *sorted(others, key=lambda one: one.value)]

    def may_widen(self, solution: Solution) -> bool:
        return self.widening and solution.cell.model not in self.explicit

    def _grid(self, known: list[Solution]) -> Requests[list[Solution]]:
        options, wide = self.problem.options, self._is_wide
        found = yield from self.surveyed(known)
        rounds, gain = _WIDE_ROUNDS if wide else _ROUNDS, 0.0
        for turn, one in enumerate([*rounds, *[_EXTRA_ROUND] * _MOST_EXTRA_ROUNDS * (not wide)], 1):
            if options.search != "race" or options.clock.ends_search():
                break
            if self._is_decided_by_ties(found) or (
                turn > len(rounds) and gain < _WORTH_AN_EXTRA_ROUND
            ):
                break
            margin = one.margin * self.data.ordered_weights.sum()
            margin = max(min(margin, _REACH * gain) if turn > 1 else margin, _LEAST_MARGIN)
            ahead = [s for s in self.best_of(found, one.n_cells, margin) if s.cell.k > 1]
            if not ahead:
                break
            focus, self.stage = [s.cell for s in ahead], f"the best {len(ahead)} models: "
            lenders = found if wide else sorted(found, key=self._bic)[:_N_LENDERS]
            found = yield from self.improved(found, focus, one, turn, lenders)
            gain = gain / 4 + self._promising_gain(ahead, found)
            found = yield from self.widened(found, [s for s in found if s.cell in focus])
        return found

    def widened(self, found: list[Solution], some: list[Solution]) -> Requests[list[Solution]]:
        """`found`, with `some` carried to the bounds that they call for. The grid's cells stay."""
        if not (
            some := [one for one in some if self.may_widen(one) and _is_loosest(one.cell.model)]
        ):
            return found
        self.stage = "widening the bounds: "
        floors = [self.floors.get(one.cell, one.cell.model) for one in some]
        plan = self.quick._replace(coarse=False)
        moved = yield from widened(self.data, some, floors, plan, any_gain=True)
        gone = {old.cell for old, new in zip(some, moved) if new is not old} - set(self.cells)
        self.floors |= {one.cell: floor for one, floor in zip(moved, floors)}
        return _best_of_each([one for one in found if one.cell not in gone] + moved)

    def _refined(self, scored: list[ScoredFit]) -> Requests[list[ScoredFit]]:
        """The 2022 paper's second stage."""
        best = self._in_order(scored)[0].solution.cell
        assert isinstance(best.model, Parsimonious)
        floor = self.floors.get(best, best.model).constants
        # A constant that the clusters called for would lose far more than a lower one saves.
        kept = [name for name, value in best.model.constants.items() if value > floor[name]]
        finer = {Cell(best.k, m): 0 for m in catalogue.refinements(best.model, self.data.p, kept)}
        if finer.keys() <= {one.solution.cell for one in scored}:
            return scored
        self.stage = "refining the constants: "
        self.floors |= dict.fromkeys(finer, self.floors.get(best, best.model))
        plan, cells = self.plan._replace(seeding=True), [*finer]
        if self.widening and self.problem.options.search == "race" and not self._is_wide:
            # Lowering one constant at a time shows which of the other cells could still win.
            cells = on_axes([*finer], best)
            corner = [one.solution for one in scored if one.solution.cell == best]
            scored = self._merged(scored, (yield from self.solve(corner, plan, [best, *cells])))
            if starts := from_tighter(self.data, cells, scored):
                scored = self._merged(scored, (yield from self.solve(starts, self.plan)))
            cells = could_win(self.data, [*finer], scored)
        return (yield from self._again(scored, best, cells, plan))

    def _merged(self, scored: list[ScoredFit], solutions: list[Solution]) -> list[ScoredFit]:
        """With those of the solutions that are new or better."""
        found = {one.solution.cell: one for one in scored}
        for new in solutions:
            old = found[new.cell].solution if new.cell in found else None
            if old is None or new.objective > old.objective:
                found[new.cell] = self.scored_fit(new)
        return [*found.values()]

    def improved(
        self,
        found: list[Solution],
        focus: list[Cell],
        one: Round,
        turn: int,
        lenders: list[Solution],
    ) -> Requests[list[Solution]]:
        """`found`, after the leaders of the cells in `focus` have had children."""
        effort = max(round(one.effort * self.problem.options.n_starts), 1)
        plan = self.quick._replace(effort=effort, generations=one.generations, turn=turn)
        known = _best_of_each([s for s in found if s.cell in focus] + lenders)
        improved = yield from self.solve(known, plan._replace(focus=focus))
        return _best_of_each([*found, *improved])

    def _again(
        self, scored: list[ScoredFit], best: Cell, more: list[Cell], plan: Plan
    ) -> Requests[list[ScoredFit]]:
        """All cells with the k of the `best` take part, so that nesting holds."""
        known = [one.solution for one in scored if one.fit.k == best.k]
        cells = list(dict.fromkeys([one.cell for one in known] + more))
        again = yield from self.solve(known, plan._replace(focus=[best]), cells)
        fine = {one.cell for one in known if not one.rough}
        again = [one._replace(rough=one.rough and one.cell not in fine) for one in again]
        return [one for one in scored if one.fit.k != best.k] + [*map(self.scored_fit, again)]

    def solve(
        self, known: list[Solution], plan: Plan, cells: Sequence[Cell] = ()
    ) -> Requests[list[Solution]]:
        cells = cells or [one.cell for one in known]
        solutions = yield Request(self.data, cells, plan._replace(known=known))
        found = [solution for solution in solutions if solution is not None]
        if len(found) < len(cells):
            k, model = cells[[solution is None for solution in solutions].index(True)]
            if not found:
                raise ValueError(collapse_message(model, k))
            warn(
                f"{len(cells) - len(found)} models are left out of the table, since "
                f"{collapse_message(model, k)}"
            )
        return found

    def best_of(self, found: list[Solution], count: int, margin: float = 1e300) -> list[Solution]:
        best = leaders(self.data, found, count, self.criterion, self.problem.automatic)
        return [clusters.solution for value, clusters in best if not value > best[0][0] + margin]

    def _promising_gain(self, before: list[Solution], found: list[Solution]) -> float:
        """The most that one of the cells has gained, of those that it brought within reach."""
        best, now = self._bic(self.best_of(found, 1)[0]), {one.cell: one for one in found}
        changes = ((self._bic(one), self._bic(now[one.cell])) for one in before)
        return max((a - b for a, b in changes if b - best <= _REACH * (a - b)), default=0.0)

    def _bic(self, solution: Solution) -> float:
        return bic_of(self.data, solution)

    def _is_decided_by_ties(self, found: Sequence[Solution]) -> bool:
        possible = self.problem.may_round and self.data.rounding is None
        return possible and leaders(self.data, found, 1)[0][1].is_decided_by_ties

    def _in_order(self, scored: list[ScoredFit]) -> list[ScoredFit]:
        return in_order(scored, strictly=not self.problem.automatic)

    def scored_fit(self, solution: Solution, data: Dataset | None = None) -> ScoredFit:
        data = data or self.data
        fit = assemble(data, self.problem.columns, self.problem.options, solution)
        return scored_fit(data, solution, fit, self.criterion)


def _best_of_each(solutions: list[Solution]) -> list[Solution]:
    best: dict[Cell, Solution] = {}
    for one in solutions:
        if one.cell not in best or one.objective >= best[one.cell].objective:
            best[one.cell] = one
    return list(best.values())


def _is_loosest(model: CovarianceModel) -> bool:
    """Whether no other cell of the grid has this model's equalities and wider bounds."""
    return not isinstance(model, EigenRatio) or model.c >= DEFAULT_BOUND
