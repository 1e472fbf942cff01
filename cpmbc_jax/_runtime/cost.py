"""What an iteration costs, in multiply-adds. The search goes by this, and never by the clock."""

from collections.abc import Sequence

from .._data.dataset import Dataset
from .population import Cell

# An exponential with its sums, and an eigen-decomposition over p³.
_PER_DENSITY, _PER_DECOMPOSITION = 20, 12


def has_one_covariance(cell: Cell, p: int) -> bool:
    bounds = cell.model.implied_bounds(cell.k, p)
    return bounds is not None and bounds.volume == 0 and bounds.shapes == 1 >= bounds.rotations


def iteration_work(cell: Cell, n_rows: float, p: int) -> float:
    """For one candidate."""
    k, model = cell
    if model.rotation == "I":
        return n_rows * k * (4 * p + _PER_DENSITY) + k * p**3
    products = n_rows * p * p * (1 if has_one_covariance(cell, p) else k)
    return products + n_rows * k * (2 * p + _PER_DENSITY) + _PER_DECOMPOSITION * k * p**3


def mean_work(cells: Sequence[Cell], n_rows: int, data: Dataset) -> float:
    some = cells[:: len(cells) // 128 + 1]
    return sum(iteration_work(cell, n_rows * data.slowdown, data.p) for cell in some) / len(some)
