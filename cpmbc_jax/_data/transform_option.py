"""From the `transform` option and the rows to the powers that a search begins with."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .checks import column_names, in_column_order
from .powers import Powers
from .rounding import FEWEST_TIED
from .units import chunks

# A column keeps the power 1 if one value has the first share of its rows, or if a value at either
# end has the second share and is far commoner than its neighbour.
_COMMONEST_SHARE, _PILED_SHARE = 1 / 3, 0.05
_LARGEST_POWER = 10


def first_powers(
    transform: Any,
    X: np.ndarray,
    weights: np.ndarray,
    spaced: np.ndarray,
    columns: Sequence[str] | None,
) -> tuple[Powers, np.ndarray]:
    """The powers, and which of them are to be estimated. `spaced` is a sample of the rows."""
    p, ends = X.shape[1], _ends(X, weights)
    sample = [_levels(column, weights[spaced]) for column in np.asarray(X[spaced], np.float64).T]
    values, free = np.ones(p), np.zeros(p, bool)
    if isinstance(transform, str) and transform == "auto":
        free = np.array([not _is_piled(counts) for _, counts in sample])
    else:
        values = given_powers(transform, columns, p)
    if (undefined := np.flatnonzero((values == 0) & (ends[0] <= 0))).size:
        j = undefined[0]
        row = np.flatnonzero((X[:, j] <= 0) & (weights > 0))[0]
        raise ValueError(
            f"a logarithm needs positive values, but column {column_names(columns, undefined[:1])} "
            f'has {X[row, j]:g} in row {row} (counting from 0); use transform="auto", which takes '
            "any values, or give a power for each column, with 1 for this one"
        )
    scales = np.array([_scale(*levels, *own) for levels, own in zip(sample, ends.T)])
    return Powers(values, scales, (ends[0] <= 0) | ((values == 1) & ~free), ends), free


def given_powers(transform: Any, columns: Sequence[str] | None, p: int) -> np.ndarray:
    if isinstance(transform, str) and transform == "log":
        return np.zeros(p)
    transform = in_column_order("transform", transform, columns, p, 1)
    values = np.asarray(transform)
    if values.dtype.kind not in "fiu":
        raise ValueError(
            f'transform must be None, "log", "auto" or a power for each column, not {transform!r}'
        )
    if values.shape not in ((), (p,)):
        raise ValueError(
            f"transform has {values.size} powers, but X has {p} columns "
            f"({column_names(columns, np.arange(p))}); give one power for each, with 1 for a "
            "column that is to stay as it is"
        )
    values = values * np.ones(p)
    for j in np.flatnonzero(~(np.abs(values) <= _LARGEST_POWER)):
        raise ValueError(
            f"the power for column {column_names(columns, np.array([j]))} is {values[j]:g}; give a "
            f"number from {-_LARGEST_POWER} to {_LARGEST_POWER}, such as 0 for the logarithm"
        )
    return values


def _ends(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    parts = (np.where(weights[part, None] > 0, X[part], np.nan) for part in chunks(*X.shape))
    each = np.array([(np.fmin.reduce(part), np.fmax.reduce(part)) for part in parts], np.float64)
    return np.array([np.fmin.reduce(each[:, 0]), np.fmax.reduce(each[:, 1])])


def _levels(column: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, and the weight of each."""
    seen = ~np.isnan(column)
    values, level = np.unique(column[seen], return_inverse=True)
    return values, np.bincount(level, weights[seen])


def _is_piled(counts: np.ndarray) -> bool:
    """Whether a power could gain by pulling tied values away from the others."""
    if counts.max() > _COMMONEST_SHARE * counts.sum():
        return True
    least = max(_PILED_SHARE * counts.sum(), FEWEST_TIED * counts.min())
    return bool((counts[[0, -1]] >= np.maximum(least, 3 * counts[[1, -2]])).any())


def _scale(values: np.ndarray, counts: np.ndarray, lowest: float, highest: float) -> float:
    if lowest > 0:
        return float(np.exp(np.average(np.log(values), weights=counts)))
    if not values.any():
        return 1.0
    # Yeo-Johnson is nearly linear below this size. With one sign, most values lie above it.
    sizes, level = np.abs(values[values != 0]), 0.5 if lowest < 0 < highest else 0.1
    return float(np.quantile(sizes, level, weights=counts[values != 0], method="inverted_cdf"))
