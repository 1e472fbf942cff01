"""How the cells of a search relate: which are the same, nested, or near one another."""

import itertools
from collections.abc import Sequence

import numpy as np

from .._models.base import Bounds
from .._runtime.population import Cell
from .._runtime.runner import Runner

_N_NEIGHBOURS = 8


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
    inside = ks[:, None] == ks
    for bound in _bounds(cells, p).T:
        if not (bound == bound[0]).all():
            inside &= bound <= bound[:, None] + 1e-12
    return inside


def neighbours(
    cells: Sequence[Cell], chosen: np.ndarray, others: np.ndarray, p: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each `chosen` cell, the nearest `others` with k, k - 1 and k + 1, and their numbers."""
    found, counts = np.zeros((len(cells), 3, _N_NEIGHBOURS), int), np.zeros((len(cells), 3), int)
    places = np.log1p(np.minimum(np.nan_to_num(_bounds(cells, p)), 30))
    ks = np.array([cell.k for cell in cells])
    for k, (kind, step) in itertools.product(np.unique(ks[chosen]), enumerate((0, -1, 1))):
        mine, eligible = chosen[ks[chosen] == k], others[ks[others] == k + step]
        apart = sum(np.abs(a[:, None] - b) for a, b in zip(places[mine].T, places[eligible].T))
        itself = mine[:, None] == eligible
        order = np.argsort(np.where(itself, np.inf, apart), 1, stable=True)[:, :_N_NEIGHBOURS]
        found[mine, kind, : order.shape[1]] = eligible[order]
        counts[mine, kind] = np.minimum((~itself).sum(1), _N_NEIGHBOURS)
    return found, counts
