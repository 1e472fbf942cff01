"""Values that are probably no measurements: codes for missing, and gross outliers."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .dataset import Dataset
from .units import chunks

# In units of a column's reach. The tails of skewed measurements stay below this.
_GROSS = 40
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
    """A code is huge, or is written like one and lies farther from the rest than those spread."""
    ends = np.array([np.fmin.reduce(data.X), np.fmax.reduce(data.X)], np.float64)
    suspect = data.extent.is_absurd(ends) | np.vectorize(_is_nines)(ends)
    for column in np.flatnonzero(suspect.any(0)).tolist():
        values = np.where(data.weights > 0, data.X[:, column], np.nan).astype(np.float64)
        levels = np.unique(values[~np.isnan(values)])
        huge = levels[data.extent.is_absurd(levels[:, None], column)[:, 0]]
        written = [value for value in {*levels[:3], *levels[-3:]} if _is_nines(value)]
        others = values[~np.isin(values, [*huge, *written]) & ~np.isnan(values)]
        if not len(others):
            continue
        span = np.ptp(np.quantile(others, [0.02, 0.98])) or np.ptp(others)
        far = [value for value in written if 0 < span < np.abs(others - value).min()]
        for value in sorted({*huge[:1], *huge[-1:], *far}):
            yield column, float(value), np.flatnonzero(values == value)


def _is_nines(value: float) -> bool:
    return bool(_NINES.fullmatch(f"{value:.7g}"))


def gross_rows(data: Dataset) -> np.ndarray:
    """The rows with a value very far out in its column."""
    parts = chunks(*data.X.shape)
    far = np.concatenate([data.extent.distances(data.X[part]).max(1) > _GROSS for part in parts])
    return np.flatnonzero(far & (data.weights > 0))
