"""Turning what users pass into checked arrays."""

import os
import sys
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Set
from pathlib import PurePath
from typing import Any

import numpy as np

from .._ecm.table import comparable
from .checks import column_names
from .frames import as_new_rows, column_of, is_frame, is_series, key_of, names_of, unmasked
from .units import chunks

# Squares of values must neither overflow nor vanish.
_LARGEST = 1e150
_READERS = {
    ".xlsx": "pandas.read_excel({!r})",
    ".xls": "pandas.read_excel({!r})",
    ".parquet": "pandas.read_parquet({!r})",
    ".feather": "pandas.read_feather({!r})",
    ".sav": "pandas.read_spss({!r})",
    ".dta": "pandas.read_stata({!r})",
    ".npy": "numpy.load({!r})",
    ".csv": "pandas.read_csv({!r})",
    ".tsv": "pandas.read_table({!r})",
    "": "cp.dataset({!r})[0] if it is bundled, or else pandas.read_csv(X)",
}


def as_table(X: Any, gaps: bool = False) -> tuple[np.ndarray, tuple[Any, ...] | None]:
    """An (n, p) array, without copying a numeric one, and its column names if it has any.

    It is finite, but for NaN if `gaps` are allowed.
    """
    refuse_other_things(X)
    columns = None
    if is_series(X) and X.name not in (None, ""):
        X = X.to_frame()
    if is_frame(X):
        names = names_of(X)
        columns = tuple(map(key_of, names))
        repeated = [name for name, count in Counter(columns).items() if count > 1]
        if repeated:
            raise ValueError(f"X has several columns named {repeated[0]!r}; rename or drop them")
        parts = [_numeric_column(name, column_of(X, name)) for name in names]
        X = np.stack(parts, 1) if parts else np.zeros((len(X), 0))
    try:
        array = np.asarray(unmasked(X))
    except ValueError as error:
        raise ValueError(f"X must be a table whose rows have equal lengths: {error}") from None
    if not array.ndim:
        raise ValueError(
            f"X must be a table of rows and columns, such as an array or a data frame, and not "
            f"{type(X).__name__}; for a single number pass [X]"
        )
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.size == 0:
        hint = "; use fit_many for a stack of tables" * (array.ndim == 3)
        raise ValueError(
            f"X must be 2-dimensional and not empty, with shape (rows, columns), "
            f"not {array.shape}{hint}"
        )
    if array.dtype.kind not in "fiub":
        array = np.stack([_numeric_column(i, column) for i, column in enumerate(array.T)], 1)
    _check_finite(array, columns, gaps)
    return array, columns


def _numeric_column(name: Any, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "fiub":
        return values.astype(np.float64, copy=False)
    if values.dtype.kind == "O":
        values = np.array([np.nan if is_missing(value) else value for value in values], object)
        if not any(isinstance(value, str | bytes) for value in values):
            try:
                return values.astype(np.float64)
            except (TypeError, ValueError):
                pass
    raise ValueError(
        f"column {name!r} of X does not hold real numbers; drop it or convert it to numeric"
    )


def is_missing(value: Any) -> bool:
    """None, NaN, NaT and pandas' NA."""
    try:
        return value is None or bool(value != value)
    except TypeError:
        return True


def _check_finite(X: np.ndarray, columns: Sequence[Any] | None, gaps: bool) -> None:
    for part in chunks(*X.shape):
        block = np.asarray(X[part], np.float64)
        bad = np.abs(block) >= _LARGEST if gaps else ~(np.abs(block) < _LARGEST)
        if bad.any():
            row, column = np.argwhere(bad)[0]
            value = block[row, column]
            what = "NaN" if np.isnan(value) else "infinity" if np.isinf(value) else f"{value:g}"
            remedy = "rescale the data" if np.isfinite(value) else "drop or impute such rows"
            if np.isnan(value):
                remedy += ', or fit with missing="marginalize"'
            raise ValueError(
                f"X contains {what} at row {part.start + row}, column "
                f"{column_names(columns, np.array([column]))} (counting from 0); {remedy}"
            )


def matching_table(X: Any, columns: Sequence[Any] | None, p: int, gaps: bool = False) -> np.ndarray:
    """New rows for a fitted model. Frames are matched to its columns by name.

    One dimension is a column for a model of one column, and otherwise a row.
    """
    refuse_other_things(X)
    X = as_new_rows(X, columns, p)
    array, _ = as_table(X, gaps)
    if array.shape == (p, 1) and not is_frame(X) and np.ndim(X) == 1:
        array = array.T
    if array.shape[1] != p:
        raise ValueError(
            f"X has {array.shape[1]} columns, but the model was fitted to {p}; pass all of those"
        )
    return array


def as_weights(sample_weight: Any, n: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(n)
    try:
        weights = np.array(unmasked(sample_weight), np.float64)
    except (TypeError, ValueError):
        raise ValueError("sample_weight must hold numbers") from None
    if weights.shape != (n,):
        raise ValueError(
            f"sample_weight must have one weight for each row, shape ({n},), not {weights.shape}"
        )
    bad = np.flatnonzero(~np.isfinite(weights) | (weights < 0))
    if len(bad):
        raise ValueError(
            f"sample_weight must be finite and not negative, but row {bad[0]} has {weights[bad[0]]}"
        )
    if not weights.any():
        raise ValueError("every sample_weight is zero; at least some must be positive")
    return weights


def count_distinct(X: np.ndarray, weights: np.ndarray, enough: int) -> int:
    """The number of distinct rows with weight, counted until it exceeds `enough`."""
    seen = np.zeros((0, X.shape[1]))
    for start in range(0, len(X), 4096):
        part = slice(start, start + 4096)
        seen = np.unique(np.vstack([seen, comparable(X[part][weights[part] > 0])]), axis=0)
        if len(seen) > enough:
            break
    return len(seen)


def refuse_other_things(X: Any) -> None:
    if message := _instead(X):
        raise ValueError(message)


def _instead(X: Any) -> str | None:
    if isinstance(X, str | os.PathLike):
        name = os.fspath(X)
        call = _READERS.get(PurePath(name).suffix.lower(), "its table, from pandas.read_csv, say")
        return (
            f"X is a path or a name, and not a table; pass {call.format(name)}, or run: "
            f"cpmbc select {name}"
        )
    if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(X):
        return "X is a sparse matrix; pass X.toarray()"
    if isinstance(X, Mapping) and not hasattr(X, "shape"):
        return (
            "X is a mapping; pass pandas.DataFrame(X) for columns or pandas.DataFrame([X]) for one "
            "row, or use fit_many for tables"
        )
    if isinstance(X, Iterator) and hasattr(type(X), "readline"):
        return "X is an open file; pass pandas.read_csv(X)"
    if isinstance(X, Iterator):
        return "X is a generator, which can be read only once; pass list(X)"
    if isinstance(X, Set):
        return "X is a set, whose rows have no order; pass sorted(X)"
    if hasattr(type(X), "collect_schema") and hasattr(type(X), "collect"):
        return "X is a lazy frame; pass X.collect()"
    if hasattr(type(X), "obsm"):
        return 'X is an AnnData; pass one of its matrices, such as X.obsm["X_pca"]'
    if isinstance(X, tuple) and len(X) == 2 and is_frame(X[0]):
        return "X is a table with its groups, as cp.dataset returns them; pass X[0]"
    if isinstance(X, list | tuple) and X and isinstance(X[0], Mapping):
        return "X is a list of mappings; pass pandas.DataFrame(X)"
    return None
