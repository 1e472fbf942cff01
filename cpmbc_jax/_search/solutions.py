"""What a search hands over for each cell."""

from typing import Any, NamedTuple

import jax

from .._data.options import DEFAULT_TOL
from .._ecm.loop import Status
from .._runtime.population import Cell, Population, take
from .schedule import SCREENING_TOL


class Optimum(NamedTuple):
    """A local optimum that the search found, and how many finalists ended there."""

    log_likelihood: float
    n_finalists: int


class Solution(NamedTuple):
    """The best candidate of a cell, in working units."""

    cell: Cell
    statistics: Any
    components: Any
    converged: bool
    n_iter: int
    optima: tuple[Optimum, ...]
    n_collapsed: int
    rough: bool = False  # it had only a coarse tolerance to meet
    n_starts: int = 0  # the random ones of the search that `optima` are from

    @property
    def objective(self) -> float:
        return self.optima[0].log_likelihood

    def reordered(self, order: Any) -> "Solution":
        statistics, components = take((self.statistics, self.components), order)
        return self._replace(statistics=statistics, components=components)


def solution_of(
    cell: Cell, candidates: Population, holder: Population, place: int, tol: float, n_collapsed: int
) -> Solution | None:
    """From a cell's finished candidates, best first, whose parameters `holder` has at `place`."""
    if not candidates.size:
        return None
    converged = (candidates.status == Status.CONVERGED) | (candidates.change < DEFAULT_TOL)
    optima = tuple(
        Optimum(float(candidates.objective[i]), int(candidates.hits[i]))
        for i in range(candidates.size)
        if i == 0 or candidates.change[i] < max(SCREENING_TOL, tol)
    )
    parameters = (holder.statistics, holder.components)
    statistics, components = jax.tree.map(lambda a: a[place, : cell.k].copy(), parameters)
    n_iter = int(candidates.n_iter[0])
    return Solution(
        cell, statistics, components, bool(converged[0]), n_iter, optima, int(n_collapsed)
    )
