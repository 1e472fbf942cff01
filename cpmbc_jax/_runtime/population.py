"""Candidate solutions, one to a row, in NumPy arrays on the host or JAX arrays on a device.

NumPy removes the candidates that are culled. JAX, whose shapes are fixed, marks them as dropped.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._ecm.loop import Status
from .._ecm.state import Components, Statistics
from .._models.base import CovarianceModel
from .._numerics.lanes import namespace, search_sorted
from .._numerics.spectrum import Spectrum

Tree = TypeVar("Tree")

DROPPED = max(Status) + 1  # the status of a candidate that has been culled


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
    hits: Any  # how many independent runs this one stands for; none for a child or a copy
    baseline: Any  # of a child, the objective that it has to beat

    @property
    def size(self) -> int:
        return len(self.cell)

    @property
    def is_diagonal(self) -> bool:
        return self.components.spectrum.is_diagonal

    @property
    def sound(self) -> Any:
        """Which candidates have neither collapsed nor been dropped."""
        return (self.status != Status.COLLAPSED.value) & (self.status != DROPPED)

    @property
    def moving(self) -> Any:
        return self.status == Status.MAX_ITER.value

    @property
    def waiting(self) -> Any:
        """Which candidates have not run yet."""
        return self.moving & (self.objective == -np.inf)

    @property
    def stalled(self) -> Any:
        """Which need a higher precision. They are ranked apart from the rest of their cell."""
        return self.status == Status.STALLED.value

    @property
    def best_converged(self) -> Any:
        """Marks one in each cell of a ranked population. Those ahead of it may yet collapse."""
        converged = self.status == Status.CONVERGED.value
        before = converged.cumsum() - converged
        return converged & (before == before[self.span(self.cell)[0].clip(max=self.size - 1)])

    @property
    def scores(self) -> "Population":
        return self._replace(statistics=None, components=None)

    def take(self, which: Any) -> "Population":
        return take(self, which)

    def arranged(self, arrange: Callable[["Population"], "Population"]) -> "Population":
        """`arrange(self)`, which may only reorder and drop. The parameters then move just once."""
        places = namespace(self.objective).arange(self.size, dtype="int32")
        found = arrange(self._replace(statistics=places, components=None))
        statistics, components = take((self.statistics, self.components), found.statistics)
        return found._replace(statistics=statistics, components=components)

    def restarted(self) -> "Population":
        """Those that have converged move again."""
        converged = self.status == Status.CONVERGED.value
        return self._replace(status=self.status + converged * np.int32(Status.MAX_ITER))

    def offered_to(self, cell: Any) -> "Population":
        """The same parameters as starts for other cells."""
        copies = Population(cell, self.statistics, self.components, **_not_run(self.objective))
        return copies._replace(hits=0 * self.hits)

    def ranked(self) -> tuple["Population", Any]:
        """The sound candidates by cell, best first, and the place of each within its cell."""
        order, places = self._order()
        return self.take(order), places

    def best(self, count: Any, by: Any = None) -> "Population":
        """The best `count` of each cell; it may be an array, with an entry for each candidate."""
        order, places = (self if by is None else self._replace(objective=by))._order()
        return self._keep(order, places < (count[order] if np.ndim(count) else count))

    def distinct(self, tolerance: Any) -> "Population":
        """Merge the candidates of a cell whose objectives agree, adding up their hits."""
        (order, places), xp = self._order(), namespace(self.objective)
        values, sound = self.objective[order], self.sound[order]
        heads = (places == 0) | (xp.roll(values, 1) - values > tolerance)
        groups, hits = xp.cumsum(heads), xp.where(sound, self.hits[order], 0)
        running = xp.cumsum(hits)
        hits += running[search_sorted(groups, groups, side="right") - 1] - running
        return self._keep(order, heads, hits)

    def keeping(self, mask: Any) -> "Population":
        if namespace(self.objective) is not np:
            return self.marking(~mask)
        return self if mask.all() else self.take(mask)

    def marking(self, losers: Any) -> "Population":
        """The same arrays, with the `losers` marked as dropped."""
        xp = namespace(self.objective)
        objective = xp.where(losers, -xp.inf, self.objective)
        return self._replace(objective=objective, status=xp.where(losers, DROPPED, self.status))

    def joined(self, *others: "Population") -> "Population":
        """With the candidates of the others. Inside JAX they must fit into this one's size."""
        if namespace(self.objective) is np:
            parts = [part for part in (self, *others) if part.size] or [self]
            return join(parts) if len(parts) > 1 else parts[0]
        everyone = join([self, *others])
        return everyone.take(jnp.argsort(~everyone.sound)[: self.size])

    def sizes(self, which: Any, n_cells: int) -> Any:
        """How many of `which` each cell has, or the sum of those whole numbers."""
        if namespace(self.objective) is np:
            return np.bincount(self.cell, which, n_cells).astype(np.int32)
        return jnp.zeros(n_cells, jnp.int32).at[self.cell].add(which.astype(jnp.int32))

    def span(self, cells: Any) -> tuple[Any, Any]:
        """Where each of `cells` begins in a ranked population, and how many candidates it has."""
        groups = self._groups
        first = search_sorted(groups, 2 * cells + 1)
        return first, search_sorted(groups, 2 * cells + 2) - first

    def objective_at(self, cells: Any, place: Any) -> Any:
        """In a ranked population: at that place in each of `cells`, or -inf beyond its last."""
        (first, size), xp = self.span(cells), namespace(self.objective)
        values = xp.pad(self.objective, (0, 1), constant_values=-xp.inf)
        return values[xp.where(place < size, first + place, -1)]

    def records(self, n_cells: int) -> np.ndarray:
        """The best objective of each cell, or -inf."""
        found = np.full(n_cells, -np.inf)
        np.maximum.at(found, self.cell, self.objective)
        return found

    @property
    def _groups(self) -> Any:
        groups = 2 * self.cell + ~self.stalled
        return namespace(self.objective).where(self.sound, groups, np.iinfo(np.int32).max)

    def _order(self) -> tuple[Any, Any]:
        xp, groups = namespace(self.objective), self._groups
        order = xp.lexsort((-self.objective, groups))
        if xp is np:
            order = order[self.sound[order]]
        return order, xp.arange(len(order)) - search_sorted(groups[order], groups[order])

    def _keep(self, order: Any, kept: Any, hits: Any = None) -> "Population":
        hits = self.hits[order] if hits is None else hits
        if namespace(order) is np:
            return self.take(order[kept])._replace(hits=hits[kept])
        return self.take(order)._replace(hits=hits).marking(~kept)


def cold_axes(statistics: Any) -> Spectrum:
    """Unit spheres, for candidates that have no previous covariances."""
    (_, means, scatters), xp = statistics, namespace(statistics.means)
    if scatters.ndim == means.ndim:
        return Spectrum(xp.ones_like(means), None)
    identity = xp.eye(means.shape[-1], dtype=means.dtype)
    return Spectrum(xp.ones_like(means), xp.broadcast_to(identity, scatters.shape))


def starting(cell: Any, statistics: Any, previous: Any = None) -> Population:
    """Candidates that have not run. Without `previous` covariances, their axes start cold."""
    counts, means, _ = statistics
    components = Components(counts, means, cold_axes(statistics) if previous is None else previous)
    return Population(cell, statistics, components, **_not_run(counts[:, 0]))


def no_candidates(
    xp: Any, size: int, k: int, p: int, dtype: Any = float, diagonal: bool = False
) -> Population:
    statistics = Statistics(*(xp.zeros((size, k, p, p)[:n], dtype) for n in (2, 3, 4 - diagonal)))
    return starting(xp.zeros(size, np.int32), statistics).marking(xp.ones(size, bool))


def _not_run(like: Any) -> dict[str, Any]:
    xp, size = namespace(like), len(like)
    return {
        "objective": xp.full(size, -np.inf, like.dtype),
        "change": xp.full(size, np.inf, like.dtype),
        "status": xp.full(size, Status.MAX_ITER.value, np.int32),
        "n_iter": xp.zeros(size, np.int32),
        "hits": xp.ones(size, np.int32),
        "baseline": xp.zeros(size, like.dtype),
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

    def pad(a: Any) -> Any:
        return namespace(a).pad(a, [(0, 0), (0, width - a.shape[1])] + [(0, 0)] * (a.ndim - 2))

    return jax.tree.map(lambda a: a if a.shape[1] == width else pad(a), parameters)
