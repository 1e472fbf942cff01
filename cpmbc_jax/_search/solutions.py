"""What a search hands over for each cell."""

import math
from typing import Any, NamedTuple

import jax

from .._data.dataset import Dataset
from .._data.density import to_user_units
from .._data.options import DEFAULT_TOL
from .._ecm.loop import Status
from .._models.base import CovarianceModel
from .._runtime.population import Cell, Population, take
from .schedule import SCREENING_TOL


class Optimum(NamedTuple):
    """A local optimum that the search found, and how many independent runs ended there."""

    log_likelihood: float
    n_finalists: int


class Solution(NamedTuple):
    """The best candidate of a cell.

    Its parameters are in the working units of its data. Its objective is in the user's, so that any
    two solutions for the same rows can be compared.
    """

    data: Dataset
    cell: Cell
    statistics: Any
    components: Any
    optima: tuple[Optimum, ...]
    converged: bool
    n_iter: int = 0
    n_collapsed: int = 0
    rough: bool = False  # it had only a coarse tolerance to meet
    n_starts: int = 0  # the random ones of the search that `optima` are from

    @property
    def objective(self) -> float:
        return self.optima[0].log_likelihood

    @property
    def bic(self) -> float:
        n = self.data.as_fitted(self.statistics).counts.sum() / self.components.weights.sum()
        return self.data.n_parameters(*self.cell) * math.log(n) - 2 * self.objective

    def under(self, model: CovarianceModel) -> "Solution":
        return self._replace(cell=Cell(self.cell.k, model))

    def reordered(self, order: Any) -> "Solution":
        statistics, components = take((self.statistics, self.components), order)
        return self._replace(statistics=statistics, components=components)


def solution_of(
    data: Dataset, cell: Cell, candidates: Population, best: Population, tol: float, n_rows: int
) -> Solution:
    """From a cell's candidates on the first rows, best first. `best` has that one's parameters."""
    parameters = (best.statistics, best.components)
    statistics, components = jax.tree.map(lambda a: a[: cell.k].copy(), parameters)
    values = candidates.objective + to_user_units(data, components, n_rows)
    optima = tuple(
        Optimum(float(values[i]), max(int(candidates.hits[i]), int(i == 0)))
        for i in range(candidates.size)
        if i == 0 or candidates.change[i] < max(SCREENING_TOL, tol)
    )
    return Solution(
        data=data,
        cell=cell,
        statistics=statistics,
        components=components,
        optima=optima,
        converged=bool(best.status == Status.CONVERGED or best.change < DEFAULT_TOL),
        n_iter=int(best.n_iter),
    )
