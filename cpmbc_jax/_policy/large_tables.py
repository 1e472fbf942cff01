"""From a selection on a sample to one on a large table, which only the contenders read in full."""

import math
from typing import Any

import numpy as np

from .._results.fit import assemble, deferred
from .._results.selection import Estimate
from .._search.finishing import projected
from .._search.requests import Accuracy, Finish, Requests, during
from .._search.solutions import Solution
from . import tuned
from .automatic_bounds import tightest, widened
from .steps import Task, best_of_each, finished
from .winner import ScoredFit, in_order


def contenders(task: Task, sampled: list[ScoredFit]) -> list[Solution]:
    """The best on the sample and those that more rows may favour, one for each name and k."""
    loosest: dict[tuple[int, Any], ScoredFit] = {}
    for one in sorted(sampled, key=lambda one: -one.solution.objective):
        model = one.fit.model
        loosest.setdefault((one.fit.k, model if model in task.explicit else model.name), one)
    sound = [one for one in loosest.values() if math.isfinite(one.discounted)] or sampled[:1]
    values = np.array([one.discounted for one in sound])
    counts = np.array([one.fit.n_parameters for one in sound])
    later = projected(values, counts, sampled[0].solution.data.total_weight, task.data.total_weight)
    chosen = [sound[i] for i in np.argsort([values, later])[:, : tuned.N_CONTENDERS].flat]
    return best_of_each([one.solution for one in chosen])


def on_all_rows(
    task: Task, known: list[Solution], sampled: list[ScoredFit]
) -> Requests[list[ScoredFit]]:
    """The fits of the `known` solutions, winner first, and estimates for the others."""
    best = yield from during("on all the rows", _refitted(task, known))
    read = {one.solution.cell for one in best}
    others = [one for one in sampled if one.solution.cell not in read]
    return best + (_estimated(task, best[0], others) if others else [])


def _refitted(task: Task, known: list[Solution]) -> Requests[list[ScoredFit]]:
    data = known[0].data.on_rows_of(task.data)
    known = [one._replace(data=data) for one in known]
    if task.keeps_sample_fit:
        return [task.scored(known[0]._replace(converged=False))]
    accuracy = Accuracy.CONTENDERS if len(known) > 1 else Accuracy.FULL
    found = [one for one in (yield Finish.of(known, accuracy=accuracy)) if one is not None]
    found = found or [known[0]._replace(converged=False)]
    fine = [one for one in found if not one.rough and task.may_widen(one.cell.model)]
    found += yield from widened(fine, task.floor, Accuracy.FULL, any_gain=True)
    ours = [one for one in found if not one.rough and one.cell.model not in task.explicit]
    found += [one.under(tightest(one)) for one in ours]
    first, *others = in_order([*map(task.scored, best_of_each(found))], task.automatic)
    best = yield from finished(task, first.solution, 0)
    return [first if best is first.solution else task.scored(best), *others]


def _estimated(task: Task, best: ScoredFit, others: list[ScoredFit]) -> list[ScoredFit]:
    """Each fit's distance from the best, on rows that it has not seen, stands for all the rows."""
    n, n_seen, found = best.fit.n_samples, len(others[0].solution.data), []
    end = min(2 * n_seen, len(task.data))  # a short table makes up their number with seen ones
    unseen = task.data.part(slice(end - n_seen, end))

    def on_unseen(solution: Solution) -> tuple[np.ndarray, Estimate]:
        fit = assemble(solution._replace(data=solution.data.on_rows_of(unseen)), task.options)
        return np.array(Estimate.of(fit)[:2]) / fit.n_samples, Estimate.of(fit)

    base = np.array(Estimate.of(best.fit)[:2]) - n * on_unseen(best.solution)[0]
    for one in others:
        solution = one.solution._replace(data=one.solution.data.on_rows_of(task.data), rough=True)
        fit, (values, seen) = deferred(solution, task.options, n), on_unseen(solution)
        plain, classified = (base + n * values).tolist()
        estimate = seen._replace(log_likelihood=plain, classification_log_likelihood=classified)
        # No guess may stand before the winner. `cluster` passes over larger k, but never smaller.
        if task.data.among_kinds:
            reads = fit.k < best.fit.k and not task.is_out_of_time
        else:
            reads = estimate.criterion(fit, task.criterion) < best.value
        estimate = Estimate.of(fit) if reads else estimate
        value = estimate.criterion(fit, task.criterion)
        one = one._replace(value=value, discounted=value + one.discounted - one.value)
        found.append(one._replace(fit=fit, solution=solution, estimate=estimate))
    return found
