"""Choosing the columns of a table to fit, and turning them into numbers."""

import csv
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import cells
from .reading import Table

_INDEX_NAME = re.compile(
    r"id|index|#|no\.?|nr\.?|row[ _.]?(names?|id|no|number)?|unnamed: 0|__index_level_0__", re.I
)
_DATE_NAME = re.compile(r"(.*[ _.])?(date|datum|fecha|timestamp)", re.I)
_JUDGED_CELLS = 2000


class Chosen(NamedTuple):
    X: np.ndarray
    names: list[str]
    rows: np.ndarray  # which rows of the table X holds
    left_out: dict[str, str]  # the other columns, each with the reason
    labels: np.ndarray | None  # for those rows; None where a label is missing
    groups: np.ndarray | None = None  # for those rows, the text of the column to fit by


def resolve(table: Table, wanted: str) -> str:
    """A column by its name, or by its place counted from 1."""
    wanted = " ".join(wanted.split())
    alike = [name for name in table.names if name.casefold() == wanted.casefold()]
    if wanted in table.names or len(alike) == 1:
        return wanted if wanted in table.names else alike[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(table.names):
        return table.names[int(wanted) - 1]
    raise ValueError(
        f"there is no column {wanted!r}; the columns are {', '.join(table.names[:40])}"
    )


def parse_list(table: Table, text: str) -> list[str]:
    """The names in the value of --columns, which is itself a line of CSV."""
    parts = [text] if text in table.names else next(csv.reader([text], skipinitialspace=True), [])
    return list(dict.fromkeys(resolve(table, part) for part in parts))


def parse_codes(text: str) -> tuple[str, ...]:
    """The value of --na-values."""
    return tuple(code.strip().casefold() for code in next(csv.reader([text]), []))


def _without_codes(table: Table, column: np.ndarray) -> np.ndarray:
    if not table.absent or column.dtype != object:
        return column
    return np.array(["" if cell.casefold() in table.absent else cell for cell in column], object)


def _values(table: Table, column: np.ndarray) -> np.ndarray:
    if column.dtype == object:
        values = cells.numbers(column.tolist(), table.decimal)
    else:
        values = np.asarray(column, np.float64)
    codes = np.array([cells.number(code, ".") for code in table.absent], float)
    if column.dtype == np.float32:
        codes = codes.astype(np.float32)
    return np.where(np.isin(values, codes), np.nan, values) if table.absent else values


def _not_numeric(name: str, column: np.ndarray) -> str | None:
    """Why a column is no measurement, if it is not. Half of its cells being numbers is enough."""
    if _DATE_NAME.fullmatch(name):
        return "dates"  # spreadsheets and databases often write them as numbers
    if column.dtype != object:
        return "empty" if np.isnan(column).all() else None
    present = [cell for cell in column if not cells.is_missing(cell)]
    present = present[:: -(-len(present) // _JUDGED_CELLS) or 1]
    if not present:
        return "empty"
    if 2 * sum(map(cells.is_number, present)) >= len(present):
        return None
    return "dates" if 2 * sum(map(cells.is_date, present)) > len(present) else "text"


def _counts_rows(table: Table, name: str, values: np.ndarray) -> bool:
    if len(values) < 3 or not np.isfinite(values).all() or np.any(values % 1):
        return False
    if values[0] in (0, 1) and np.all(np.diff(values) == 1):
        return True
    alone_unnamed = table.unnamed == {name} and name == table.names[0] and len(table.names) > 1
    return bool(alone_unnamed or _INDEX_NAME.fullmatch(name)) and len(set(values)) == len(values)


def choose(
    table: Table,
    wanted: Sequence[str] | None,
    label: str | None,
    drop_missing: bool,
    by: str | None = None,
    gaps: bool = False,
) -> Chosen:
    """The `wanted` columns, or all that hold measurements, apart from `label` and `by`.

    Missing values stay, as NaN, if `gaps` are allowed.
    """
    columns = {name: _without_codes(table, c) for name, c in zip(table.names, table.columns)}
    roles = {by: "group", label: "label"}
    for name in set(wanted or ()) & roles.keys():
        raise ValueError(f"{name!r} is the {roles[name]}, so it cannot also be one of the columns")
    left_out, used = {}, {}
    for name, column in columns.items():
        if name in roles:
            left_out[name] = roles[name]
        elif wanted is not None and name not in wanted:
            left_out[name] = "not chosen"
        elif wanted is None and (reason := _not_numeric(name, column)):
            left_out[name] = reason
        else:
            used[name] = _values(table, column)
            if wanted is None and len(columns) > 1 and _counts_rows(table, name, used[name]):
                left_out[name] = "row numbers"
                del used[name]
    names = list(used if wanted is None else wanted)
    if not names:
        raise ValueError("no column of measurements is left; name some with --columns")
    X = np.stack([used.pop(name) for name in names], 1)

    if np.isinf(X).any():
        row, j = np.argwhere(np.isinf(X))[0]
        hint = ", or pass --header if it names the columns" if row == 0 and table.unnamed else ""
        raise ValueError(
            f"{table.unit} {table.lines[row]}, column {names[j]!r}: '{columns[names[j]][row]}' is "
            f"not a finite number; mend it, or leave the column out with --columns{hint}"
        )
    missing, checked = np.isnan(X) & (not gaps), names
    groups = None if by is None else _group_names(columns[by])
    if by is not None and groups is not None:
        missing, checked = np.column_stack([missing, groups == ""]), [*names, by]
    rows = np.flatnonzero(~missing.any(1))
    if len(rows) < len(X) and not (drop_missing and len(rows)):
        row, j = np.argwhere(missing)[0]
        remedy = "pass --drop-missing to leave those rows out" if len(rows) else "choose --columns"
        if checked[j] != by:
            remedy += ", or --missing marginalize to fit what was observed"
        raise ValueError(
            f"{missing.sum()} missing values (NaN) in {len(X) - len(rows)} rows, the first at "
            f"{table.unit} {table.lines[row]}, column {checked[j]!r}; {remedy}"
        )
    labels = None if label is None else _labels(columns[label][rows])
    groups = None if groups is None else groups[rows]
    return Chosen(X if len(rows) == len(X) else X[rows], names, rows, left_out, labels, groups)


def _group_names(column: np.ndarray) -> np.ndarray:
    """The text of each cell, or "" where it is missing."""

    def text(cell: object) -> str:
        whole = isinstance(cell, float) and cell.is_integer()
        return "" if cell is None else f"{cell:.0f}" if whole else str(cell)

    return np.array([text(cell) for cell in _labels(column)], object)


def _labels(column: np.ndarray) -> np.ndarray:
    # "None" and "-" may well name a class, so fewer spellings count as missing here.
    absent = ("", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "?", "NULL")
    return np.array([None if str(cell) in absent else cell for cell in column.tolist()], object)
