"""Choosing the columns of a table to fit, and turning them into numbers."""

import csv
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._text import listed
from . import numerals
from .measurements import measurements, values_of
from .table import ROW_NAMES, Table


class Chosen(NamedTuple):
    X: np.ndarray
    names: list[str]
    rows: np.ndarray  # which rows of the table X holds
    left_out: dict[str, str]  # the other columns, each with the reason
    labels: np.ndarray | None  # for those rows; None where a label is missing
    groups: np.ndarray | None = None  # for those rows, the text of the column to fit by
    messages: Sequence[str] = ()  # about the choice of the columns, for warnings
    weights: np.ndarray | None = None  # of those rows, if the file has any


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
    return np.array(["" if entry.casefold() in table.absent else entry for entry in column], object)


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
    held = {name: why for name, why in ((by, "group"), (label, "label")) if name is not None}
    for name in set(wanted or ()) & held.keys():
        raise ValueError(f"{name!r} is the {held[name]}, so it cannot also be one of the columns")
    if wanted is None:
        used, why, messages = measurements(
            table, {n: c for n, c in columns.items() if n not in held}
        )
    else:
        used, why, messages = {name: values_of(table, columns[name]) for name in wanted}, {}, []
    names = list(used)
    left_out = {n: (why | held).get(n, "not chosen") for n in columns if n not in used}
    left_out = {n: why for n, why in left_out.items() if table.roles.get(n) != ROW_NAMES}
    if not names:
        found = listed([f"{name} ({why})" for name, why in left_out.items()])
        remedies = messages or ["name some with --columns"]
        raise ValueError("; ".join([f"no column of measurements is left among {found}", *remedies]))
    X = np.stack([used.pop(name) for name in names], 1)

    if np.isinf(X).any():
        row, j = np.argwhere(np.isinf(X))[0]
        hint = ", or pass --header if it names the columns" if row == 0 and table.unnamed else ""
        entry = columns[names[j]][row]
        what = numerals.why_no_number(entry)
        raise ValueError(
            f"{table.unit} {table.lines[row]}, column {names[j]!r}: '{str(entry)[:60]}' is {what}; "
            "correct it, declare it missing with --na-values, or leave the column out with "
            f"--columns{hint}"
        )
    missing, checked = np.isnan(X) & (not gaps), names
    groups = None if by is None else _group_names(columns[by])
    if by is not None and groups is not None:
        missing, checked = np.column_stack([missing, groups == ""]), [*names, by]
    rows = np.flatnonzero(~missing.any(1))
    if len(rows) < len(X) and not (drop_missing and len(rows)):
        row, j = np.argwhere(missing)[0]
        remedy = (
            "pass --drop-missing to leave those rows out"
            if len(rows)
            else "leave out the empty columns with --columns"
        )
        if checked[j] != by:
            remedy += ", or --missing marginalize to fit what was observed"
        raise ValueError(
            f"{missing.sum()} missing values (NaN) in {len(X) - len(rows)} rows, the first at "
            f"{table.unit} {table.lines[row]}, column {checked[j]!r}; {remedy}"
        )
    labels = None if label is None else _labels(columns[label][rows])
    groups = None if groups is None else groups[rows]
    X = X if len(rows) == len(X) else X[rows]
    weights = None if table.weights is None else table.weights[rows]
    return Chosen(X, names, rows, left_out, labels, groups, messages, weights)


def _group_names(column: np.ndarray) -> np.ndarray:
    """The text of each entry, or "" where it is missing."""

    def text(entry: object) -> str:
        whole = isinstance(entry, float) and entry.is_integer()
        return "" if entry is None else f"{entry:.0f}" if whole else str(entry)

    return np.array([text(entry) for entry in _labels(column)], object)


def _labels(column: np.ndarray) -> np.ndarray:
    # "None" and "-" may well name a class, so fewer spellings count as missing here.
    absent = ("", "NA", "N/A", "#N/A", "<NA>", "NaN", "nan", "?", "NULL")
    return np.array(
        [None if str(entry) in absent else _plain(entry) for entry in column.tolist()], object
    )


def _plain(entry: object) -> object:
    return str(entry) if isinstance(entry, str) else entry
