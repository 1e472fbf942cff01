"""Many tables with the same columns, from a list, an array, a mapping or a group-by."""

import contextlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .frames import is_frame
from .validation import as_table

_FORMS = "a list of tables, a 3-d array, a mapping of tables, or a pandas group-by"


class Collection(NamedTuple):
    names: list[Any]  # the keys, or the places from 0
    keyed: bool
    tables: list[np.ndarray]
    columns: tuple[str, ...] | None

    def for_each(self, option: str, values: Any) -> list[Any]:
        """An option that is None, or has an entry for each table."""
        if values is None:
            return [None] * len(self.names)
        remedy = f"{option} must have one entry for each table"
        if _is_group_by(values):
            values = dict(iter(values))
        if isinstance(values, Mapping):
            for name in self.names:
                if name not in values:
                    raise ValueError(f"{remedy}, but has none for table {name!r}")
            return [values[name] for name in self.names]
        entries = list(values) if isinstance(values, Iterable) else []
        if len(entries) != len(self.names):
            raise ValueError(f"{remedy}: a list of {len(self.names)}, or a mapping by their keys")
        return entries


@contextlib.contextmanager
def blaming(name: Any) -> Iterator[None]:
    """Name the table in any error about it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"table {name!r}: {error}") from None


def _is_group_by(tables: Any) -> bool:
    return hasattr(tables, "ngroups") and hasattr(tables, "exclusions")


def _groups(grouped: Any) -> dict[Any, Any]:
    """The groups as frames, without the columns that they were grouped by."""
    frames = ((key, rows if is_frame(rows) else rows.to_frame()) for key, rows in grouped)
    return {
        key: frame.drop(columns=list(grouped.exclusions), errors="ignore")
        for key, frame in frames
        if len(frame)
    }


def as_collection(tables: Any, gaps: bool) -> Collection:
    """Checked arrays. Frames are matched to the first of them by the names of their columns."""
    if _is_group_by(tables):
        tables = _groups(tables)
    if is_frame(tables) or getattr(tables, "ndim", 1) == 2:
        raise ValueError(f"tables is a single table; use fit for that, or pass {_FORMS}")
    if isinstance(tables, str | bytes) or not isinstance(tables, Iterable):
        raise ValueError(f"tables must be {_FORMS}, not {type(tables).__name__}")
    keyed = isinstance(tables, Mapping)
    given = dict(tables.items() if keyed else enumerate(tables))  # type: ignore[attr-defined]
    if not given:
        raise ValueError(f"tables is empty; pass {_FORMS}")
    if all(isinstance(one, list | tuple) and one and np.isscalar(one[0]) for one in given.values()):
        raise ValueError(f"tables is a single table; use fit for that, or pass {_FORMS}")
    arrays: list[np.ndarray] = []
    columns = None
    for name, table in given.items():
        with blaming(name):
            array, own = as_table(table, gaps)
            # A frame's default numbers give way to any other names.
            default = tuple(range(array.shape[1]))
            if own and columns and set(own) != set(columns) and default in (own, columns):
                own = columns = own if columns == default else columns
            columns = columns or own
            if own and columns and own != columns:
                array = array[:, _places(own, columns)]
            if arrays and array.shape[1] != arrays[0].shape[1]:
                raise ValueError(
                    f"it has {array.shape[1]} columns, but the first table has "
                    f"{arrays[0].shape[1]}; every table must have the same columns"
                )
        arrays.append(array)
    return Collection(list(given), keyed, arrays, columns)


def _places(own: tuple[str, ...], columns: tuple[str, ...]) -> list[int]:
    if odd := sorted(set(own) ^ set(columns), key=str):
        raise ValueError(
            f"its columns differ from those of earlier tables in {', '.join(map(repr, odd))}; "
            "every table must have the same columns"
        )
    return [own.index(name) for name in columns]
