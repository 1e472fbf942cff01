"""The frames of pandas, polars and pyarrow, told by what they can do and never imported."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np


def _is_arrow(X: Any) -> bool:
    return hasattr(X, "column_names") and hasattr(X, "schema")


def is_frame(X: Any) -> bool:
    return _is_arrow(X) or (hasattr(X, "columns") and hasattr(X, "to_numpy"))


def names_of(frame: Any) -> list[Any]:
    return list(frame.column_names if _is_arrow(frame) else frame.columns)


def column_of(frame: Any, name: Any) -> np.ndarray:
    return frame[name].to_numpy(**({"zero_copy_only": False} if _is_arrow(frame) else {}))


def key_of(name: Any) -> str | int:
    """A column's name as a result keeps it."""
    return int(name) if isinstance(name, numbers.Integral) else str(name)


def matched_names(frame: Any, columns: Sequence[Any] | None) -> list[Any]:
    """The frame's names for a model's columns. If it has none of that kind, all in their order."""
    names = names_of(frame)
    own = {key_of(name): name for name in names}
    if not columns or not (absent := [name for name in columns if name not in own]):
        return [own[name] for name in columns] if columns else names
    worded = any(isinstance(name, str) for name in names) and isinstance(columns[0], str)
    if names == [*range(len(names))] or not (worded or len(absent) < len(columns)):
        return names
    raise ValueError(
        f"X lacks the columns {', '.join(map(repr, absent))} that the model was fitted to"
    )


def is_series(X: Any) -> bool:
    return hasattr(X, "to_frame") and hasattr(X, "name") and not is_frame(X)


def by_names(X: Any, columns: Sequence[Any] | None) -> Any:
    """A frame with a model's columns. Anything else stays as it is."""
    if not is_frame(X) or (names := matched_names(X, columns)) == names_of(X):
        return X
    return X.select(names) if _is_arrow(X) else X[names]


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
            found = found.set_column(names_of(X).index(name), name, [values])
        elif hasattr(X, "with_columns"):
            found = found.with_columns(type(X[name])(name, values))
        else:
            found[name] = values
    return found
