"""Columns of numbers that are no measurements: case numbers, codes of classes, and dates."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

_CASE_NAME = re.compile(
    r"((case|patient|subject|participant|respondent|sample|specimen|record|row|obs|observation)"
    r"[ _.]?(names?|id|no\.?|nr\.?|num|number|#)?|index|idx|#|no\.?|nr\.?|number)",
    re.I,
)
_ID_NAME = re.compile(
    r"(?i:(.*[ _.])?id|unnamed: \d+|__index_level_\d+__|(case|subject|patient)id)|.*[a-z]I[dD]"
)
_CLASS_NAME = re.compile(
    r"(class|label|target|group|cluster|species|type|category)([ _.]?(code|label|no))?", re.I
)
_DATE_NAME = re.compile(r"(.*[ _.])?(date|datum|fecha|timestamp)|date[ _.].*", re.I)
_DAY_NAME = re.compile(r"(.*[ _.])?(days?|time|datetime|dob|born|visit|when|at|on)([ _.].*)?", re.I)
_MOST_CLASSES, _FEWEST_JUDGED = 30, 20
# 1982 to 2036 as a spreadsheet's days, and then as yyyymmdd and as Unix seconds and milliseconds.
_DAYS = ((30_000, 50_000), (19_000_101, 20_991_231), (6e8, 2.1e9), (6e11, 2.1e12))


class Role(NamedTuple):
    what: str
    certain: bool


def is_date_name(name: str) -> bool:
    return bool(_DATE_NAME.fullmatch(name))


def roles(names: Sequence[Any], columns: Sequence[np.ndarray]) -> Iterator[tuple[int, Role]]:
    """The place of each column that is, or may well be, something else than a measurement."""
    levels = [_whole_levels(column) for column in columns]
    few = [found is not None and len(found) <= 12 for found in levels]
    for j, (name, column, own) in enumerate(zip(map(str, names), columns, levels)):
        values = column[~np.isnan(column)]
        if role := _dates(name, values, own) or (own is not None and _cases(name, values, own, j)):
            yield j, role
        elif own is None or not 1 < len(own) <= min(_MOST_CLASSES, len(values) / 2):
            continue
        elif _CLASS_NAME.fullmatch(name):
            yield j, Role("class codes", True)
        elif (
            len(values) >= _FEWEST_JUDGED and len(columns) > 1 and np.mean(values == own[0]) < 0.98
        ):
            # The items of a questionnaire are much alike, and a class stands out from them.
            alike = sum(other is not None and np.array_equal(other, own) for other in levels)
            outer = (
                j in (0, len(columns) - 1) and own[0] in (0, 1) and own[-1] - own[0] == len(own) - 1
            )
            if (outer and alike <= max(len(columns) / 8, 1)) or (
                len(own) <= 3 and 2 * sum(few) <= len(few)
            ):
                yield j, Role("class codes", False)


def _whole_levels(column: np.ndarray) -> np.ndarray | None:
    """The distinct values, if they are whole numbers."""
    if np.any(column[:100] % 1 > 0):
        return None
    values = np.unique(column[~np.isnan(column)])
    return values if len(values) and not np.any(values % 1) else None


def _cases(name: str, values: np.ndarray, levels: np.ndarray, place: int) -> Role | None:
    if len(values) < 3:
        return None
    steps, distinct, judged = (
        np.diff(values),
        len(levels) == len(values),
        len(values) >= _FEWEST_JUDGED,
    )
    if np.all(steps == 1) and (values[0] in (0, 1) or (judged and place == 0)):
        return Role("row numbers", values[0] in (0, 1))
    if _ID_NAME.fullmatch(name) or (_CASE_NAME.fullmatch(name) and distinct):
        return Role("case numbers", True)
    # Numbers that start again, or are shuffled, or have holes.
    counting = np.mean(steps == 1) > 0.75 or (distinct and np.ptp(np.diff(levels)) == 0)
    # An identifier in the first column rises, or has a fixed number of digits.
    coded = (
        distinct
        and place == 0
        and (np.all(steps > 0) or len(f"{levels[0]:.0f}") == len(f"{levels[-1]:.0f}"))
    )
    if _CASE_NAME.fullmatch(name) or (judged and (counting or coded)):
        return Role("case numbers", False)
    return None


def _dates(name: str, values: np.ndarray, levels: np.ndarray | None) -> Role | None:
    if is_date_name(name):
        return Role("dates", True)
    if len(values) < 3:
        return None
    low, high, named = values.min(), values.max(), bool(_DAY_NAME.fullmatch(name))
    within = any(first <= low < high <= last for first, last in _DAYS)
    whole = levels is not None and len(values) >= _FEWEST_JUDGED
    return Role("dates", False) if within and (named or whole) else None
