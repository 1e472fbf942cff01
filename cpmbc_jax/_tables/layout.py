"""Finding the table among rows of cells: its title, its header and its body."""

import re
from collections import Counter

import numpy as np

from .cells import is_missing, is_number, number
from .delimited import Row

_LONGEST_PREAMBLE = 30
_TOTALS = re.compile(r"(grand )?totals?:?|sum|mean|average", re.IGNORECASE)


def find_table(
    rows: list[Row], header: bool | None, aligned: bool, notes: list[str]
) -> tuple[list[str] | None, list[Row]]:
    """The names, if there are any, and the rows of data, all of one length.

    `aligned` says that cells keep their columns when others are empty, unlike between spaces.
    """
    rows = _without_comments(rows, notes)
    if not rows:
        raise ValueError("the file has no rows")
    sample = [cells for _, cells in rows[min(len(rows) // 2, _LONGEST_PREAMBLE) :][:200]]
    width = Counter(map(len, sample)).most_common(1)[0][0]
    numeric = [j for j in range(width) if _mostly_numbers([c[j] for c in sample if len(c) > j])]
    if not numeric:
        raise ValueError("no column holds numbers; check the file, or pass --delimiter")

    def n_numbers(cells: list[str]) -> int:
        return sum(j < len(cells) and is_number(cells[j]) for j in numeric)

    def n_words(cells: list[str]) -> int:
        return sum(j < len(cells) and not is_missing(cells[j]) for j in numeric) - n_numbers(cells)

    top = [cells for _, cells in rows[:_LONGEST_PREAMBLE]]
    whole = next((i for i, c in enumerate(top) if n_numbers(c) == len(numeric)), len(top))
    wordy = [i for i in range(whole) if n_words(top[i]) > n_numbers(top[i]) == 0]
    filled = [sum(map(bool, cells)) for cells in top]
    # Below a row that could be the header, a lone word is more likely a bad value than a name.
    full = next((i for i in wordy if filled[i] >= width and not header), whole)
    wordy = [i for i in wordy if i <= full or n_words(top[i]) > 1]
    titles = next((i for i in range(len(top)) if filled[i] > 1 or n_numbers(top[i])), 0)
    # The header is the row of words that names the most columns, and then the nearest.
    named = max(wordy, key=lambda i: (len(set(top[i][:width]) - {""}), i), default=None)
    if named is not None and 2 * n_words(top[named]) <= len(numeric) and filled[named] == 1:
        named = None
    first = max(wordy[-1] + 1 if wordy else 0, titles if width > 1 else 0)
    if header and named is None:
        named, first = first, first + 1
    elif header is False:
        named = None
    elif named is None:
        _refuse_numeric_header(rows[first:], numeric)
    if skipped := [str(rows[i][0]) for i in range(first) if i != named]:
        notes.append(f"skipped what stands above the data on line {', '.join(skipped)}")

    body = rows[first:]
    if len(body) > 2 and _TOTALS.fullmatch(word := next(c for c in body[-1][1] if c)):  # noqa: SIM102
        if all(word not in cells for _, cells in body[:-1]):
            notes.append(f"skipped the row {word!r} on line {body.pop()[0]}")
    if not body:
        raise ValueError("the file has a header but no rows of data")
    names = None if named is None else list(top[named])
    if names is not None and len(names) == width - 1 and any(cells[-1] for cells in sample):
        names.insert(0, "")  # R names every column but that of the row names
    if names is not None and aligned:
        width = max(width, max(j for j, name in enumerate(names) if name) + 1)
    for line, cells in body:
        _even_out(line, cells, width, aligned)
    if names is not None:
        _even_out(rows[named or 0][0], names, width, aligned)
    return names, body


def _without_comments(rows: list[Row], notes: list[str]) -> list[Row]:
    """Drop lines of the form "# words", unless such cells are the rule or one heads the table."""
    marked = [row for row in rows if row[1][0].startswith("#")]
    if not marked or len(marked) > len(rows) / 2:
        return rows
    width = Counter(len(cells) for _, cells in rows[:300]).most_common(1)[0][0]
    comments = {line for line, cells in marked if len(cells) != width or not any(cells[1:])}
    comments -= {line for line, cells in marked if is_missing(cells[0]) or cells[0][-1] in "!?"}
    if comments:
        notes.append(f"skipped {len(comments)} comment lines, the first on line {min(comments)}")
    return [row for row in rows if row[0] not in comments]


def _mostly_numbers(cells: list[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_number, present)) > len(present)


def _refuse_numeric_header(rows: list[Row], numeric: list[int]) -> None:
    """Names such as 0, 1, 2 or 2019, 2020 would pass for a row of data."""
    table = np.array(
        [[number(c[j], ".") if j < len(c) else None for j in numeric] for _, c in rows[:200]], float
    )
    if len(table) < 3 or len(numeric) < 2:
        return
    first, steps = table[0], np.diff(table, axis=1)
    regular = np.all(steps[0] == steps[0, 0]) and steps[0, 0] >= 1 and np.all(first % 1 == 0)
    unlike = np.mean(table[1:] % 1 == 0) < 0.5 or np.mean(first > table[1:]) in (0, 1)
    if regular and unlike and (steps[0, 0] == 1 or len(numeric) > 2):  # noqa: SIM102
        if not np.all(steps[1] == steps[0]):
            raise ValueError(
                f"line {rows[0][0]} could be column names or data; pass --header or --no-header"
            )


def _even_out(line: int, cells: list[str], width: int, aligned: bool) -> None:
    if any(cells[width:]) or (len(cells) < width and not aligned):
        raise ValueError(
            f"line {line} has {len(cells)} cells where the other rows have {width}; mend that "
            "line, or pass --delimiter"
        )
    cells[:] = (cells + [""] * width)[:width]
