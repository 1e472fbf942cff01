"""Candidate solutions on the host: NumPy arrays with one candidate per row."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._ecm.loop import Status
from .._ecm.state import Components
from .._models.base import CovarianceModel
from .._numerics.spectrum import Spectrum

Batch = TypeVar("Batch")


class Cell(NamedTuple):
    """One problem of a search."""

    k: int
    model: CovarianceModel


class Population(NamedTuple):
    """Components are padded to one number, with count zero, after those in use."""

    cell: np.ndarray  # an index into the cells of the search
    statistics: Any  # the `Statistics` for the next M-step
    components: Any  # the `Components` that the objective belongs to
    objective: np.ndarray
    change: np.ndarray  # of the objective in the last iteration, per unit of weight
    status: np.ndarray
    n_iter: np.ndarray
    hits: np.ndarray  # how many finalists this one stands for

    @property
    def size(self) -> int:
        return len(self.cell)

    def take(self, which: Any) -> "Population":
        return take(self, which)

    def put(self, which: np.ndarray, other: "Population") -> None:
        jax.tree.map(lambda a, b: a.__setitem__(which, b), self, other)

    def offered_to(self, cell: np.ndarray) -> "Population":
        """The same parameters as starts for other cells."""
        return starting(cell, self.statistics, self.components.spectrum)

    def ranked(self) -> tuple["Population", np.ndarray]:
        """The sound candidates by cell, best first, and the place of each within its cell."""
        order, places = self._order()
        return self.take(order), places

    def best(self, count: int) -> "Population":
        """The best `count` of each cell."""
        order, places = self._order()
        return self.take(order[places < count])

    def distinct(self, tolerance: float) -> "Population":
        """Merge the candidates of a cell whose objectives agree, adding up their hits."""
        order, places = self._order()
        if not len(order):
            return self.take(order)
        gaps = -np.diff(self.objective[order], prepend=np.inf)
        heads = np.flatnonzero((places == 0) | (gaps > tolerance))
        return self.take(order[heads])._replace(hits=np.add.reduceat(self.hits[order], heads))

    def records(self, n_cells: int) -> np.ndarray:
        """The best objective of each cell, or -inf."""
        found = np.full(n_cells, -np.inf)
        np.maximum.at(found, self.cell, self.objective)
        return found

    def _order(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.lexsort((-self.objective, self.cell))
        order = order[self.status[order] != Status.COLLAPSED]
        cells = self.cell[order]
        return order, np.arange(len(order)) - np.searchsorted(cells, cells)


def starting(cell: np.ndarray, statistics: Any, previous: Any = None) -> Population:
    """Candidates that have not run. Without `previous` covariances, their axes start cold."""
    counts, means, scatters = statistics
    if previous is None:
        identity = np.broadcast_to(np.eye(means.shape[-1]), scatters.shape)
        previous = Spectrum(np.ones_like(means), identity)  # type: ignore[arg-type]
    size = len(cell)
    return Population(
        cell,
        statistics,
        Components(counts, means, previous),
        objective=np.full(size, -np.inf),
        change=np.full(size, np.inf),
        status=np.full(size, Status.MAX_ITER, np.int32),
        n_iter=np.zeros(size, np.int32),
        hits=np.ones(size, np.int32),
    )


def take(batch: Batch, which: Any) -> Batch:
    """Index the first axis of every array."""
    return jax.tree.map(lambda a: a[which], batch)


def join(populations: Sequence[Population]) -> Population:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *populations)


def padded(parameters: Any, width: int) -> Any:
    """A batch of parameters with empty components added, up to `width`."""

    def pad(a: np.ndarray) -> np.ndarray:
        return np.pad(a, [(0, 0), (0, width - a.shape[1])] + [(0, 0)] * (a.ndim - 2))

    return jax.tree.map(pad, parameters)
