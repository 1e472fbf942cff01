"""New starts made from good ones: one component is freed, and put to use elsewhere.

EM cannot move a component across a valley of the likelihood, and these moves do. A component is
freed by merging a pair or by dropping one. It is reused to split another, to cover the
neighbourhood of a row, or as a copy of a component from another solution.
"""

from collections.abc import Callable

import jax
import numpy as np

from .._runtime.population import Population, starting


def _draw(rng: np.random.Generator, scores: np.ndarray) -> np.ndarray:
    """An index along the last axis, with chances in proportion to exp(scores)."""
    return np.argmax(scores + rng.gumbel(size=scores.shape), -1)


def _log(x: np.ndarray) -> np.ndarray:
    return np.log(x, out=np.full(x.shape, -np.inf), where=x > 0)


def mutate(
    rng: np.random.Generator,
    parents: Population,
    donors: Population,
    cell: np.ndarray,
    k: np.ndarray,
    rows: np.ndarray,
) -> Population:
    """A child of each parent with `k` components; the parent may have one more or any fewer."""
    children = jax.tree.map(np.array, parents.offered_to(cell))
    used = (children.statistics.counts > 0).sum(1)
    _apply(children, (used >= k) & (used > 1), lambda some: _free(rng, some))
    # The components in use come first, so the next place is the one to fill.
    order = np.argsort(children.statistics.counts <= 0, 1, stable=True)
    parameters = jax.tree.map(
        lambda a: a[np.arange(len(k))[:, None], order],
        (children.statistics, children.components.spectrum),
    )
    children = starting(cell, *parameters)
    wanting = (children.statistics.counts > 0).sum(1) < k
    way = rng.choice(3, len(k), p=(0.5, 0.3, 0.2))
    _apply(children, wanting & (way == 0), lambda some: _split(rng, some))
    _apply(children, wanting & (way == 1), lambda some: _respawn(rng, some, rows))
    _apply(
        children,
        wanting & (way == 2),
        lambda some: _graft(rng, some, donors.take(wanting & (way == 2))),
    )
    return children


def _apply(population: Population, mask: np.ndarray, move: Callable[[Population], None]) -> None:
    some = population.take(mask)
    if some.size:
        move(some)
        # `components` shares its weights and means with `statistics`, which alone are current.
        population.put(mask, starting(some.cell, some.statistics, some.components.spectrum))


def _free(rng: np.random.Generator, population: Population) -> None:
    counts, means, scatters = population.statistics
    values, rotations = population.components.spectrum
    each = np.arange(population.size)
    gone = _draw(rng, np.where(counts > 0, -_log(counts + (counts <= 0)) / 2, -np.inf))
    # Its partner is likely to be a component under which its mean is not far out.
    offsets = np.einsum("mkab,mka->mkb", rotations, means[each, gone, None] - means)
    far = (offsets**2 / np.where(values > 0, values, 1)).sum(-1)
    scores = np.where(counts > 0, -2 * np.log1p(far), -np.inf)
    scores[each, gone] = -np.inf
    kept = _draw(rng, scores)
    merged = counts[each, gone] * (rng.random(len(each)) < 0.6)
    share = (merged / (merged + counts[each, kept]))[:, None]
    gap = means[each, gone] - means[each, kept]
    between = (1 - share)[..., None] * gap[:, None] * gap[:, :, None]
    scatters[each, kept] += share[..., None] * (
        scatters[each, gone] - scatters[each, kept] + between
    )
    means[each, kept] += share * gap
    counts[each, kept] += merged
    counts[each, gone] = 0


def _twin(population: Population, original: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Copy a component into the first free place, and return the index of that place."""
    each = np.arange(population.size)
    place = (population.statistics.counts > 0).sum(1)
    for array in (*population.statistics, *population.components.spectrum):
        array[each, place] = array[each, original]
    return each, place


def _split(rng: np.random.Generator, population: Population) -> None:
    counts, means, scatters = population.statistics
    whole = _draw(rng, _log(counts))
    each, place = _twin(population, whole)
    values, rotations = (a[each, whole] for a in population.components.spectrum)
    # The cut leans towards the long axes to a random degree.
    lean = rng.choice([0, 0.5, 2], (len(each), 1))
    normal = rng.normal(size=values.shape) * (values / values.max(1, keepdims=True)) ** lean
    normal = np.einsum("mab,mb->ma", rotations, normal / np.sqrt(values))
    shift = np.einsum("mab,mb->ma", scatters[each, whole], normal)
    shift *= 0.8 / np.sqrt(np.maximum((shift * normal).sum(1, keepdims=True), 1e-12))
    for index, sign in ((whole, 1), (place, -1)):
        counts[each, index] /= 2
        means[each, index] += sign * shift
        scatters[each, index] -= shift[:, None] * shift[:, :, None]


def _respawn(rng: np.random.Generator, population: Population, rows: np.ndarray) -> None:
    """Start a small component at a row, preferring rows that the others fit badly."""
    counts, means, scatters = population.statistics
    values, rotations = population.components.spectrum
    picks = rows[rng.integers(len(rows), size=(population.size, 32))]
    offsets = (picks[:, None] - means[:, :, None]) @ rotations
    far = (offsets**2 / np.where(values > 0, values, 1)[:, :, None]).sum(-1)
    far = np.where(counts[..., None] > 0, far, np.inf)
    pick = _draw(rng, rng.choice([0, 4], (population.size, 1)) * np.log1p(far.min(1)))
    each, place = _twin(population, far.argmin(1)[np.arange(population.size), pick])
    means[each, place] = picks[each, pick]
    scatters[each, place] *= rng.choice([0.25, 0.5, 1], (len(each), 1, 1))
    counts[each, place] /= 8


def _graft(rng: np.random.Generator, population: Population, donors: Population) -> None:
    counts, means, scatters = population.statistics
    theirs = donors.statistics
    # The donor's component is likely to be one that has no counterpart here.
    apart = np.linalg.norm(theirs.means[:, :, None] - means[:, None], axis=-1)
    novelty = np.where(counts[:, None] > 0, apart, np.inf).min(-1) + 1e-12
    chosen = _draw(rng, np.where(theirs.counts > 0, 2 * np.log(novelty), -np.inf))
    each, place = _twin(population, counts.argmax(1))
    for mine, other in zip((counts, means, scatters), theirs):
        mine[each, place] = other[each, chosen]


def regroup(rng: np.random.Generator, parents: Population, k: np.ndarray) -> Population:
    """The same statistics in a new order with cold axes, to find other shared axes and classes."""
    width = parents.statistics.counts.shape[1]
    keys = np.where(np.arange(width) < k[:, None], rng.random((parents.size, width)), 2)
    order = np.arange(parents.size)[:, None], np.argsort(keys, 1)
    return starting(parents.cell, jax.tree.map(lambda a: a[order], parents.statistics))
