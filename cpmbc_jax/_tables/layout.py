"""Finding the table among rows of entries: its title, its header and its body."""

import dataclasses
import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._text import counted
from .delimited import WHITESPACE, Row
from .numerals import (
    Measured,
    decimal_mark,
    is_missing,
    is_number,
    mostly_numbers,
    number,
    split_unit,
)
from .table import Hints, Table, check_width, named

_LONGEST_PREAMBLE = 30
# The names of rows that summarize the others. Those of the second kind may also name a case, as SD
# does a state, and so count only beside one of the first.
_SUMMARY = re.compile(
    r"(grand |overall )?(totals?|sum|means?|averages?|avg|median)|(standard|std?)\.? ?dev\w*"
    r"|summe|gesamt|mittelwert|moyenne|somme|promedio|suma",
    re.I,
)
_STATISTIC = re.compile(
    r"s\.? ?[de]|sem|std|stabw|(standard|std)\.? ?(err|abw)\w*|écart.type|var(iance)?|range"
    r"|%? ?(cv|rsd) ?%?|min(imum)?|max(imum)?|mode|count|n|iqr|q[13]|\d\d?%|skew(ness)?|kurtosis",
    re.I,
)


def table_of(
    rows: list[Row], hints: Hints, delimiter: str, notes: list[str], empty: Sequence[int] = ()
) -> Table:
    """`empty` are the lines of the rows that have no entry."""
    check_width(max((len(entries) for _, entries in rows[:100]), default=0))
    units = _mark_units(rows)
    names, body = find_table(rows, hints.header, delimiter != WHITESPACE, notes)
    grid = np.empty((len(body), len(body[0][1])), object)
    grid[:] = [entries for _, entries in body]
    # Only columns of numbers have a say, and not a list such as 1,2 among words.
    spaced = grid[:: -(-grid.size // 50_000)].T
    voters = [entry for column in spaced if mostly_numbers([*column]) for entry in column]
    decimal = hints.decimal or decimal_mark(voters, point_is_usual=delimiter != ";")
    if decimal == ",":
        notes.append("read with decimal commas")
    names = names or [""] * grid.shape[1]
    used = [j for j, name in enumerate(names) if name or any(grid[:, j])]
    table = named([names[j] for j in used], [grid[:, j] for j in used])
    notes += [f"{name} is in {units[j]}" for name, j in zip(table.names, used) if j in units]
    lines = np.array([line for line, _ in body])
    above = max((line for line, _ in rows if line < lines[0]), default=lines[0])
    ends = lines[-1] if rows[-1][0] > lines[-1] else math.inf
    if empty := [line for line in empty if above < line < ends]:
        notes.append(f"{counted(len(empty), 'empty row')} left out, from line {empty[0]}")
    fields: Any = {"lines": lines, "decimal": decimal, "notes": notes, "empty_lines": empty}
    return dataclasses.replace(table, unit="line", **fields)


def _mark_units(rows: list[Row]) -> dict[int, str]:
    """Where most entries of a column have one unit, those count as numbers. The result has each."""
    sample, units = (
        [entries for _, entries in rows[min(len(rows) // 2, _LONGEST_PREAMBLE) :][:60]],
        {},
    )
    for j in range(max(map(len, sample), default=0)):
        present = [
            entries[j] for entries in sample if j < len(entries) and not is_missing(entries[j])
        ]
        found = Counter(parts[1] for parts in map(split_unit, present) if parts).most_common(1)
        if found and 2 * found[0][1] > len(present):
            units[j] = found[0][0]
    for _, entries in rows if units else ():
        for j, unit in units.items():
            if j < len(entries) and (parts := split_unit(entries[j])) and parts[1] == unit:
                entry = entries[j] = Measured(entries[j])
                entry.digits = parts[0]
    return units


def find_table(
    rows: list[Row], header: bool | None, aligned: bool, notes: list[str]
) -> tuple[list[str] | None, list[Row]]:
    """The names, if there are any, and the rows of data, all of one length.

    `aligned` says that entries keep their columns when others are empty, unlike between spaces.
    """
    rows = _without_comments(rows, notes)
    if not rows:
        raise ValueError("the file has no rows")
    sample = [entries for _, entries in rows[min(len(rows) // 2, _LONGEST_PREAMBLE) :][:200]]
    width = Counter(map(len, sample)).most_common(1)[0][0]
    numeric = [j for j in range(width) if mostly_numbers([c[j] for c in sample if len(c) > j])]
    if not numeric:
        raise ValueError("no column holds numbers; check the file, or pass --delimiter")

    def n_numbers(entries: list[str]) -> int:
        return sum(j < len(entries) and is_number(entries[j]) for j in numeric)

    def n_words(entries: list[str]) -> int:
        return sum(j < len(entries) and not is_missing(entries[j]) for j in numeric) - n_numbers(
            entries
        )

    top = [entries for _, entries in rows[:_LONGEST_PREAMBLE]]
    whole = next((i for i, c in enumerate(top) if n_numbers(c) == len(numeric)), len(top))
    wordy = [i for i in range(whole) if n_words(top[i]) > n_numbers(top[i]) == 0]
    filled = [sum(map(bool, entries)) for entries in top]
    # Below a row that could be the header, a lone word is more likely a bad value than a name.
    full = next((i for i in wordy if filled[i] >= width and not header), whole)
    wordy = [i for i in wordy if i <= full or n_words(top[i]) > 1]
    titles = next((i for i in range(len(top)) if filled[i] > 1 or n_numbers(top[i])), 0)
    # The header is the row of words that names the most columns, and then the nearest.
    heading = max(wordy, key=lambda i: (len(set(top[i][:width]) - {""}), i), default=None)
    if heading is not None and 2 * n_words(top[heading]) <= len(numeric) and filled[heading] == 1:
        heading = None
    first = max(wordy[-1] + 1 if wordy else 0, titles if width > 1 else 0)
    if header and heading is None:
        heading, first = first, first + 1
    elif header is False:
        heading = None
    elif heading is None and _has_numeric_header(rows[first:], numeric):
        heading, first = first, first + 1
    if skipped := [str(rows[i][0]) for i in range(first) if i != heading]:
        notes.append(f"skipped the text above the table, on line {', '.join(skipped)}")

    body = rows[first:]
    for line, entries in body[(end := len(body) - _n_summary_rows(body)) :]:
        notes.append(f"skipped the row {next(filter(None, entries))!r} on line {line}")
    del body[end:]
    if not body:
        raise ValueError("the file has a header but no rows of data")
    names = None if heading is None else list(rows[heading][1])
    if names is not None and len(names) == width - 1 and any(entries[-1] for entries in sample):
        names.insert(0, "")  # R names every column but that of the row names
    if names is not None and aligned:
        width = max(width, max(j for j, name in enumerate(names) if name) + 1)
    for line, entries in body:
        _even_out(line, entries, width, aligned)
    if names is not None:
        _even_out(rows[heading or 0][0], names, width, aligned)
    return names, body


def _n_summary_rows(body: list[Row]) -> int:
    """At the end of the table. A word that a row of data has too is a value, and no such name."""
    words: list[str] = []
    for _, entries in body[:1:-1]:
        word = next(filter(None, entries))
        if not any(kind.fullmatch(word.rstrip(":. ")) for kind in (_SUMMARY, _STATISTIC)):
            break
        words.append(word)
    while words and any(words[-1] in entries for _, entries in body[: -len(words)]):
        words.pop()
    certain = any(_SUMMARY.fullmatch(word.rstrip(":. ")) for word in words)
    return len(words) if certain and len(set(words)) == len(words) else 0


def _without_comments(rows: list[Row], notes: list[str]) -> list[Row]:
    """Drop lines of the form "# words", unless such entries are the rule or one heads the table."""
    marked = [row for row in rows if row[1][0].startswith("#")]
    if not marked or len(marked) > len(rows) / 2:
        return rows
    width = Counter(len(entries) for _, entries in rows[:300]).most_common(1)[0][0]
    comments = {line for line, entries in marked if len(entries) != width or not any(entries[1:])}
    comments -= {
        line for line, entries in marked if is_missing(entries[0]) or entries[0][-1] in "!?"
    }
    if comments:
        notes.append(f"skipped {len(comments)} comment lines, the first on line {min(comments)}")
    return [row for row in rows if row[0] not in comments]


def _has_numeric_header(rows: list[Row], numeric: list[int]) -> bool:
    """Names such as 0, 1, 2 or 2019, 2020 would pass for a row of data. Raises if in doubt."""
    sample = [entries for _, entries in rows[:200]]
    # pandas and R leave the names of their row labels empty.
    n_labels = next(j for j, entry in enumerate(sample[0]) if entry)
    labelled = n_labels > 0 and all(any(entries[:n_labels]) for entries in sample[1:])
    numeric = [j for j in numeric if n_labels * labelled <= j < len(sample[0])]
    # A frame's own columns have words for names, beside those that an array gave it.
    worded = [j for j in numeric if not (is_number(sample[0][j]) or is_missing(sample[0][j]))]
    numeric = [j for j in numeric if j not in worded]
    table = np.array([[_value(entries, j) for j in numeric] for entries in sample], float)
    if len(table) < 3 or not numeric:
        return False
    if labelled and table[0].tolist() == [*range(len(numeric))]:
        return True
    if not _could_be_names(table[0], table[1:]):
        return False
    if labelled or worded:
        return True
    raise ValueError(
        f"line {rows[0][0]} could be column names or data; pass --header or --no-header"
    )


def _could_be_names(first: np.ndarray, rest: np.ndarray) -> bool:
    fractional = np.mean(rest % 1 == 0) < 0.5
    if len(first) == 1:
        return bool(first[0] == 0 and fractional and rest.all() and np.any(np.diff(rest.T) < 0))
    steps = np.diff(first)
    regular = np.all(steps == steps[0]) and steps[0] >= 1 and np.all(first % 1 == 0)
    regular &= (steps[0] == 1 or len(first) > 2) and not np.all(np.diff(rest[0]) == steps)
    if regular and (fractional or np.mean(first > rest) in (0, 1)):
        return True
    # Wavelengths and times rise or fall unevenly, and far from the values below them.
    low, high = np.fmin.reduce(rest, None), np.fmax.reduce(rest, None)
    apart = np.mean((first < 2 * low - high) | (first > 2 * high - low)) > 0.5
    return bool(apart and len(first) > 2 and abs(np.sign(steps).sum()) == len(steps))


def _value(entries: list[str], place: int) -> float | None:
    if place >= len(entries):
        return None
    value = number(entries[place], ".")
    return number(entries[place], ",") if value is None else value


def _even_out(line: int, entries: list[str], width: int, aligned: bool) -> None:
    if any(entries[width:]) or (len(entries) < width and not aligned):
        raise ValueError(
            f"line {line} has {len(entries)} cells where the other rows have {width}; correct that "
            "line, or pass --delimiter"
        )
    entries[:] = (entries + [""] * width)[:width]
