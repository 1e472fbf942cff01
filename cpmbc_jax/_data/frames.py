"""Tables with named columns: NumPy's records, and the frames of pandas, polars and pyarrow.

The frames are told by what they can do, so that reading one imports no library.
"""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np


def _is_arrow(X: Any) -> bool:
    return hasattr(X, "column_names") and hasattr(X, "schema")


def _is_records(X: Any) -> bool:
    return isinstance(X, np.ndarray) and X.ndim == 1 and bool(X.dtype.names)


def is_frame(X: Any) -> bool:
    return _is_arrow(X) or _is_records(X) or (hasattr(X, "to_numpy") and hasattr(X, "columns"))


def names_of(frame: Any) -> list[Any]:
    """Those of its columns. Arrow stores the index of a pandas frame among them."""
    if _is_arrow(frame):
        index = (frame.schema.pandas_metadata or {}).get("index_columns", [])
        return [name for name in frame.column_names if name not in index]
    return list(frame.dtype.names if _is_records(frame) else frame.columns)


def column_of(frame: Any, name: Any) -> np.ndarray:
    values = unmasked(frame[name])
    return values.to_numpy() if hasattr(values, "to_numpy") else np.asarray(values)


def unmasked(values: Any, labels: bool = False) -> Any:
    """NumPy's masked arrays and Arrow's arrays as plain ones. Anything else stays as it is.

    What is masked or null becomes NaN, or None among `labels` and other values that are no numbers.
    """
    if hasattr(values, "null_count") and hasattr(values, "to_pylist"):
        # Arrow's own conversion takes the null of a dictionary for one of its values.
        values = values.cast(values.type.value_type) if hasattr(values.type, "ordered") else values
        if labels and values.null_count:
            return np.fromiter(values.to_pylist(), object, len(values))
        return values.to_numpy(zero_copy_only=False)
    if not np.ma.isMaskedArray(values) or values.dtype.names:
        return values
    if not np.ma.is_masked(values):
        return values.data
    if values.dtype.kind in "fiub" and not labels:
        return np.ma.filled(values.astype(np.float64), np.nan)
    return np.where(values.mask, None, values.data.astype(object))  # type: ignore[call-overload]


def for_scikit_learn(X: Any, columns: Sequence[Any] | None = None) -> Any:
    """It takes neither Arrow's tables, nor records, nor a series, nor "7" for the column 7."""
    X = X.to_frame() if is_series(X) else unmasked(X)
    if not is_frame(X):
        return X
    names = names_of(X)
    respelled = columns and [*columns] != names and [*map(str, columns)] == [*map(str, names)]
    if not (respelled or _is_arrow(X) or _is_records(X)):
        return X
    import pandas as pd

    frame = pd.DataFrame({name: column_of(X, name) for name in names})
    return frame.set_axis(columns, axis=1) if respelled else frame


def key_of(name: Any) -> str | int:
    """A column's name as a result keeps it."""
    return int(name) if isinstance(name, numbers.Integral) else str(name)


def _found(names: Sequence[Any], columns: Sequence[Any]) -> dict[Any, Any]:
    """Those of a model's columns that are among the names. Arrow and files spell 7 as "7"."""
    own = {str(name): name for name in names} | {key_of(name): name for name in names}
    return {c: own[c if c in own else str(c)] for c in columns if c in own or str(c) in own}


def has_columns(frame: Any, columns: Sequence[Any] | None) -> bool:
    return len(_found(names_of(frame), columns or ())) == len(columns or ())


def matched_names(frame: Any, columns: Sequence[Any] | None) -> list[Any]:
    """The frame's names for a model's columns. If it has none of that kind, all in their order."""
    names = names_of(frame)
    if not columns:
        return names
    if len(found := _found(names, columns)) == len(columns):
        return list(found.values())
    worded = any(isinstance(name, str) for name in names) and isinstance(columns[0], str)
    made_up = names in ([*range(len(names))], [f"f{j}" for j in range(len(names))])
    if made_up or not (worded or found):
        return names
    absent = (repr(name) for name in columns if name not in found)
    raise ValueError(f"X lacks the columns {', '.join(absent)} that the model was fitted to")


def is_series(X: Any) -> bool:
    return hasattr(X, "to_frame") and hasattr(X, "name") and not is_frame(X)


def by_names(X: Any, columns: Sequence[Any] | None) -> Any:
    """A frame with a model's columns. Anything else stays as it is."""
    if not is_frame(X) or (names := matched_names(X, columns)) == names_of(X):
        return X
    return X.select(names) if _is_arrow(X) else X[names]


def as_new_rows(X: Any, columns: Sequence[Any] | None, p: int) -> Any:
    """As `by_names`. A series is a row if its index says so, and a column if its name does."""
    if p > 1 and is_series(X):
        if hasattr(X, "index") and len(_found([*X.index], columns or ())) == p:
            X = X.to_frame().T
        elif isinstance(X.name, str) and X.name in (columns or ()):
            X = X.to_frame()
        elif len(X) == p:
            X = X.to_numpy()[None]
    return by_names(X, columns)


def refilled(X: Any, columns: Sequence[Any] | None, old: np.ndarray, new: np.ndarray) -> Any:
    """A table of the kind of X, which was read as `old`, with the gaps filled from `new`."""
    if not is_frame(X):
        if is_series(X) and hasattr(X, "index") and len(X) == new.shape[1] > 1:
            X = X[matched_names(X.to_frame().T, columns)]
        new = new.astype(old.dtype, copy=False).reshape(np.shape(X))
        if is_series(X):
            indexed = hasattr(X, "index")
            return type(X)(new, index=X.index, name=X.name) if indexed else type(X)(X.name, new)
        return new.tolist() if isinstance(X, list | tuple) else new
    found = X.copy() if hasattr(X, "copy") else X
    for j, name in enumerate(matched_names(X, columns)):
        if not np.isnan(old[:, j]).any():
            continue
        kind = column_of(X, name).dtype
        values = new[:, j].astype(kind if kind.kind == "f" else np.float64)
        if _is_arrow(X):
            found = found.set_column(X.column_names.index(name), name, [values])
        elif hasattr(X, "with_columns"):
            found = found.with_columns(type(X[name])(name, values))
        else:
            found[name] = values
    return found
