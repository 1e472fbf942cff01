"""The searches of `cluster`: Gaussian and t components, on raw and on transformed columns."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any

from .._data.preparation import FIRST_DF
from .._runtime.runner import sample_size
from .._search.requests import Requests, during
from . import kinds
from .kinds import Kind, Leaders
from .large_tables import on_all_rows
from .number_of_groups import CLOSE, Candidate, chosen_k
from .one_group import is_one_group
from .rare_groups import with_rare_group
from .steps import Task
from .winner import ScoredFit


def clustered(tasks: Iterable[Task], dfs: Sequence[Any]) -> Requests[list[ScoredFit]]:
    """The chosen fit, and the best other one of each kind and k. Each task has its transform."""
    found = yield from _each_kind(tasks, dfs)
    found, k = yield from during("the chosen model", _chosen(found))
    task, _, leaders = found[_holder(found, k)]
    others = [one for kind in found for one in kind.leaders.values() if one is not leaders[k]]
    if len(leaders[k].solution.data) == len(task.data):
        return [leaders[k], *others]
    return (yield from _on_all_rows(task, _leaders(found), k))


def _on_all_rows(task: Task, sampled: Leaders, k: int) -> Requests[list[ScoredFit]]:
    """A sample can mislead about rare rows, so that a smaller or a larger k does far better."""
    while True:
        others = [one for size, one in sampled.items() if size != k]
        fits = yield from on_all_rows(task, [sampled[k].solution], others)
        first, *rest = (one._replace(on_sample=sampled[one.fit.k].discounted) for one in fits)
        rest = [one for one in rest if one.fit.k != k]
        better = [one for one in rest if one.fit.k < k and one.value < first.value - CLOSE]
        if not better or task.is_out_of_time:
            break
        k = min(better, key=lambda one: one.value).fit.k
    data, share = first.solution.data, sampled[k].fit.n_samples / first.fit.n_samples
    while not (data.likelihood.seeding_trim or task.is_out_of_time):
        may_grow = any(cell.k == first.fit.k + 1 for cell in task.cells)
        if not may_grow or (start := with_rare_group(first.solution)) is None:
            break
        new, *_ = yield from on_all_rows(task, [start], [])
        if (gain := first.discounted - new.discounted) < CLOSE:
            break
        rest = [first, *(one for one in rest if one.fit.k != new.fit.k)]
        first = new._replace(on_sample=first.judged - share * gain)
    return [first, *rest]


def _each_kind(tasks: Iterable[Task], dfs: Sequence[Any]) -> Requests[list[Kind]]:
    """Each kind begins from the groups of the one before it."""
    found: list[Kind] = []
    gaussian: Kind | None = None
    for task in tasks:
        data, n_seen = task.data, sample_size(task.data, task.cells[-1].k)
        data = data.part(slice(n_seen)) if len(data) > n_seen else data
        if gaussian is not None:
            data = dataclasses.replace(data, rounding=gaussian.found[0].data.rounding)
        known = gaussian.carried(data, 1) if gaussian else []
        columns = "transformed columns" if data.units.powers else "raw columns"
        begun = _estimated(kinds.surveyed(task, data, known))
        gaussian = yield from during(f"Gaussian components, {columns}", begun)
        for df in dfs:
            if df in (None, math.inf):
                found.append(gaussian)
            elif not (found and task.is_out_of_time):
                heavy = kinds.with_df(gaussian, FIRST_DF if df == "auto" else df, df == "auto")
                found.append((yield from during(f"t components, {columns}", _estimated(heavy))))
        if task.is_out_of_time:
            break  # before the next task reads all the rows
    return found


def _estimated(search: Requests[Kind]) -> Requests[Kind]:
    return (yield from kinds.with_estimates((yield from search), _choice))


def _chosen(found: list[Kind]) -> Requests[tuple[list[Kind], int]]:
    """The chosen k and the one below it get a closer look, and then the choice is made again."""
    found = list(found)
    seen: set[int] = set()
    while True:
        leaders = _leaders(found)
        k = _choice(leaders)
        if 1 in leaders and is_one_group(leaders[k].fit, leaders[k].solution.data):
            k = 1
        unseen = {*[other for other in leaders if other <= k][-2:]} - seen
        if unseen and not found[0].task.is_out_of_time:
            seen.add(k := max(unseen))
            # One kind may have found groups that the others missed.
            for i, kind in enumerate(found):
                found[i] = yield from kinds.with_groups_of(kind, _leaders(found)[k].solution)
            i = _holder(found, k)
            found[i] = yield from kinds.with_own_values(found[i], k)
        elif leaders[k].solution.rough and not found[0].task.keeps_sample_fit:
            i = _holder(found, k)
            found[i] = yield from kinds.with_finished(found[i], k)
        else:
            return found, k


def _choice(leaders: Leaders) -> int:
    sizes = {k: one.fit.weights * one.fit.n_samples for k, one in leaders.items()}
    candidates = {k: Candidate(one.discounted, sizes[k]) for k, one in leaders.items()}
    return chosen_k(candidates, leaders[min(leaders)].solution.data.is_projected)


def _holder(found: Sequence[Kind], k: int) -> int:
    """The place of the kind that is best with k components."""
    having = (i for i, kind in enumerate(found) if k in kind.leaders)
    return min(having, key=lambda i: found[i].leaders[k].discounted)


def _leaders(found: Sequence[Kind]) -> Leaders:
    ks = sorted({k for kind in found for k in kind.leaders})
    return {k: found[_holder(found, k)].leaders[k] for k in ks}
