"""A quick search for the best fit of every k, with the degrees of freedom and powers estimated.

A search holds those fixed, so that all its models share them. They are estimated on the fit that
leads, and the best models of each k then go on under the new values.
"""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

from .._data.dataset import Dataset
from .._search.plan import Plan
from .._search.solutions import Solution
from .automatic_bounds import under
from .estimation import estimated, moved, with_safe_df
from .hit_counts import count_hits
from .profile_likelihood import Objective
from .requests import Requests
from .selection_rounds import Round, SelectionRounds
from .winner import ScoredFit

# The models of each k that go on under other degrees of freedom or powers.
_N_CARRIED = 3
# Other kinds try this many more values of k than the one that is best so far.
_MORE_K = 3
_FOR_EVERY_K, _FOR_THE_CHOSEN = Round(1, 0, 0.04, 2), Round(3, 0, 0.15, 6)
# Below this gain in log-likelihood for each row, new values are not worth another search.
_SMALL_GAIN, _MOST_ESTIMATES = 0.02, 2


class Leader(NamedTuple):
    """The best fit of one k, with the data as it has them."""

    data: Dataset
    scored: ScoredFit

    @property
    def value(self) -> float:
        return self.scored.discounted


# From the leader of each k, to the k on which the shared parameters are estimated.
Choice = Callable[[Mapping[int, Leader]], int]


class Outline(SelectionRounds):
    """For one kind of component, on raw or on transformed columns."""

    found: list[Solution]
    leaders: dict[int, Leader]

    @classmethod
    def like(cls, rounds: SelectionRounds, survey: Plan) -> Self:
        """For the data and the models of a selection."""
        rest = (rounds.criterion, rounds.widening, rounds.explicit)
        return cls(rounds.problem, rounds.data, rounds.cells, survey, *rest)

    @property
    def objective(self) -> Objective:
        return Objective(self.problem.options.likelihood, clock=self.problem.options.clock)

    def begin(self, known: Sequence[Solution] = ()) -> Requests[None]:
        """Every model gets a few random starts, and any `known` solution of its k."""
        self.leaders, by_k = {}, {one.cell.k: one for one in known}
        self.cells = [cell for cell in self.cells if cell.k <= max(by_k, default=cell.k)]
        starts = [under(by_k[k], model) for k, model in self.cells if k in by_k]
        self.found = yield from self.allowing_for_ties(self.surveyed, starts)
        yield from self._improve(self._best(_FOR_EVERY_K.n_cells), _FOR_EVERY_K, 1)

    def starts_for(self, data: Dataset) -> list[Solution]:
        return [moved(one, self.data, data, self.objective) for one in self._worth_carrying(1)]

    def with_df(self, df: float, estimates: bool) -> Requests[Self]:
        """The outline for t components, of the best models of this one."""
        data = dataclasses.replace(self.data, df=float(df), estimates_df=estimates)
        known = self._worth_carrying(_N_CARRIED)
        other = self._for(with_safe_df(data, known[-1].cell.k))
        found = yield from other.solve(known, self.survey._replace(turn=2))
        other.found = yield from other.widened(found, found)
        yield from other._improve(other._best(_FOR_EVERY_K.n_cells), _FOR_EVERY_K, 3)
        return other

    def estimate(self, choose: Choice) -> Requests[None]:
        """Move the shared parameters to those of the chosen k, and give the lowest k its own."""
        if not self.data.n_estimated:
            return
        for _ in range(_MOST_ESTIMATES):
            if self.problem.options.clock.ends_search():
                return
            data, gain = yield from self.own_values(choose(self.leaders))
            if gain < _SMALL_GAIN * data.ordered_weights.sum():
                break
            data = with_safe_df(data, max(self.leaders))
            known = [moved(one, self.data, data, self.objective) for one in self._best(_N_CARRIED)]
            self.data = data
            found = yield from self.solve(known, self.quick)
            self.found = yield from self.widened(found, found)
            self._note(self.data, self._best(2))
        yield from self.own_values(min(self.leaders))

    def try_groups(self, leader: Leader) -> Requests[None]:
        """Start every model with the leader's k from its groups, though it be of another kind."""
        if (k := leader.scored.fit.k) not in self.leaders or k == 1:
            return
        own = self._for(self.leaders[k].data)
        start = moved(leader.scored.solution, leader.data, own.data, self.objective)
        names = {one.cell.model.name: one.cell.model for one in self.found if one.cell.k == k}
        models = [names.get(model.name, model) for size, model in self.cells if size == k]
        own.found = yield from own.solve([under(start, model) for model in models], self.quick)
        self._note(own.data, (yield from own.widened(best := own._best(2), best)))

    def _for(self, data: Dataset) -> Self:
        other = copy.copy(self)
        other.data, other.leaders, other.floors = data, {}, dict(self.floors)
        return other

    def finish(self, k: int) -> Requests[None]:
        """Search more fully for the leader of this k, and hold it to the tolerance."""
        data, scored = self.leaders[k]
        near = [one for one in self._best(_N_CARRIED) if abs(one.cell.k - k) <= 1]
        near = [
            moved(one, self.data, data, self.objective)
            for one in near
            if one.cell != scored.solution.cell
        ]
        own = self._for(data)
        own.found = yield from own.solve([scored.solution, *near], self.quick)
        focus = [one for one in own._best(_FOR_THE_CHOSEN.n_cells) if one.cell.k == k > 1]
        yield from own._improve(focus, _FOR_THE_CHOSEN, 4)
        self.leaders[k] = yield from own.finished(own.leaders[k].scored.solution)

    def finished(self, solution: Solution, counting: bool = True) -> Requests[Leader]:
        """To the tolerance, with shared parameters of its own, and with its hits counted."""
        plan = self.plan._replace(coarse=False)
        (solution,) = yield from self.solve([solution], plan)
        for _ in range(2):
            self.data, solution, *_ = yield from estimated(
                self.data, solution, self.objective, plan
            )
            if not counting or self.problem.options.clock.ends_search():
                break
            before = solution
            solution = yield from count_hits(
                self.data, before, self.counting_plan, self.problem.automatic
            )
            if solution.objective == before.objective:
                break
        return Leader(self.data, self.scored_fit(solution._replace(rough=False)))

    def own_values(self, k: int) -> Requests[tuple[Dataset, float]]:
        """Estimate the shared parameters on the leader of this k, and say what that gained."""
        data, scored = self.leaders[k]
        data, solution, _, gain = yield from estimated(
            data, scored.solution, self.objective, self.quick
        )
        self._note(data, [solution])
        return data, gain

    def _improve(self, some: list[Solution], effort: Round, turn: int) -> Requests[None]:
        focus = [one.cell for one in some if one.cell.k > 1]
        options = self.problem.options
        if focus and options.search == "race" and not options.clock.ends_search():
            found = yield from self.improved(
                self.found, focus, effort, turn, self._best(_N_CARRIED)
            )
            self.found = yield from self.widened(found, [one for one in found if one.cell in focus])
        self._note(self.data, self._best(2))

    def _worth_carrying(self, count: int) -> list[Solution]:
        """Heavy tails and transformations do not add to the components that a table needs."""
        largest = sorted(self.leaders).index(lowest(self.leaders)) + _MORE_K
        return [
            one for one in self._best(count) if one.cell.k in sorted(self.leaders)[: largest + 1]
        ]

    def _best(self, count: int) -> list[Solution]:
        """Of each k."""
        ks = sorted({one.cell.k for one in self.found})
        groups = ([one for one in self.found if one.cell.k == k] for k in ks)
        return [one for group in groups for one in self.best_of(group, count)]

    def _note(self, data: Dataset, solutions: Sequence[Solution]) -> None:
        for solution in solutions:
            new, old = (
                Leader(data, self.scored_fit(solution, data)),
                self.leaders.get(solution.cell.k),
            )
            if old is None or new.value < old.value:
                self.leaders[solution.cell.k] = new


def lowest(leaders: Mapping[int, Leader]) -> int:
    return min(leaders, key=lambda k: leaders[k].value)
