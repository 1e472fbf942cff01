"""Refining the winner's constants without fitting every combination of them."""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from .._data.dataset import Dataset
from .._runtime.population import Cell
from .._search.grid import nesting
from .._search.solutions import Solution
from .automatic_bounds import under
from .winner import ScoredFit

# Another optimum could make up for this much of the criterion.
_CLOSE = 40


def on_axes(cells: Sequence[Cell], corner: Cell) -> list[Cell]:
    """The cells that lower just one of the corner's constants."""
    limits = corner.model.constants
    return [
        cell
        for cell in cells
        if sum(value < limits[name] for name, value in cell.model.constants.items()) == 1
    ]


def from_tighter(
    data: Dataset, cells: Sequence[Cell], scored: Sequence[ScoredFit]
) -> list[Solution]:
    """A second start for each of `cells` that is close to the best: a tighter cell's solution.

    Bounds that save a parameter or more may have their optimum far from that of looser ones.
    """
    worst = min(one.discounted for one in scored) + _CLOSE
    most = max((data.n_parameters(*cell) for cell in cells), default=0) - 1
    own, starts = [one for one in scored if one.solution.cell in cells], []
    solutions = [one.solution for one in own]
    for one, inside in zip(own, nesting([s.cell for s in solutions], data.p) if own else ()):
        cell, below = one.solution.cell, one.solution.objective - data.row_weight
        others = [s for s in compress(solutions, inside) if s.objective < below]
        if others and one.discounted < worst and data.n_parameters(*cell) < most:
            starts.append(under(max(others, key=lambda s: s.objective), cell.model))
    return starts


def could_win(data: Dataset, cells: Sequence[Cell], scored: Sequence[ScoredFit]) -> list[Cell]:
    """Those of `cells` that are not fitted yet, and might beat the best fit.

    A model's likelihood is at most that of any fit whose model contains it.
    """
    fitted, n = [one.solution.cell for one in scored], scored[0].fit.n_samples
    objectives = np.array([one.solution.objective for one in scored]) + data.whole_log_jacobian
    contains = nesting([*fitted, *cells], data.p)[: len(fitted), len(fitted) :]
    ceilings = np.where(contains, objectives[:, None], np.inf).min(0)
    counts = np.array([data.n_parameters(*cell) for cell in cells])
    hopeful = counts * math.log(n) - 2 * ceilings < min(one.discounted for one in scored)
    return [cell for cell, hope in zip(cells, hopeful) if hope and cell not in fitted]
