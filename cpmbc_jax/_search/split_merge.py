"""New starts made from good ones: one component is freed, and put to use elsewhere.

EM cannot move a component across a valley of the likelihood, and these moves do. A component is
freed by merging a pair or by dropping one. It is reused to split another, to cover the
neighbourhood of a row, or as a copy of a component from another solution.

Each move is a pure function of uniform numbers, on NumPy or JAX arrays with one child to a row.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._ecm.state import Statistics
from .._numerics.lanes import divisor, namespace
from .._numerics.spectrum import Spectrum
from .._runtime.population import Population, cold_axes, pick, starting, take

_N_ROWS_TRIED = 32
_N_CHOICES = 9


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


class _Uniforms(NamedTuple):
    choices: Any
    order: Any
    radii: Any
    angles: Any
    rows: Any


def n_uniforms(width: int, p: int) -> int:
    """How many uniform numbers a child needs."""
    return _N_CHOICES + width + 2 * p + _N_ROWS_TRIED


def make_children(
    parents: Population, donors: Population, targets: Targets, rows: Any, n_rows: Any, uniforms: Any
) -> Population:
    """A child of each parent. Of `rows`, only the first `n_rows` are data."""
    xp, (_, width, p) = namespace(uniforms), parents.statistics.means.shape
    ends = np.cumsum([_N_CHOICES, width, p, p]).tolist()
    random = _Uniforms(*xp.split(uniforms, ends, 1))
    way, again, whole = random.choices[:, -3:].T
    # Shared axes and classes have optima of their own, which a new order and cold axes can find.
    regrouped = targets.shared & ~targets.unchanged & (again < 0.25)
    mutated = ~targets.unchanged & ~(regrouped & (parents.cell == targets.cell) & (whole < 0.5))

    parts = _Parts(*map(xp.array, (*parents.statistics, *parents.components.spectrum)))
    used = (parts.counts > 0).sum(1)
    parts = _for_some(mutated & (used >= targets.k) & (used > 1), _free, parts, random.choices)
    # The components in use come first, so the next place is the one to fill.
    parts = _reordered(parts, parts.counts <= 0)
    wanting = mutated & ((parts.counts > 0).sum(1) < targets.k)
    parts = _for_some(wanting & (way < 0.5), _split, parts, random)
    add_at_row = functools.partial(_add_at_row, rows=rows, n_rows=n_rows)
    parts = _for_some(wanting & (way >= 0.5) & (way < 0.8), add_at_row, parts, random)
    parts = _for_some(wanting & (way >= 0.8), _copy_from, parts, donors.statistics, random.choices)
    keys = xp.where(xp.arange(width) < targets.k[:, None], random.order, 2)
    parts = _for_some(regrouped, _regroup, parts, keys)
    return starting(targets.cell, Statistics(*parts[:3]), Spectrum(*parts[3:]))


def _for_some(mask: Any, move: Callable[..., _Parts], parts: _Parts, *others: Any) -> _Parts:
    """`move` for the children in `mask`. NumPy computes it for those alone, in place."""
    if namespace(mask) is not np:
        return pick(mask, move(parts, *others), parts)
    if mask.any():
        for whole, moved in zip(parts, move(*take((parts, *others), mask))):
            whole[mask] = moved
    return parts


def _draw(uniform: Any, chances: Any) -> Any:
    """An index along the last axis, in proportion to `chances`."""
    running = namespace(chances).cumsum(chances, -1)
    return (running > uniform[:, None] * running[:, -1:]).argmax(-1)


def _at(parts: Any, index: Any) -> Any:
    """One component of each child."""
    return take(parts, (namespace(index).arange(len(index)), index))


def _with(parts: _Parts, index: Any, component: _Parts) -> _Parts:
    xp = namespace(index)
    here = index[:, None] == xp.arange(parts.counts.shape[1])

    def put(a: Any, value: Any) -> Any:
        return xp.where(here.reshape(here.shape + (1,) * (a.ndim - 2)), value[:, None], a)

    return _Parts(*map(put, parts, component))


def _adding(parts: _Parts, component: _Parts) -> _Parts:
    return _with(parts, (parts.counts > 0).sum(1), component)


def _reordered(parts: _Parts, keys: Any) -> _Parts:
    xp = namespace(keys)
    return take(parts, (xp.arange(len(keys))[:, None], xp.argsort(keys, 1, stable=True)))


def _distances(parts: _Parts, points: Any) -> Any:
    """The squared distance of each point under each component; infinite for an empty one."""
    xp = namespace(points)
    offsets = (points[:, None] - parts.means[:, :, None]) @ parts.rotations
    far = (offsets**2 / divisor(parts.values)[:, :, None]).sum(-1)
    return xp.where(parts.counts[..., None] > 0, far, xp.inf)


def _free(parts: _Parts, choices: Any) -> _Parts:
    xp, counts = namespace(choices), parts.counts
    first = _draw(choices[:, 0], (counts > 0) / xp.sqrt(divisor(counts)))
    gone = _at(parts, first)
    # Its partner is likely to be a component under which its mean is not far out.
    far = 1 + _distances(parts, gone.means[:, None])[..., 0]
    far = xp.where(xp.arange(counts.shape[1]) == first[:, None], xp.inf, far)
    second = _draw(choices[:, 1], (far.min(1, keepdims=True) / far) ** 2)
    kept = _at(parts, second)
    merged = xp.where(choices[:, 2] < 0.6, gone.counts, 0)
    share, gap = (merged / (merged + kept.counts))[:, None], gone.means - kept.means
    between = (1 - share)[..., None] * gap[:, None] * gap[:, :, None]
    union = kept._replace(
        counts=kept.counts + merged,
        means=kept.means + share * gap,
        scatters=kept.scatters + share[..., None] * (gone.scatters - kept.scatters + between),
    )
    parts = _with(parts, second, union)
    emptied = xp.arange(counts.shape[1]) == first[:, None]
    return parts._replace(counts=xp.where(emptied, 0, parts.counts))


def _one_of(uniform: Any, *values: float) -> Any:
    xp = namespace(uniform)
    return xp.asarray(values, uniform.dtype)[(uniform * len(values)).astype("int32")]


def _split(parts: _Parts, random: _Uniforms) -> _Parts:
    xp = namespace(random.choices)
    index = _draw(random.choices[:, 3], parts.counts)
    whole = _at(parts, index)
    normal = xp.sqrt(-2 * xp.log1p(-random.radii)) * xp.cos(2 * np.pi * random.angles)
    # The cut leans towards the long axes to a random degree.
    lean = _one_of(random.choices[:, 4:5], 0, 0.5, 2)
    normal *= (whole.values / whole.values.max(1, keepdims=True)) ** lean / xp.sqrt(whole.values)
    normal = (whole.rotations * normal[:, None]).sum(2)
    shift = (whole.scatters * normal[:, None]).sum(2)
    shift *= 0.8 / xp.sqrt(xp.maximum((shift * normal).sum(1, keepdims=True), 1e-12))
    half = whole._replace(
        counts=whole.counts / 2, scatters=whole.scatters - shift[:, None] * shift[:, :, None]
    )
    parts = _with(parts, index, half._replace(means=whole.means + shift))
    return _adding(parts, half._replace(means=whole.means - shift))


def _add_at_row(parts: _Parts, random: _Uniforms, rows: Any, n_rows: Any) -> _Parts:
    """Start a small component at a row, preferring rows that the others fit badly."""
    xp = namespace(random.rows)
    tried = rows[xp.minimum((random.rows * n_rows).astype("int32"), n_rows - 1)]
    far = _distances(parts, tried)
    misfit = 1 + far.min(1)
    chances = (misfit / misfit.max(1, keepdims=True)) ** _one_of(random.choices[:, 3:4], 0, 4)
    row = _draw(random.choices[:, 4], chances)
    nearest = _at(parts, _at(far.argmin(1), row))
    scatters = nearest.scatters * _one_of(random.choices[:, 5, None, None], 0.25, 0.5, 1)
    new = nearest._replace(counts=nearest.counts / 8, means=_at(tried, row), scatters=scatters)
    return _adding(parts, new)


def _copy_from(parts: _Parts, donors: Any, choices: Any) -> _Parts:
    xp = namespace(choices)
    # The donor's component is likely to be one that has no counterpart here.
    apart = ((donors.means[:, :, None] - parts.means[:, None]) ** 2).sum(-1)
    novelty = xp.where(parts.counts[:, None] > 0, apart, xp.inf).min(-1) + 1e-24
    chosen = _at(donors, _draw(choices[:, 3], xp.where(donors.counts > 0, novelty, 0)))
    return _adding(parts, _Parts(*chosen, *_at(parts, parts.counts.argmax(1))[3:]))


def _regroup(parts: _Parts, keys: Any) -> _Parts:
    return _Parts(*_reordered(parts, keys)[:3], *cold_axes(parts.means))
