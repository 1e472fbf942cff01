"""How the cells of a search relate: which are the same, nested, or near one another."""

from collections.abc import Sequence

import numpy as np

from .._models.base import Bounds
from .._runtime.population import Cell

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
    keys = ((k, model.implied_bounds(k, p) or index) for index, (k, model) in enumerate(cells))
    return np.array([first.setdefault(key, index) for index, key in enumerate(keys)])


def nesting(cells: Sequence[Cell], p: int) -> np.ndarray:
    """Whether cell j is contained in cell i, at [i, j]."""
    ks = np.array([cell.k for cell in cells])
    inside = ks[:, None] == ks
    for bound in _bounds(cells, p).T:
        if not (bound == bound[0]).all():
            inside &= bound <= bound[:, None] + 1e-12
    return inside


def nearest(cells: Sequence[Cell], others: Sequence[Cell], p: int, step: int) -> list[np.ndarray]:
    """For each cell, the most similar of the `others` that have `step` more components."""

    def places(cells: Sequence[Cell]) -> np.ndarray:
        return np.log1p(np.minimum(np.nan_to_num(_bounds(cells, p)), 30))

    there, ks = places(others), np.array([cell.k for cell in others])
    found: list[np.ndarray] = [np.zeros(0, int)] * len(cells)
    here, own = places(cells), np.array([cell.k for cell in cells])
    for k in np.unique(own):
        mine, eligible = np.flatnonzero(own == k), np.flatnonzero(ks == k + step)
        apart = sum(np.abs(a[:, None] - b) for a, b in zip(here[mine].T, there[eligible].T))
        for index, order in zip(mine, np.argsort(apart, 1, stable=True)[:, :_N_NEIGHBOURS]):
            found[index] = eligible[order]
    return found
