"""New candidates for a population: random starts, and the children of its leaders."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._ecm.likelihood import Likelihood
from .._ecm.noise import FIRST_NOISE
from .._ecm.rows import Observed
from .._ecm.starts import draw_starts, mean_filled, n_drawn
from .._ecm.state import Statistics
from .._numerics.lanes import namespace, search_sorted
from .._numerics.moments import variances_of
from .._numerics.spectrum import rows_needed
from .._runtime.population import Population, padded, starting, take
from .moves import Targets, make_children, n_uniforms
from .schedule import LARGEST_BATCH
from .uniforms import uniforms

# Starts are drawn from so many rows, or ten times what the components need, to bound their memory.
SEEDING_ROWS = 3072
# From less than this, a child's noise would be slow to take up rows that it is left.
_LEAST_NOISE = 0.02


class Cells(NamedTuple):
    """What the search needs to know of each cell."""

    k: Any
    shared: Any  # its model has shared axes or classes
    n_children: Any  # in each generation, for as long as the cell gains
    neighbours: Any  # (cells, 3, most): the nearest cells with k, k - 1 and k + 1 components
    n_neighbours: Any  # (cells, 3)

    @classmethod
    def apart(cls, k: Array, shared: ArrayLike, n_children: ArrayLike) -> "Cells":
        """Inside JAX, and without neighbours. One component needs no children."""
        none = jnp.zeros((len(k), 3), jnp.int32)
        shared, counts = jnp.broadcast_to(shared, k.shape), (n_children * (k > 1)).astype(k.dtype)
        return cls(
            k, shared=shared, n_children=counts, neighbours=none[..., None], n_neighbours=none
        )


def _slots(counts: Any, like: Population) -> tuple[Any, Any, Any]:
    """The cell of each new candidate, its number within that cell, and whether it is wanted."""
    xp = namespace(like.objective)
    ends = xp.cumsum(counts)
    slots = xp.arange(ends[-1] if xp is np else like.size)
    cell = xp.minimum(search_sorted(ends, slots, side="right"), len(counts) - 1).astype("int32")
    return cell, slots - (ends - counts)[cell], slots < ends[-1]


def random_starts(
    observed: Observed, cells: Cells, counts: Any, like: Population, seed: Any, number: Any
) -> Population:
    """`counts` starts for each cell."""
    (cell, _, wanted), (_, width, p) = _slots(counts, like), like.statistics.means.shape
    if not len(cell):
        return like.take(cell)
    xp, count = namespace(cell), n_drawn(p, like.is_diagonal)
    rows = slice(max(SEEDING_ROWS, 10 * width * rows_needed(p, like.is_diagonal)))
    largest, trim = cells.k.max() if xp is np else width, observed.likelihood.seeding_trim
    numbers = uniforms(xp, seed, number, (len(cell), largest, count), observed.table.X.dtype)

    def draw(numbers: Any, used: Any) -> Statistics:
        return draw_starts(
            xp, *observed.table.take(rows)[:2], numbers, trim, used, like.is_diagonal
        )

    if xp is np or len(cell) <= LARGEST_BATCH:
        found = draw(numbers, cells.k[cell])
    else:  # a start needs memory for each row while it is drawn
        places = np.arange(len(cell) + -len(cell) % LARGEST_BATCH).reshape(-1, LARGEST_BATCH)
        found = lax.map(
            lambda some: draw(*some), take((numbers, cells.k[cell]), places % len(cell))
        )
        found = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[: len(cell)], found)
    return adjusted(starting(cell, padded(found, width)), observed.likelihood).keeping(wanted)


def children(
    observed: Observed,
    cells: Cells,
    counts: Any,
    ranked: Population,
    n_parents: Any,
    seed: Any,
    number: Any,
    turn: Any,
) -> Population:
    """`counts` children for each cell, of the first `n_parents` of its `ranked` leaders.

    A fifth of them have a parent in the neighbours of each kind. Each `turn` takes the next ones.
    """
    (cell, place, wanted), (_, width, p) = _slots(counts, ranked), ranked.statistics.means.shape
    if not (len(cell) and ranked.size):
        return ranked.take(cell[:0])
    xp, size = namespace(cell), len(cell)
    shape = size, 2 + n_uniforms(width, p, ranked.is_diagonal)
    numbers = uniforms(xp, seed, number, shape, ranked.objective.dtype)
    fifth = xp.maximum(counts[cell] // 5, 2)
    kind, place = xp.minimum(place // fifth, 3), place % fifth
    n_near = (kind < 3) * cells.n_neighbours[cell, kind % 3]
    near = cells.neighbours[cell, kind % 3, (place + turn * fifth) % xp.maximum(n_near, 1)]
    borrowed = (n_near > 0) & (ranked.span(near)[1] > 0)
    first, count = ranked.span(xp.where(borrowed, near, cell))
    rank = (numbers[:, 0] * xp.minimum(count, n_parents[cell])).astype("int32") * ~borrowed
    parents = xp.minimum(first + rank, ranked.size - 1)
    donors = parents[(numbers[:, 1] * counts.sum()).astype("int32")]
    # The leader of a neighbour with the same k is offered once as it is.
    unchanged = borrowed & (kind == 0) & (place < n_near)
    targets = Targets(cell, cells.k[cell], unchanged, cells.shared[cell])
    (rows, n_rows), chosen = plain_rows(observed), ranked.take(parents)
    young = make_children(chosen, ranked.take(donors), targets, rows, n_rows, numbers[:, 2:])
    young, baseline = adjusted(young, observed.likelihood, chosen), ranked.objective_at(cell, rank)
    young = young._replace(hits=0 * young.hits, baseline=xp.where(baseline > -xp.inf, baseline, 0))
    return young.keeping(wanted & (count > 0))


def plain_rows(observed: Observed) -> tuple[Any, Any]:
    """The rows without gaps, and how many have weight. Those come first."""
    xp, (X, weights, *_) = namespace(observed.table.X), observed.table
    return mean_filled(xp, X, weights)[xp.argsort(weights == 0, stable=True)], (weights != 0).sum()


def adjusted(
    young: Population, likelihood: Likelihood, parents: Population | None = None
) -> Population:
    """With their parents' share left to the noise, and their components in the fixed order."""
    if likelihood.noise is None and not likelihood.is_ordered:
        return young
    statistics, previous = young.statistics, young.components.spectrum
    xp, totals = namespace(statistics.counts), statistics.counts.sum(1, keepdims=True)
    share = 1 if likelihood.noise is None else 1 - FIRST_NOISE
    if likelihood.noise is not None and parents is not None:
        share = xp.minimum(parents.statistics.counts.sum(1, keepdims=True), 1 - _LEAST_NOISE)
    statistics = statistics._replace(counts=statistics.counts * share / xp.maximum(totals, 1e-30))
    if likelihood.is_ordered:
        order = (xp.arange(young.size)[:, None], _matched(statistics, likelihood))
        statistics, previous = take((statistics, previous), order)
    return starting(young.cell, statistics, previous)


def _matched(statistics: Any, likelihood: Likelihood) -> Any:
    """Each fixed mean takes the nearest component left, and then each fixed weight."""
    xp, (size, width) = namespace(statistics.counts), statistics.counts.shape
    k = len(likelihood.weights if likelihood.means is None else likelihood.means)
    counts, means, scatters = (part[:, :k] for part in statistics)
    costs, turns = xp.zeros((size, k, k), counts.dtype), xp.full(k, 2)
    if likelihood.weights is not None:
        given = ~xp.isnan(likelihood.weights)
        costs = xp.where(
            given[:, None], xp.abs(counts[:, None] - likelihood.weights[:, None]), costs
        )
        turns = xp.where(given, 1, turns)
    if likelihood.means is not None:
        given = ~xp.isnan(likelihood.means).any(1)
        variances = (counts[:, :, None] * variances_of(scatters, means)).sum(1)
        squares = (means[:, None] - likelihood.means[:, None]) ** 2
        far = (squares / xp.maximum(variances, 1e-12)[:, None, None]).sum(3)
        costs, turns = xp.where(given[:, None], far, costs), xp.where(given, 0, turns)
    places = xp.arange(width)
    order, taken = xp.broadcast_to(places, (size, width)), xp.zeros((size, k), bool)
    for place in xp.argsort(turns, stable=True):
        chosen = xp.where(taken, xp.inf, xp.nan_to_num(costs[:, place])).argmin(1)[:, None]
        order, taken = xp.where(places == place, chosen, order), taken | (places[:k] == chosen)
    return order
