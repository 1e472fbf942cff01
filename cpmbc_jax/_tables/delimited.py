"""From the bytes of a text file to rows of entries."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from .limits import MAX_TEXT_BYTES
from .numerals import is_number, split_unit

# A row's entries, with the line on which it starts.
Row = tuple[int, list[str]]

WHITESPACE = " "
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SNIFFED_ROWS = 300
_NOT_TEXT = "the file is not text, nor in a format that cpmbc fit --help lists; save it as CSV"


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, with every kind of line end made a newline."""
    chosen = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:2000]
    if guessed := not chosen and head.count(0) > len(head) / 4:
        chosen = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(chosen or "utf-8")
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}; try one such as cp1252") from None
    except UnicodeDecodeError:
        if chosen and guessed:
            raise ValueError(_NOT_TEXT) from None
        if chosen:
            raise ValueError(f"the file is not valid {chosen}; pass the right --encoding") from None
        # The code pages agree on digits, so a wrong guess can only misspell names and labels.
        text = data.decode("cp1252", "replace")
        notes.append("read as Windows-1252, since it is not UTF-8; --encoding sets another")
    if "\0" in text.rstrip("\0"):
        raise ValueError(_NOT_TEXT)
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff").rstrip("\0\x1a"))


def _split(lines: Iterable[str], delimiter: str, empty: list[int]) -> Iterator[Row]:
    """The lines that have cells, all of them empty, are added to `empty`."""
    if delimiter == WHITESPACE:
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    try:
        for row in reader:
            entries = [entry.strip().strip("\u200b\ufeff") for entry in row]
            if any(entries):
                if reader.line_num > line and _has_swallowed_rows(row, delimiter):
                    raise csv.Error("a quoted cell runs over several rows")
                yield line, entries
            elif delimiter != WHITESPACE and (len(row) > 1 or row == [""]):
                empty.append(line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}; look there for an unclosed quote") from None


def _has_swallowed_rows(row: list[str], delimiter: str) -> bool:
    """Whether the later lines of a quoted entry are rows of numbers, unlike those of a note."""
    lines = [line.split(delimiter) for entry in row for line in entry.split("\n")[1:] if line]
    n_numbers = max(sum(is_number(entry.strip()) for entry in row), 1)
    rows = [
        c for c in lines if len(c) >= len(row) and sum(is_number(p.strip()) for p in c) >= n_numbers
    ]
    return 2 * len(rows) > len(lines) and (len(row) > 1 or len(rows) > 1)


def _tidy(rows: list[Row], delimiter: str) -> list[Row]:
    """Tabs that only line the columns up leave rows of unequal length, but equally full."""
    if delimiter != "\t" or not rows:
        return rows
    sample = [entries for _, entries in rows[min(len(rows) // 2, 5) :]]
    if len(set(map(len, sample))) < 2 and len(rows[0][1]) >= len(rows[-1][1]):
        return rows
    counts = [sum(map(bool, entries)) for _, entries in rows]
    if set(counts[-len(sample) :]) != {max(counts)}:
        return rows
    return [(line, [entry for entry in entries if entry]) for line, entries in rows]


def _suitability(text: str, delimiter: str) -> tuple[int, float]:
    """The usual number of entries in a row, and the share of numbers; zeros for ragged rows."""
    try:
        found = itertools.islice(_split(io.StringIO(text), delimiter, []), _SNIFFED_ROWS)
        rows = [entries for _, entries in _tidy(list(found), delimiter)]
    except ValueError:
        return 0, 0
    rows = rows[min(len(rows) // 2, 20) :]
    if not rows:
        return 0, 0
    width, count = Counter(map(len, rows)).most_common(1)[0]
    entries = [entry for row in rows[:50] for entry in row if entry]
    n_numbers = sum(is_number(entry) or bool(split_unit(entry)) for entry in entries)
    return (width, n_numbers / len(entries)) if count > len(rows) / 2 else (0, 0)


def _sniff(text: str, decimal: str | None) -> str:
    fits = {d: _suitability(text, d) for d in ("\t", ";", "|", ",", WHITESPACE)}
    shares = {d: share for d, (width, share) in fits.items() if width > 1 and share > 0}
    for rare in ("\t", ";", "|"):
        if rare in shares and not (rare == "\t" and shares.get(",", 0) > shares[rare]):
            return rare
    lines = [line.strip() for line in text[:100_000].split("\n")[:_SNIFFED_ROWS] if line.strip()]
    alone = len(lines) > 1 and all(map(is_number, lines[1:-1] or lines[1:]))
    if alone and fits[","][0] == 2:
        if decimal == ",":
            return ";"
        if "," not in lines[0]:
            raise ValueError(
                f"{lines[1]!r} could be one number or two columns; pass --decimal , for one, "
                "or --delimiter , for two"
            )
    # Where nothing splits the rows evenly there is one column, or an error to report by line.
    return max(shares, key=shares.__getitem__, default=";" if alone else ",")


def split_rows(
    text: str, delimiter: str | None, decimal: str | None
) -> tuple[list[Row], str, list[int]]:
    """The rows that are not empty, the delimiter, and the lines of the rows that are."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        text, delimiter = text[declared.end() - 1 :], delimiter or declared[1]
    longest = csv.field_size_limit(MAX_TEXT_BYTES)
    try:
        delimiter = delimiter or _sniff(text[:2_000_000], decimal)
        empty: list[int] = []
        rows = list(_split(io.StringIO(text), delimiter, empty))
        return _tidy(rows, delimiter), delimiter, empty
    finally:
        csv.field_size_limit(longest)
