"""New starts made from good ones: some components give way to new ones, and all are perturbed.

EM cannot move a component across a valley of the likelihood, and these moves do. A new component
is half of one that is split, a small one at a row, or a copy from a second solution, the donor. As
many old ones are merged into their neighbours. The perturbation lets rows change sides that a
component holds only because it was fitted to them.

Each move is a pure function of uniform numbers, on NumPy or JAX arrays with one child to a row.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._ecm.state import Statistics
from .._numerics.lanes import divisor, namespace
from .._numerics.moments import outer, over_entries
from .._numerics.spectrum import Spectrum, n_entries
from .._runtime.population import Population, cold_axes, pick, starting, take

# These numbers are from factorial trials on ten hard problems; `docs/method.md` has the findings.
# The shares of the children that are only perturbed and, of the others, that copy and that add at a
# row. The rest split.
_ONLY_PERTURBED, _COPYING, _AT_A_ROW = 0.15, 0.6, 0.15
# The children that are not informed choose almost blindly, which on real tables gains as often.
_INFORMED, _SHARPNESS = 0.3, 4
# The shares of its components that a child may copy, or split if it is informed.
_MOST_COPIED, _MOST_SPLIT = 0.4, 0.12
# The size of a perturbation in standard errors, and the share of that which follows a move.
_ALONE, _AFTER_A_MOVE = 2.7, 0.37
# The shares of the children whose covariances lean to the pooled one, and whose axes start cold.
_POOLING, _REGROUPED = 0.4, 0.25
# Below this Kullback-Leibler divergence, a component of the donor is one that the parent has too.
_ALIKE = 0.05
_N_CHOICES, _N_ROWS_TRIED = 8, 16


class Targets(NamedTuple):
    """What each child is to be."""

    cell: Any
    k: Any  # its parent may have one more component, or any fewer
    unchanged: Any  # a copy of its parent, on offer to another cell
    shared: Any  # its model has shared axes or classes


class _Parts(NamedTuple):
    """The components of each child, or one of them."""

    counts: Any
    means: Any
    scatters: Any
    values: Any
    rotations: Any

    @classmethod
    def of(cls, population: Population) -> "_Parts":
        return cls(*population.statistics, *population.components.spectrum)

    @property
    def spectrum(self) -> Spectrum:
        return Spectrum(self.values, self.rotations)


class _Uniforms(NamedTuple):
    """Each is uniform on (0, 1). The first have one entry for each child."""

    moving: Any
    way: Any
    count: Any
    informed: Any
    size: Any
    regrouped: Any
    lean: Any
    pooling: Any
    rows: Any
    adding: Any  # these have one for each component
    removing: Any
    partners: Any
    order: Any
    cuts: Any  # (k, p)
    errors: Any  # (k, p, p + 1), or (k, p, 2) for diagonal covariances

    @classmethod
    def of(cls, uniforms: Any, width: int, p: int) -> "_Uniforms":
        """Those of each component stand together, so that empty components change no other's."""
        end = _N_CHOICES + _N_ROWS_TRIED
        first, rows = uniforms[:, :_N_CHOICES], uniforms[:, _N_CHOICES:end]
        each = uniforms[:, end:].reshape(len(uniforms), width, -1)
        errors = each[..., 4 + p :].reshape(len(uniforms), width, p, -1)
        return cls._make(
            [*first.T, rows, *each.transpose(2, 0, 1)[:4], each[..., 4 : 4 + p], errors]
        )


def n_uniforms(width: int, p: int, diagonal: bool = False) -> int:
    """How many uniform numbers a child needs."""
    return _N_CHOICES + _N_ROWS_TRIED + width * (4 + 2 * p + n_entries(p, diagonal))


def make_children(
    parents: Population, donors: Population, targets: Targets, rows: Any, n_rows: Any, uniforms: Any
) -> Population:
    """A child of each parent. Of `rows`, only the first `n_rows` are data."""
    xp, (_, width, p) = namespace(uniforms), parents.statistics.means.shape
    parts, random = _Parts.of(parents), _Uniforms.of(uniforms, width, p)
    lacking = xp.where(targets.unchanged, 0, targets.k - (parts.counts > 0).sum(1))
    free = ~targets.unchanged & (lacking == 0)
    moving = free & (random.moving > _ONLY_PERTURBED)
    tried = rows[xp.minimum((random.rows * n_rows).astype("int32"), n_rows - 1)]
    both = _moved(parts, _Parts.of(donors), tried, lacking, moving, random)

    # Shared axes and classes have optima of their own, which a new order and cold axes can find.
    regrouped = targets.shared & ~targets.unchanged & (random.regrouped < _REGROUPED)
    keys = xp.where(both.counts > 0, regrouped[:, None] * xp.tile(random.order, 2), 2)
    parts = _at(both, xp.argsort(keys, 1, stable=True)[:, :width])
    size = 4 ** (random.size - 0.5) * _ALONE
    perturbed = _perturbed(parts, n_rows, xp.where(moving, _AFTER_A_MOVE * size, size), random)
    statistics = pick(free & ~regrouped, perturbed, Statistics(*parts[:3]))
    previous = pick(regrouped, cold_axes(statistics), parts.spectrum)
    return starting(targets.cell, statistics, previous)


def _moved(
    parts: _Parts, donors: _Parts, rows: Any, lacking: Any, moving: Any, random: _Uniforms
) -> _Parts:
    """The old components and then as many places for new ones. Those not in use have count zero."""
    xp, used, sizes = namespace(lacking), parts.counts > 0, _log(parts.counts)
    entropies, to_own, to_donor = _divergences(parts, donors)
    new = (donors.counts > 0) & (to_donor.min(1) > _ALIKE)
    copying = (random.way < _COPYING) & (new.sum(1) >= xp.maximum(lacking, 1))
    splitting = ~copying & ((random.way < 1 - _AT_A_ROW) | (lacking > 1))
    # An informed child splits wide components and merges close ones, and can risk several of each.
    informed = random.informed < _INFORMED
    sharpness = _SHARPNESS * informed.astype(sizes.dtype)[:, None]
    n_used = used.sum(1).astype(sizes.dtype)
    most = xp.where(copying, _MOST_COPIED * n_used, _MOST_SPLIT * n_used * (splitting & informed))
    count = xp.minimum((xp.maximum(most, 1) + 1) ** random.count, n_used // 2).astype("int32")

    # The donor gives its new components that are nearest to one of the parent's which it lacks.
    lacked = (sizes + _log(to_donor.min(2))) / 2 + _gumbel(random.adding)
    apart = _at(to_donor, xp.where(used, lacked, -xp.inf).argmax(1))
    wide = sizes + sharpness * (sizes + entropies) + _gumbel(random.adding)
    keys, allowed = pick(splitting, wide, -apart), pick(copying, new, used)
    added = _first(keys, allowed, xp.where(moving, count, lacking))
    split, copied = added & splitting[:, None], added & copying[:, None]

    # Light components give way, above all those whose rows another can take.
    to_nearest, to_copy = to_own.min(2), xp.where(copied[:, None], to_donor, xp.inf).min(2)
    costs = pick(
        copying,
        sizes + _SHARPNESS * _log(xp.minimum(2 * to_nearest, to_copy)),
        sizes / 2 + sharpness * (sizes + _log(to_nearest)),
    )
    removed = _first(_gumbel(random.removing) - costs, used & ~split, added.sum(1) - lacking)
    apart = 2 * _log(to_own) - _gumbel(random.partners)[:, None]
    partners = xp.where((used & ~removed)[:, None], apart, xp.inf).argmin(2)
    merged = _merged(parts, removed & (to_nearest < to_copy), partners)

    kept, halves = _split(merged._replace(counts=merged.counts * ~removed), split, random)
    others = pick(copying, donors, pick(splitting, halves, _at_a_row(parts, rows, informed)))
    return _beside(kept, others._replace(counts=others.counts * added))


def _beside(first: _Parts, second: _Parts) -> _Parts:
    return jax.tree.map(lambda a, b: namespace(a).concatenate([a, b], 1), first, second)


def _log(x: Any) -> Any:
    """Finite for zero and infinity too."""
    xp = namespace(x)
    return xp.log(xp.clip(x, 1e-30, 1e30))


def _gumbel(uniform: Any) -> Any:
    """With this added to log-chances, the largest are a draw without replacement."""
    return -_log(-_log(uniform))


def _first(keys: Any, allowed: Any, count: Any) -> Any:
    """Marks the `count` allowed components with the largest keys, of equals the first."""
    xp, places = namespace(keys), np.arange(keys.shape[1])
    own, other = xp.nan_to_num(keys)[:, :, None], xp.nan_to_num(keys)[:, None]
    ahead = (other > own) | (other == own) & (places < places[:, None])
    return allowed & ((ahead & allowed[:, None]).sum(2) < count[:, None])


def _at(parts: Any, index: Any) -> Any:
    """One component of each child, or several."""
    each = namespace(index).arange(len(index))
    return take(parts, (each if index.ndim == 1 else each[:, None], index))


def _times(matrices: Any, vectors: Any) -> Any:
    """The product for each component, with a matrix or with the diagonal of one."""
    diagonal = matrices.ndim == vectors.ndim
    return matrices * vectors if diagonal else (matrices * vectors[:, :, None]).sum(3)


def _divergences(parts: _Parts, donors: _Parts) -> tuple[Any, Any, Any]:
    """The cross-entropy of each component's rows under itself, and two tables of its increase.

    The first is under each other component, and the second under each of the donor's. An empty
    component is infinitely far from all.
    """
    xp, (size, width, _) = namespace(parts.means), parts.means.shape
    both = _beside(parts, donors)
    values = divisor(both.values)
    precisions = 1 / values
    if both.rotations is not None:
        precisions = (both.rotations / values[:, :, None]) @ xp.swapaxes(both.rotations, 2, 3)
    slopes = _times(precisions, both.means)
    moments = (parts.scatters + outer(parts.means, parts.scatters)).reshape(size, width, -1)
    twice = moments @ xp.swapaxes(precisions.reshape(size, 2 * width, -1), 1, 2)
    twice -= 2 * parts.means @ xp.swapaxes(slopes, 1, 2)
    twice += (slopes * both.means + _log(values)).sum(2)[:, None]
    entropies = xp.diagonal(twice, 0, 1, 2) / 2
    compared = (parts.counts[:, :, None] > 0) & (both.counts[:, None] > 0)
    compared &= ~np.eye(width, 2 * width, dtype=bool)
    found = xp.where(compared, xp.maximum(twice / 2 - entropies[..., None], 1e-4), xp.inf)
    return entropies, found[..., :width], found[..., width:]


def _merged(parts: _Parts, giving: Any, partners: Any) -> _Parts:
    """The partner of each component that is `giving` also has that one's rows."""
    xp, (size, width, _) = namespace(partners), parts.means.shape
    given = (partners[:, None] == xp.arange(width)[:, None]) * (giving * parts.counts)[:, None]
    counts = parts.counts + given.sum(2)
    shares, partner = given / divisor(counts)[..., None], _at(parts, partners)
    gaps = parts.means - partner.means
    shift, extra = shares @ gaps, parts.scatters - partner.scatters + outer(gaps, parts.scatters)
    extra = (shares @ extra.reshape(size, width, -1)).reshape(extra.shape) - outer(shift, extra)
    return parts._replace(counts=counts, means=parts.means + shift, scatters=parts.scatters + extra)


def _split(parts: _Parts, which: Any, random: _Uniforms) -> tuple[_Parts, _Parts]:
    """The components with one half of each that is split, and the other halves."""
    xp, values = namespace(which), divisor(parts.values)
    # The cut leans towards the long axes to a random degree.
    lean = 2 * random.lean[:, None, None] ** 2
    normal = (random.cuts - 0.5) * (values / values.max(2, keepdims=True)) ** lean / values**0.5
    normal = normal if parts.rotations is None else _times(parts.rotations, normal)
    shift = _times(parts.scatters, normal)
    shift *= (
        0.8 * which.astype(shift.dtype) / xp.sqrt(xp.maximum((shift * normal).sum(2), 1e-12))
    )[..., None]
    counts = xp.where(which, parts.counts / 2, parts.counts)
    half = parts._replace(counts=counts, scatters=parts.scatters - outer(shift, parts.scatters))
    return half._replace(means=parts.means + shift), half._replace(means=parts.means - shift)


def squared_distances(means: Any, spectrum: Any, points: Any) -> Any:
    """Of each candidate's points under each of its components."""
    (values, rotations), (size, width, p) = spectrum, means.shape
    if rotations is None:
        slopes = means / divisor(values)
        squares = 1 / divisor(values) @ points.mT**2 - 2 * slopes @ points.mT
        return squares + (slopes * means).sum(2, keepdims=True)
    roots = namespace(means).swapaxes(rotations / divisor(values)[:, :, None] ** 0.5, 2, 3)
    offsets = (roots.reshape(size, width * p, p) @ points.mT).reshape(
        size, width, p, points.shape[1]
    )
    offsets -= roots @ means[..., None]
    return namespace(means).einsum("skpi,skpi->ski", offsets, offsets)


def _at_a_row(parts: _Parts, rows: Any, informed: Any) -> _Parts:
    """A light component at one of the rows: for an informed child, the one fitted worst."""
    xp = namespace(rows)
    far = squared_distances(parts.means, parts.spectrum, rows)
    far = xp.where(parts.counts[..., None] > 0, far, xp.inf)
    row = xp.where(informed, far.min(1).argmax(1), 0)
    nearest = _at(parts, _at(far.argmin(1), row))
    new = nearest._replace(counts=nearest.counts / 8, means=_at(rows, row))
    return jax.tree.map(lambda a: a[:, None], new)


def _perturbed(parts: _Parts, n_rows: Any, size: Any, random: _Uniforms) -> Statistics:
    """The means and covariances with errors, of `size` times those that sampling makes."""
    xp, values = namespace(size), parts.values
    n_more = random.errors.shape[3] - 1  # the rows that a covariance needs: p, or 1 if diagonal
    n_own = (n_rows * parts.counts).astype(size.dtype)[..., None, None] + n_more
    errors = (random.errors - 0.5) * size[:, None, None, None] * xp.sqrt(12 / n_own)
    if parts.rotations is None:
        shifts, scatters = (
            xp.sqrt(values) * errors[..., 0],
            values * xp.exp(2**0.5 * errors[..., 1]),
        )
    else:
        roots = parts.rotations * xp.sqrt(values)[:, :, None]
        errors = roots @ errors
        roots += errors[..., 1:] / math.sqrt(2)
        shifts, scatters = errors[..., 0], roots @ roots.mT
    # As up to so many more rows would make it, which frees a component that has closed in on a few.
    pooled = xp.einsum("sk,sk...->s...", parts.counts, scatters)[:, None]
    pooling = xp.maximum(1 - random.pooling / _POOLING, 0)[:, None] * n_more / n_own[..., 0, 0]
    scatters += over_entries(pooling, scatters, 2) * (pooled - scatters)
    return Statistics(parts.counts, parts.means + shifts, scatters)
