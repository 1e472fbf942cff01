"""Candidate solutions, one to a row, in NumPy arrays on the host or JAX arrays on a device.

NumPy removes the candidates that are culled. JAX, whose shapes are fixed, marks them as dropped.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._ecm.loop import Status
from .._ecm.state import Components
from .._models.base import CovarianceModel
from .._numerics.spectrum import Spectrum

Tree = TypeVar("Tree")

DROPPED = max(Status) + 1  # the status of a candidate that has lost its race


class Cell(NamedTuple):
    """One problem of a search."""

    k: int
    model: CovarianceModel


class Population(NamedTuple):
    """Components are padded to one number, with count zero, after those in use."""

    cell: Any  # an index into the cells of the search
    statistics: Any  # the `Statistics` for the next M-step
    components: Any  # the `Components` that the objective belongs to
    objective: Any
    change: Any  # of the objective in the last iteration, per unit of weight
    status: Any
    n_iter: Any
    hits: Any  # how many finalists this one stands for

    @property
    def size(self) -> int:
        return len(self.cell)

    @property
    def sound(self) -> Any:
        """Which candidates have neither collapsed nor been dropped."""
        return (self.status != Status.COLLAPSED.value) & (self.status != DROPPED)

    def take(self, which: Any) -> "Population":
        return take(self, which)

    def put(self, which: np.ndarray, other: "Population") -> None:
        jax.tree.map(lambda a, b: a.__setitem__(which, b), self, other)

    def offered_to(self, cell: Any) -> "Population":
        """The same parameters as starts for other cells."""
        return Population(cell, self.statistics, self.components, **_not_run(self.objective))

    def ranked(self) -> tuple["Population", Any]:
        """The sound candidates by cell, best first, and the place of each within its cell."""
        order, places = self._order()
        return self.take(order), places

    def best(self, count: Any) -> "Population":
        """The best `count` of each cell."""
        order, places = self._order()
        return self._keep(order, places < count)

    def distinct(self, tolerance: Any) -> "Population":
        """Merge the candidates of a cell whose objectives agree, adding up their hits."""
        (order, places), xp = self._order(), namespace(self.objective)
        values, sound = self.objective[order], self.sound[order]
        heads = (places == 0) | (xp.roll(values, 1) - values > tolerance)
        groups, hits = xp.cumsum(heads), xp.where(sound, self.hits[order], 0)
        running = xp.cumsum(hits)
        hits += running[xp.searchsorted(groups, groups, side="right") - 1] - running
        return self._keep(order, heads, hits)

    def dropping(self, losers: Any) -> "Population":
        """The same arrays, with the `losers` marked."""
        xp, losers = namespace(self.objective), losers & self.sound
        return self._replace(
            objective=xp.where(losers, -xp.inf, self.objective),
            status=xp.where(losers, DROPPED, self.status),
        )

    def records(self, n_cells: int) -> np.ndarray:
        """The best objective of each cell, or -inf."""
        found = np.full(n_cells, -np.inf)
        np.maximum.at(found, self.cell, self.objective)
        return found

    def _order(self) -> tuple[Any, Any]:
        xp = namespace(self.objective)
        cells = xp.where(self.sound, self.cell, np.iinfo(np.int32).max)
        order = xp.lexsort((-self.objective, cells))
        if xp is np:
            order = order[self.sound[order]]
        return order, xp.arange(len(order)) - xp.searchsorted(cells[order], cells[order])

    def _keep(self, order: Any, kept: Any, hits: Any = None) -> "Population":
        hits = self.hits[order] if hits is None else hits
        if namespace(order) is np:
            return self.take(order[kept])._replace(hits=hits[kept])
        return self.take(order)._replace(hits=hits).dropping(~kept)


def namespace(array: Any) -> Any:
    """`jax.numpy` or `numpy`, whichever the array belongs to."""
    return jnp if isinstance(array, jax.Array) else np


def cold_axes(means: Any) -> Spectrum:
    """Unit spheres, for candidates that have no previous covariances."""
    xp, p = namespace(means), means.shape[-1]
    return Spectrum(
        xp.ones_like(means), xp.broadcast_to(xp.eye(p, dtype=means.dtype), (*means.shape, p))
    )


def starting(cell: Any, statistics: Any, previous: Any = None) -> Population:
    """Candidates that have not run. Without `previous` covariances, their axes start cold."""
    counts, means, _ = statistics
    components = Components(counts, means, cold_axes(means) if previous is None else previous)
    return Population(cell, statistics, components, **_not_run(counts[:, 0]))


def _not_run(like: Any) -> dict[str, Any]:
    xp, size = namespace(like), len(like)
    return {
        "objective": xp.full(size, -np.inf, like.dtype),
        "change": xp.full(size, np.inf, like.dtype),
        "status": xp.full(size, Status.MAX_ITER.value, np.int32),
        "n_iter": xp.zeros(size, np.int32),
        "hits": xp.ones(size, np.int32),
    }


def pick(mask: Any, new: Tree, old: Tree) -> Tree:
    """The candidates of `new` where `mask` holds, and those of `old` elsewhere."""

    def one(a: Any, b: Any) -> Any:
        return namespace(mask).where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return jax.tree.map(one, new, old)


def take(batch: Tree, which: Any) -> Tree:
    """Index the first axis of every array."""
    return jax.tree.map(lambda a: a[which], batch)


def join(populations: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *parts: namespace(parts[0]).concatenate(parts), *populations)


def padded(parameters: Any, width: int) -> Any:
    """A batch of parameters with empty components added, up to `width`."""

    def pad(a: np.ndarray) -> np.ndarray:
        return np.pad(a, [(0, 0), (0, width - a.shape[1])] + [(0, 0)] * (a.ndim - 2))

    return jax.tree.map(pad, parameters)
