"""Opening a table, whatever its format."""

import contextlib
import dataclasses
import io
import sys
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .bundled import BUNDLED, bundled_path
from .cells import decimal_mark, is_number
from .delimited import WHITESPACE, Row, decode, split_rows
from .layout import find_table
from .limits import MAX_BINARY_BYTES, MAX_COLUMNS, MAX_TEXT_BYTES

# A spreadsheet runs a cell that starts with one of these, unless an apostrophe comes first.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Hints(NamedTuple):
    """What the user has said about a file. None leaves a choice to the reader."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None
    sheet: str | None = None


@dataclasses.dataclass
class Table:
    names: list[str]
    columns: list[np.ndarray]  # of numbers, or of strings as they stand in the file
    lines: np.ndarray  # where each row is in the file, from 1
    unnamed: set[str]  # the names that were made up
    decimal: str = "."
    notes: list[str] = dataclasses.field(default_factory=list)
    unit: str = "line"
    absent: tuple[str, ...] = ()  # the user's own codes for a missing value


def locate(source: str) -> Path | None:
    """The file that `source` names, or None for standard input. Files come before bundled data."""
    if source == "-":
        return None
    path = Path(source)
    if source in BUNDLED and not path.is_file():
        return bundled_path(source)
    if not path.exists() or path.is_dir():
        raise ValueError(
            f"no file {source!r}; give a path, - for standard input, or one of {', '.join(BUNDLED)}"
        )
    return path


def read_table(source: str, hints: Hints = Hints()) -> Table:  # noqa: B008
    path = locate(source)
    if path is not None and path.is_file():
        with path.open("rb") as file:
            head = file.read(8)
        binary = head.startswith((b"\x93NUMPY", b"PAR1"))
        _check_size(path.stat().st_size, MAX_BINARY_BYTES if binary else MAX_TEXT_BYTES)
        content: Any = path
    else:
        with (
            contextlib.nullcontext(sys.stdin.buffer) if path is None else path.open("rb") as stream
        ):
            data = stream.read(MAX_TEXT_BYTES + 1)
        _check_size(len(data), MAX_TEXT_BYTES)
        head, content = data[:8], io.BytesIO(data)

    if head.startswith(b"\x93NUMPY"):
        return _read_npy(content)
    if head.startswith(b"PAR1"):
        return _read_parquet(content)
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old .xls workbook or an encrypted one; save it as xlsx or CSV")
    notes: list[str] = []
    if head.startswith(b"PK\x03\x04"):
        return _from_rows(_sheet_rows(content, hints.sheet, notes), hints, ",", notes)
    data = content.read_bytes() if isinstance(content, Path) else content.getvalue()
    text = decode(data, hints.encoding, notes)
    rows, delimiter = split_rows(text, hints.delimiter, hints.decimal)
    return _from_rows(rows, hints, delimiter, notes)


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(
            f"the data exceed the limit of {limit >> 30} GiB for this format; use fewer rows, "
            "a .npy file, or the Python API"
        )


def _check_width(width: int) -> None:
    if width > MAX_COLUMNS:
        raise ValueError(
            f"the table has {width} columns, over the limit of {MAX_COLUMNS}; check that rows are "
            "observations, or reduce the columns first"
        )


@contextlib.contextmanager
def _reading(kind: str) -> Iterator[None]:
    """The libraries raise many types for a damaged file, and warn about harmless styles."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        raise ValueError(f"the file cannot be read as {kind} ({error}); save it again") from None


def _from_rows(rows: list[Row], hints: Hints, delimiter: str, notes: list[str]) -> Table:
    _check_width(max((len(cells) for _, cells in rows[:100]), default=0))
    names, body = find_table(rows, hints.header, delimiter != WHITESPACE, notes)
    grid = np.array([cells for _, cells in body], object)
    spaced = grid[:: -(-grid.size // 50_000)].ravel()
    decimal = hints.decimal or decimal_mark(list(spaced), point_is_usual=delimiter != ";")
    if decimal == ",":
        notes.append("read with decimal commas")
    names = names or [""] * grid.shape[1]
    used = [j for j, name in enumerate(names) if name or any(grid[:, j])]
    table = _named([names[j] for j in used], [grid[:, j] for j in used])
    lines = np.array([line for line, _ in body])
    return dataclasses.replace(table, lines=lines, decimal=decimal, notes=notes, unit="line")


def _named(given: list[str], columns: list[np.ndarray]) -> Table:
    """Make the names unique. One that is absent becomes x1, x2 and so on, by its place."""
    names: list[str] = []
    taken = Counter(given)
    for j, name in enumerate(given):
        name = " ".join(name.split())
        name = name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_STARTS) else name
        candidate, copy = name or f"x{j + 1}", 1
        while candidate in names or (candidate != name and taken[candidate]):
            copy += 1
            candidate = f"{name or f'x{j + 1}'}_{copy}"
        names.append(candidate)
    if not columns or not len(columns[0]):
        raise ValueError("the file has no rows")
    unnamed = {name for name, original in zip(names, given) if not original}
    return Table(names, columns, np.arange(len(columns[0])) + 1, unnamed, unit="row")


def _typed(values: np.ndarray) -> np.ndarray:
    return values if values.dtype.kind in "fiub" else values.astype(str).astype(object)


def _read_npy(content: Any) -> Table:
    with _reading("npy"):
        array = np.load(content, mmap_mode="r" if isinstance(content, Path) else None)
    if array.ndim not in (1, 2):
        raise ValueError(f"the array has shape {array.shape}; save one of shape (rows, columns)")
    if array.dtype.names:
        return _named(list(array.dtype.names), [_typed(array[n]) for n in array.dtype.names])
    array = array[:, None] if array.ndim == 1 else array
    _check_width(array.shape[1])
    return _named([""] * array.shape[1], [_typed(column) for column in array.T])


def _read_parquet(content: Any) -> Table:
    import pyarrow as pa
    from pyarrow import parquet

    with _reading("parquet"):
        file = parquet.ParquetFile(content)
    _check_width(file.metadata.num_columns)
    _check_size(8 * file.metadata.num_rows * file.metadata.num_columns, MAX_BINARY_BYTES)
    with _reading("parquet"):
        frame = file.read()

    def convert(column: Any) -> np.ndarray:
        if pa.types.is_floating(column.type) or (
            pa.types.is_integer(column.type) and not column.null_count
        ):
            return column.to_numpy()
        return np.array([_text(value) for value in column.to_pylist()], object)

    return _named(frame.column_names, [convert(column) for column in frame.columns])


def _text(value: Any) -> str:
    return "" if value is None else str(value).strip()


def _sheet_rows(content: Any, wanted: str | None, notes: list[str]) -> list[Row]:
    import openpyxl

    with _reading("xlsx"):
        stream = io.BytesIO(content.read_bytes()) if isinstance(content, Path) else content
        size = sum(part.file_size for part in zipfile.ZipFile(stream).infolist())
    _check_size(size, MAX_TEXT_BYTES)
    with _reading("xlsx"):
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheets = {}
        for sheet in book.worksheets:
            if wanted in (None, sheet.title):
                sheet.reset_dimensions()
                rows = enumerate(([*map(_text, row)] for row in sheet.values), 1)
                sheets[sheet.title] = [(line, cells) for line, cells in rows if any(cells)]
    names = ", ".join(map(repr, book.sheetnames))
    if not sheets:
        raise ValueError(f"there is no sheet {wanted!r}; the sheets are {names}")
    tables = [title for title, rows in sheets.items() if _has_numbers(rows)] or [next(iter(sheets))]
    if len(tables) > 1:
        raise ValueError(
            f"several sheets hold numbers ({', '.join(map(repr, tables))}); choose one with --sheet"
        )
    if len(book.sheetnames) > 1:
        notes.append(f"read the sheet {tables[0]!r}")
    found = sheets[tables[0]]
    width = max((max(j for j, c in enumerate(cells) if c) + 1 for _, cells in found), default=0)
    return [(line, (cells + [""] * width)[:width]) for line, cells in found]


def _has_numbers(rows: list[Row]) -> bool:
    return sum(any(map(is_number, cells)) for _, cells in rows[:50]) > 1
