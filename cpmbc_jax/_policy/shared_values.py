"""Estimated degrees of freedom and powers in `select`, whose searches hold them fixed."""

import math

from .._data.dataset import Dataset
from .._search.plan import Plan
from .estimation import with_safe_df
from .outline import Leader, Outline, lowest
from .requests import Requests
from .selection_rounds import SelectionRounds
from .winner import ScoredFit, in_order

_N_STARTS = 6
# So many of the best fits, each with another k or model, get values of their own.
_N_RIVALS = 4


def shared_values(rounds: SelectionRounds) -> Requests[Dataset]:
    """The data with the values that suit the winner of a quick search."""
    n_starts = min(rounds.problem.options.n_starts, max(_N_STARTS, 256 // len(rounds.cells)))
    outline = Outline.like(rounds, Plan(n_starts, grid=rounds.cells, coarse=True, rough=True))
    yield from outline.begin()
    yield from outline.estimate(lowest)
    yield from outline.own_values(k := lowest(outline.leaders))
    return with_safe_df(outline.leaders[k].data, rounds.cells[-1].k)


def with_own_values(
    rounds: SelectionRounds, data: Dataset, scored: list[ScoredFit]
) -> Requests[tuple[Dataset, list[ScoredFit]]]:
    """The winner's data, and all the fits. Those that only have the shared values are rough."""
    rivals: dict[tuple[int, str], ScoredFit] = {}
    for one in [scored[0], *sorted(scored[1:], key=lambda one: one.discounted)]:
        if not rivals or (len(rivals) < _N_RIVALS and math.isfinite(one.discounted)):
            rivals.setdefault((one.fit.k, one.fit.model.name), one)
    leaders: list[Leader] = []
    for one in rivals.values():
        outline = Outline.like(rounds, rounds.survey)
        outline.data = data
        leaders.append((yield from outline.finished(one.solution, counting=not leaders)))
    first, *others = in_order([one.scored for one in leaders], not rounds.problem.automatic)
    others += [
        one._replace(solution=one.solution._replace(rough=True))
        for one in scored
        if not any(one is rival for rival in rivals.values())
    ]
    data = next(one.data for one in leaders if one.scored.fit is first.fit)
    return data, [first, *sorted(others, key=lambda one: one.value)]
