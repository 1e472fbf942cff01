"""Values that are probably no measurements: codes for missing, and gross outliers."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .dataset import SAMPLE, Dataset
from .extent import marked, measure

# In units of a column's reach. The tails of skewed measurements stay below this.
_GROSS = 40
_FEWEST_LEVELS = 8
_NINES = re.compile(r"-9+[78]?(\.9+)?|9{2,}[789](\.9+)?|99(\.9+)?|-?(32767|32768|65535)")


class Code(NamedTuple):
    value: float
    columns: np.ndarray
    rows: np.ndarray


def codes(data: Dataset) -> list[Code]:
    """Each value that looks like a code for missing, with the columns and the rows that hold it."""
    found: dict[float, list] = {}
    for column, value, rows in _codes(data):
        found.setdefault(value, []).append((column, rows))
    return [
        Code(value, np.array([j for j, _ in held]), np.unique(np.concatenate([r for _, r in held])))
        for value, held in found.items()
    ]


def _codes(data: Dataset) -> Iterator[tuple[int, float, np.ndarray]]:
    """A code is huge, or is written like one and stands apart from the rest."""
    ends = np.array([np.fmin.reduce(data.X), np.fmax.reduce(data.X)], np.float64)
    suspect = data.extent.is_absurd(ends) | np.vectorize(is_written_as_code)(ends)
    for column in np.flatnonzero(suspect.any(0)).tolist():
        values = np.where(data.weights > 0, data.X[:, column], np.nan).astype(np.float64)
        levels = np.unique(values[~np.isnan(values)])
        huge = levels[data.extent.is_absurd(levels[:, None], column)[:, 0]]
        written = [value for value in {*levels[:3], *levels[-3:]} if is_written_as_code(value)]
        others = values[~np.isin(values, [*huge, *written]) & ~np.isnan(values)]
        if not len(others):
            continue
        far = [value for value in written if _stands_apart(value, np.sum(values == value), others)]
        for value in sorted({*huge[:1], *huge[-1:], *far}):
            yield column, float(value), np.flatnonzero(values == value)


def is_written_as_code(value: float) -> bool:
    return bool(_NINES.fullmatch(f"{value:.7g}")) or value == -1


def _stands_apart(value: float, count: int, others: np.ndarray) -> bool:
    """Beyond the others' whole spread. One that repeats need only be beyond a gap, or negative."""
    span = np.ptp(np.quantile(others, [0.02, 0.98])) or np.ptp(others)
    gap = np.abs(others - value).min()
    if count < 2 or len(np.unique(others)) < _FEWEST_LEVELS:
        return bool(0 < span < gap) and value != -1
    # A count or a rating may well go on to -1 from 0.
    negative = value < 0 <= others.min() and (gap > 1 or np.any(others % 1))
    return bool(negative or 0 < span < (1 if value == -1 else 4) * gap)


def gross_rows(data: Dataset) -> np.ndarray:
    """The rows with a value very far out in its column, on the scale that is fitted."""
    extent, read = data.extent, data.units.transformed
    if data.units.powers is not None:
        sample = data.order[:SAMPLE]
        extent = measure(read(data.X[sample]), data.ordered_weights[:SAMPLE], data.trim)
    rows = np.flatnonzero(data.weights > 0)
    return rows[marked(data.X, rows, lambda block: extent.distances(read(block)).max(1) > _GROSS)]
