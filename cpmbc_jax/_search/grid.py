"""How the cells of a search relate: which are the same, nested, or near one another."""

import functools
import itertools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._models.base import Bounds
from .._numerics.lanes import epsilon, namespace
from .._runtime.population import Cell
from .._runtime.runner import Runner

N_NEIGHBOURS = 8


def _bounds(cells: Sequence[Cell], p: int) -> np.ndarray:
    """One row of `Bounds` for each cell; NaN where they are unknown."""
    unknown = [np.nan] * len(Bounds._fields)
    return np.array([model.implied_bounds(k, p) or unknown for k, model in cells], float).reshape(
        -1, len(unknown)
    )


def representatives(cells: Sequence[Cell], p: int) -> np.ndarray:
    """For each cell, the first one that poses the very same problem."""
    first: dict[tuple, int] = {}
    keys = ((k, model.implied_bounds(k, p) or model) for k, model in cells)
    return np.array([first.setdefault(key, index) for index, key in enumerate(keys)])


def places_of(runner: Runner, cells: Sequence[Cell]) -> np.ndarray:
    """The runner's cell that poses the same problem, for each of these."""
    return representatives([*runner.cells, *cells], runner.data.p)[len(runner.cells) :]


def nesting(cells: Sequence[Cell], p: int) -> np.ndarray:
    """Whether cell j is contained in cell i, at [i, j]."""
    ks = np.array([cell.k for cell in cells])
    return (ks[:, None] == ks) & is_nested(_bounds(cells, p))


def is_nested(bounds: Any) -> Any:
    """Likewise for one k, from a row of bounds for each cell, in NumPy or JAX."""
    widened = bounds + 256 * epsilon(bounds) * (1 + bounds)
    return functools.reduce(operator.and_, (a <= b[:, None] for a, b in zip(bounds.T, widened.T)))


def coordinates(bounds: Any) -> Any:
    """Those in which the distance between two models is measured."""
    xp = namespace(bounds)
    return xp.log1p(xp.minimum(xp.nan_to_num(bounds), 30))


def neighbours(
    cells: Sequence[Cell], chosen: np.ndarray, others: np.ndarray, p: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each `chosen` cell, the nearest `others` with k, k - 1 and k + 1, and their numbers."""
    found, counts = np.zeros((len(cells), 3, N_NEIGHBOURS), int), np.zeros((len(cells), 3), int)
    places = coordinates(_bounds(cells, p))
    ks = np.array([cell.k for cell in cells])
    for k, (kind, step) in itertools.product(np.unique(ks[chosen]), enumerate((0, -1, 1))):
        mine, eligible = chosen[ks[chosen] == k], others[ks[others] == k + step]
        apart = sum(np.abs(a[:, None] - b) for a, b in zip(places[mine].T, places[eligible].T))
        itself = mine[:, None] == eligible
        order = np.argsort(np.where(itself, np.inf, apart), 1, stable=True)[:, :N_NEIGHBOURS]
        found[mine, kind, : order.shape[1]] = eligible[order]
        counts[mine, kind] = np.minimum((~itself).sum(1), N_NEIGHBOURS)
    return found, counts
