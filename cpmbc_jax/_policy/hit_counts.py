"""Counting the fresh starts that reach a solution which began from other fits."""

from .._data.dataset import Dataset
from .._search.plan import Plan
from .._search.schedule import SAME_FINISHED
from .._search.solutions import Optimum, Solution
from .cluster_diagnostics import ClusterDiagnostics
from .requests import Request, Requests


def count_hits(
    data: Dataset, solution: Solution, plan: Plan, automatic: bool
) -> Requests[Solution]:
    """The solution with the optima of those starts, or a better one that they find.

    Under `automatic` bounds, one that few rows or ties hold up is no better.
    """
    if solution.n_starts or not data.has_optima(solution.cell.k):
        return solution
    (found,) = yield Request(data, [solution.cell], plan._replace(turn=99))
    if found is None:
        return solution
    same = SAME_FINISHED * data.ordered_weights.sum()
    if found.objective > solution.objective + same:
        clusters = ClusterDiagnostics(data, found)
        if not (automatic and (clusters.sparse | clusters.tied).any()):
            return found
    gaps = [(solution.objective - one.log_likelihood, one) for one in found.optima]
    best = Optimum(
        solution.objective, sum(one.n_finalists for gap, one in gaps if abs(gap) <= same)
    )
    others = (one for gap, one in gaps if gap > same)
    return solution._replace(optima=(best, *others), n_starts=found.n_starts)
