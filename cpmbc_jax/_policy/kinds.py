"""A quick search for the best fit of every k, with one kind of component and of columns.

A search holds the degrees of freedom and the powers fixed, so that all its models share them. They
are estimated on the fit that leads, and the best models of each k then go on under the new values.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from .._data.dataset import Dataset
from .._search.requests import Explore, Finish, Requests
from .._search.solutions import Solution
from . import tuned
from .estimation import estimated, moved, with_safe_df
from .steps import (
    Task,
    allowing_for_ties,
    finished,
    improved,
    n_counting,
    searched,
    solved,
    starts_per_cell,
    widen,
)
from .winner import ScoredFit

Leaders = Mapping[int, ScoredFit]


class Kind(NamedTuple):
    """What has been found for one kind. The task's accuracy is preliminary."""

    task: Task
    found: list[Solution]  # under the shared df and powers
    leaders: Leaders  # the best fit of each k so far, which may have values of its own

    def best(self, count: int) -> list[Solution]:
        """Of each k."""
        ks = sorted({one.cell.k for one in self.found})
        groups = ([one for one in self.found if one.cell.k == k] for k in ks)
        return [one for group in groups for one in self.task.best(group, count)]

    def carried(self, data: Dataset, count: int) -> list[Solution]:
        """The best models of each k that another kind may need, as starts for its data."""
        ks = sorted(self.leaders)
        ks = ks[: ks.index(lowest(self.leaders)) + tuned.MORE_K + 1]
        return [moved(one, data) for one in self.best(count) if one.cell.k in ks]

    def noting(self, solutions: Sequence[Solution] = ()) -> "Kind":
        """With any better leaders among these solutions, or else among the best that it has."""
        leaders = dict(self.leaders)
        for new in map(self.task.scored, solutions or self.best(2)):
            if new.discounted < leaders.setdefault(new.fit.k, new).discounted:
                leaders[new.fit.k] = new
        return self._replace(leaders=leaders)


def lowest(leaders: Leaders) -> int:
    return min(leaders, key=lambda k: leaders[k].discounted)


def survey_of(task: Task, data: Dataset) -> Explore:
    n_starts = starts_per_cell(task.options.n_starts, len(task.cells), 1, tuned.FEWEST_OF_A_KIND)
    return Explore(data=data, cells=task.cells, n_starts=n_starts, accuracy=task.accuracy)


def surveyed(task: Task, data: Dataset, known: Sequence[Solution] = ()) -> Requests[Kind]:
    """Every model gets a few random starts, and any `known` solution of its k."""
    by_k = {one.cell.k: one for one in known}
    cells = [cell for cell in task.cells if cell.k <= max(by_k, default=cell.k)]

    def survey(data: Dataset, known: list[Solution]) -> Requests[list[Solution]]:
        return searched(task, dataclasses.replace(survey_of(task, data), cells=cells, known=known))

    starts = [by_k[k].under(model) for k, model in cells if k in by_k]
    found = yield from allowing_for_ties(task, survey, data, starts)
    return (yield from _improved(Kind(task, found, {}), tuned.FOR_EVERY_K, turn=1))


def with_df(kind: Kind, df: float, estimates: bool) -> Requests[Kind]:
    """For t components, from the best models of this kind."""
    task, data = kind.task, kind.found[0].data
    known = kind.carried(data, tuned.N_CARRIED)
    data = dataclasses.replace(data, df=df, estimates_df=estimates)
    survey = survey_of(task, with_safe_df(data, known[-1].cell.k))
    survey = dataclasses.replace(survey, cells=[one.cell for one in known], known=known, turn=2)
    found = yield from solved(task, survey)
    found = yield from widen(task, found)
    return (yield from _improved(Kind(task, found, {}), tuned.FOR_EVERY_K, turn=3))


def with_estimates(kind: Kind, choose: Callable[[Leaders], int]) -> Requests[Kind]:
    """Move the shared values to those of the chosen k, and give the lowest k its own."""
    task = kind.task
    if task.is_out_of_time or not kind.found[0].data.n_estimated:
        return kind
    before = kind.leaders[choose(kind.leaders)].solution
    after = yield from estimated(before, task.accuracy, task.options.clock)
    kind = kind.noting([after])
    if after.objective - before.objective > tuned.SMALL_GAIN * after.data.total_weight:
        data = with_safe_df(after.data, max(kind.leaders))
        known = [moved(one, data) for one in kind.best(tuned.N_CARRIED)]
        found = yield from solved(task, Finish.of(known, accuracy=task.accuracy))
        kind = kind._replace(found=(yield from widen(task, found))).noting()
    return (yield from with_own_values(kind, min(kind.leaders)))


def with_own_values(kind: Kind, k: int) -> Requests[Kind]:
    """Estimate df and the powers on the leader of this k."""
    leader, task = kind.leaders[k].solution, kind.task
    return kind.noting([(yield from estimated(leader, task.accuracy, task.options.clock))])


def with_groups_of(kind: Kind, leader: Solution) -> Requests[Kind]:
    """Start every model with the leader's k from its groups, though it be of another kind."""
    task, k = kind.task, leader.cell.k
    if k not in kind.leaders or k == 1:
        return kind
    start = moved(leader, kind.leaders[k].solution.data)
    names = {one.cell.model.name: one.cell.model for one in kind.found if one.cell.k == k}
    known = [start.under(names.get(m.name, m)) for size, m in task.cells if size == k]
    best = task.best((yield from solved(task, Finish.of(known, accuracy=task.accuracy))), 2)
    return kind.noting((yield from widen(task, best)))


def with_finished(kind: Kind, k: int) -> Requests[Kind]:
    """Search more fully for the leader of this k, and hold it to the tolerance."""
    task, leader = kind.task, kind.leaders[k].solution
    near = [one for one in kind.best(tuned.N_CARRIED) if abs(one.cell.k - k) <= 1]
    known = [leader, *(moved(one, leader.data) for one in near if one.cell != leader.cell)]
    found = yield from solved(task, Finish.of(known, accuracy=task.accuracy))
    own = yield from _improved(Kind(task, found, {}), tuned.FOR_THE_CHOSEN, turn=4, k=k)
    best = yield from finished(task, own.leaders[k].solution, n_counting(task))
    return kind._replace(leaders={**kind.leaders, k: task.scored(best)})


def _improved(kind: Kind, effort: tuned.Round, turn: int, k: int | None = None) -> Requests[Kind]:
    best = [one for one in kind.best(effort.n_cells) if k in (None, one.cell.k)]
    lenders = kind.best(tuned.N_CARRIED)
    found = yield from improved(kind.task, kind.found, best, lenders, effort, turn)
    return kind._replace(found=(yield from widen(kind.task, found, best))).noting()


def shared_values(task: Task, data: Dataset) -> Requests[Dataset]:
    """For `select`: the data with the df and powers that suit the winner of a quick search."""
    kind = yield from surveyed(task, data)
    kind = yield from with_estimates(kind, lowest)
    kind = yield from with_own_values(kind, k := lowest(kind.leaders))
    return with_safe_df(kind.leaders[k].solution.data, task.cells[-1].k)
