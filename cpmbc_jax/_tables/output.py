"""Writing tables that a spreadsheet shows as they are."""

import csv
import heapq
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from .numerals import is_number, mostly_numbers, with_point
from .table import FORMULA_STARTS, Table


def _inert(entry: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    runs = isinstance(entry, str) and entry.startswith(FORMULA_STARTS) and not is_number(entry)
    return "'" + entry if runs and len(entry) > 1 else entry


def write_rows(stream: TextIO, rows: Iterable[Sequence[Any]]) -> None:
    csv.writer(stream, lineterminator="\n").writerows(map(_inert, row) for row in rows)


def write_csv(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as stream:
        write_rows(stream, rows)


def _with_points(table: Table) -> Iterator[np.ndarray]:
    """Its columns. The numbers that are added to them have decimal points, and so must theirs."""
    for column in table.columns:
        commas = table.decimal == "," and mostly_numbers(column.tolist())
        yield np.array([*map(with_point, column)], object) if commas else column


def labelled_rows(
    table: Table, used: np.ndarray, names: list[str], labels: np.ndarray, chances: np.ndarray
) -> Iterator[Sequence[Any]]:
    """The header, and every input row with its label and probabilities; empty ones if unused."""
    while set(names) & set(table.names):
        names = [name + "_" for name in names]
    yield [*table.names, *names]
    places = np.full(len(table.lines), -1)
    places[used] = np.arange(len(used))

    def labelled(at: int, *entries: Any) -> list[Any]:
        if at < 0:
            return [*entries, *[""] * len(names)]
        label = "" if labels[at] is None else labels[at]
        return [*entries, label, *(_spelled(chance, 10) for chance in chances[at])]

    rows = map(labelled, places, *_with_points(table))
    yield from _with_empty(table, rows, len(table.names) + len(names))


def _spelled(value: float, digits: int) -> str:
    return "" if value != value else f"{value:.{digits}g}"


def _with_empty(table: Table, rows: Iterable[Sequence[Any]], width: int) -> Iterator[Sequence[Any]]:
    """With the input's empty rows in their places, so that the output lines up with it."""
    empty = ((line, [""] * width) for line in table.empty_lines)
    merged = heapq.merge(zip(table.lines, rows), empty, key=lambda pair: pair[0])
    return (row for _, row in merged)


def replaced_rows(
    table: Table, used: np.ndarray, names: list[str], values: np.ndarray
) -> Iterator[Sequence[Any]]:
    """The header, and every input row, with `values` in the columns and rows that were used."""
    columns = dict(zip(table.names, _with_points(table)))
    for name, new in zip(names, values.T):
        columns[name] = columns[name].astype(object)
        columns[name][used] = [_spelled(value, 15) for value in new]
    yield table.names
    yield from _with_empty(table, zip(*columns.values()), len(columns))
