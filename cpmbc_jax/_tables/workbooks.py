"""Spreadsheets. An entry that holds a number stays that number, whatever the others look like."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

from .delimited import Row
from .layout import table_of
from .numerals import Typed, Uncalculated, is_number
from .table import Hints, Table, check_width, library, one_of, pass_on, reading, text

# The first row, the row after the last, and the same of the columns, all from 0.
_Range = tuple[int, int, int, int]


def read_xlsx(file: BinaryIO, hints: Hints) -> Table:
    import openpyxl

    with reading("xlsx"):
        archive = zipfile.ZipFile(file)
        pages = (archive.read(name) for name in archive.namelist() if "sheets/" in name)
        views = [True, False][: 1 + any(b"</f>" in page or b":f>" in page for page in pages)]
        books = [openpyxl.load_workbook(file, read_only=True, data_only=view) for view in views]
        titles = [sheet.title for sheet in books[0].worksheets]
        sheets = {
            title: _rows(
                _xlsx_entries(*(book[title] for book in books)),
                _merged_ranges(archive.read(books[0][title]._worksheet_path)),
            )
            for title in titles
            if hints.sheet in (None, title)
        }
    return _chosen(sheets, titles, hints)


def _merged_ranges(page: bytes) -> Iterator[_Range]:
    """openpyxl gives them only if it holds the whole workbook, with every merged cell."""
    from openpyxl.utils import range_boundaries

    for name in re.findall(rb"""mergeCell [^>]*ref=["']([A-Z]+\d+:[A-Z]+\d+)""", page):
        left, top, right, bottom = range_boundaries(name.decode())
        yield top - 1, bottom, left - 1, right


def _xlsx_entries(results: Any, formulas: Any = None) -> Iterable[Iterable[Any]]:
    results.reset_dimensions()
    if formulas is None:
        return results.values
    formulas.reset_dimensions()
    rows, stale = [], []
    for found, written in zip(results.rows, formulas.rows):
        rows.append([entry.value for entry in found])
        for j, (entry, source) in enumerate(zip(found, written)):
            if source.data_type == "f" and entry.data_type == "n":
                stale.append(
                    (rows[-1], j, Uncalculated(getattr(source.value, "text", source.value)))
                )
    # Some programs write 0 for the result of every formula.
    all_zero = len(stale) > 2 and not any(row[j] for row, j, _ in stale)
    for row, j, formula in stale:
        if row[j] is None or all_zero:
            row[j] = formula
    return rows


def read_xls(file: BinaryIO, hints: Hints) -> Table:
    xlrd = library("xlrd", "xls")

    log = io.StringIO()

    def values(sheet: Any, number: int) -> Iterator[Any]:
        for entry in sheet.row(number):
            if entry.ctype == xlrd.XL_CELL_DATE:
                yield xlrd.xldate_as_datetime(entry.value, book.datemode)
            elif entry.ctype == xlrd.XL_CELL_ERROR:
                yield xlrd.error_text_from_code[entry.value]
            else:
                yield bool(entry.value) if entry.ctype == xlrd.XL_CELL_BOOLEAN else entry.value

    with reading("xls, and may be an encrypted workbook"):
        book = xlrd.open_workbook(file_contents=file.read(), logfile=log, formatting_info=True)
        sheets = {
            sheet.name: _rows((values(sheet, i) for i in range(sheet.nrows)), sheet.merged_cells)
            for sheet in book.sheets()
        }
    pass_on("xls", log.getvalue().splitlines())
    return _chosen(sheets, [*sheets], hints)


def _entry(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Typed(str(value).removesuffix(".0"))
    return value if isinstance(value, Uncalculated) else text(value)


def _rows(values: Iterable[Iterable[Any]], merged: Iterable[_Range]) -> list[Row]:
    """A merged cell's value holds for its whole range, in the rows that hold something else.

    A title thus stays one entry, and a record that is two rows high stays one record.
    """
    rows = [[*map(_entry, row)] for row in values]
    filled = [sum(map(bool, row)) for row in rows]
    widest = max(map(len, rows), default=0)
    for top, bottom, left, right in merged:
        if top < len(rows) and left < len(rows[top]) and (value := rows[top][left]):
            for i in range(top, min(bottom, len(rows))):
                if filled[i] > (i == top):
                    rows[i] += [""] * (widest - len(rows[i]))
                    rows[i][left:right] = [value] * (min(right, widest) - left)
    return [(line, entries) for line, entries in enumerate(rows, 1) if any(entries)]


def _chosen(sheets: dict[str, list[Row]], titles: list[str], hints: Hints) -> Table:
    counts = {title: _n_numbers(rows) for title, rows in sheets.items()}
    # A page of remarks may hold a few numbers too.
    least = min(max(counts.values(), default=0) / 20, 30)
    likely = [title for title, count in counts.items() if count > max(least, 1)] or titles[:1]
    title = one_of("sheet", titles, likely, hints.sheet)
    found, notes = sheets[title], [f"read the sheet {title!r}"] * (len(titles) > 1)
    width = max((max(j for j, c in enumerate(entries) if c) + 1 for _, entries in found), default=0)
    check_width(width)
    rows = [(line, (entries + [""] * width)[:width]) for line, entries in found]
    empty = sorted({*range(1, found[-1][0])} - {line for line, _ in found}) if found else []
    return table_of(rows, hints, ",", notes, empty)


def _n_numbers(rows: list[Row]) -> int:
    return sum(is_number(entry) for _, entries in rows[:1000] for entry in entries[:50])
