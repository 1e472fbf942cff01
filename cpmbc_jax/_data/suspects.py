"""Values that are probably no measurements: codes for missing, and gross outliers."""

import re
from collections.abc import Iterator

import numpy as np

from .dataset import Dataset
from .units import chunks

# In units of a column's reach. The tails of skewed measurements stay below this.
_GROSS = 40
_NINES = re.compile(r"-9+[78]?(\.9+)?|9{2,}[789](\.9+)?|99(\.9+)?|-?(32767|32768|65535)")


def codes(data: Dataset) -> Iterator[tuple[int, float, np.ndarray]]:
    """Each column and value that looks like a code for missing, with the rows that hold it.

    It is the column's first or last, farther from the others than they are from one another, and
    either huge or written like a code.
    """
    for ends in (np.fmin.reduce(data.X), np.fmax.reduce(data.X)):
        huge = data.extent.is_absurd(np.asarray(ends, np.float64))
        for column, value in enumerate(ends):
            if not (huge[column] or _NINES.fullmatch(f"{value:.7g}")):
                continue
            values = np.asarray(data.X[:, column], np.float64)
            holders, counted = values == value, (data.weights > 0) & ~np.isnan(values)
            others = values[~holders & counted]
            if not len(others) or not (holders & counted).any():
                continue
            span = np.ptp(np.quantile(others, [0.02, 0.98]))
            if huge[column] or 0 < span < np.abs(others - value).min():
                yield column, float(value), np.flatnonzero(holders & counted)


def gross_rows(data: Dataset) -> np.ndarray:
    """The rows with a value very far out in its column."""
    parts = chunks(*data.X.shape)
    far = np.concatenate([data.extent.distances(data.X[part]).max(1) > _GROSS for part in parts])
    return np.flatnonzero(far & (data.weights > 0))
