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
# These only make it likely, and only of whole numbers.
_GROUPING_NAME = re.compile(
    r"(.*[ _.])?(class|label|group|cluster|type|category|code|flag|status|kind|outcome|diagnosis"
    r"|sex|gender|treatment|condition|variety|cultivar|species|region|country)",
    re.I,
)
_TAG_NAME = re.compile(
    r"site|plot|station|batch|block|trial|run|rep(licate)?|accession|serial|key|level_\d"
    r"|(.*[ _.])?(zip|post(al)?|bar)[ _.]?code|zip",
    re.I,
)
_DATE_NAME = re.compile(r"(.*[ _.])?(date|datum|fecha|timestamp)|date[ _.].*", re.I)
_DAY_NAME = re.compile(
    r"(.*[ _.])?(days?|time|datetime|dob|born|visit|when|at|on|start|end"
    r"|(collect|sampl|measur|record|creat|updat|admitt|discharg|enroll)ed)([ _.].*)?",
    re.I,
)
_YEAR_NAME = re.compile(r"(.*[ _.])?(year|yr)", re.I)
_FEW_LEVELS, _MOST_CLASSES, _FEWEST_JUDGED = 12, 30, 20
# 1982 to 2036 as a spreadsheet's days, and then as yyyymmdd and as Unix seconds and milliseconds.
_DAYS = ((30_000, 50_000), (19_000_101, 20_991_231), (6e8, 2.1e9), (6e11, 2.1e12))
STILL_CLUSTERED = "but is clustered as a measurement; drop it if it is not one"


class Role(NamedTuple):
    what: str
    certain: bool
    named: bool = False  # its name speaks for it, and not its values alone


def is_date_name(name: str) -> bool:
    return bool(_DATE_NAME.fullmatch(name))


def roles(names: Sequence[Any], columns: Sequence[np.ndarray]) -> Iterator[tuple[int, Role]]:
    """The place of each column that is, or may well be, something else than a measurement."""
    levels = [_whole_levels(column) for column in columns]
    few = [found is not None and len(found) <= _FEW_LEVELS for found in levels]
    for j, (name, column, own) in enumerate(zip(map(str, names), columns, levels)):
        values = column[~np.isnan(column)]
        if role := _dates(name, values, own) or (own is not None and _cases(name, values, own, j)):
            yield j, role
        elif own is None or not 1 < len(own) <= min(_MOST_CLASSES, len(values) / 2):
            continue
        elif _CLASS_NAME.fullmatch(name):
            yield j, Role("class codes", True)
        elif _GROUPING_NAME.fullmatch(name):
            yield j, Role("class codes", False, named=True)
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
    if len(values) < 3 or len(levels) < 2:
        return None
    steps, distinct = np.diff(values), len(levels) == len(values)
    judged, dense = len(values) >= _FEWEST_JUDGED, np.ptp(np.diff(levels)) == 0
    if np.all(steps == 1) and (values[0] in (0, 1) or (judged and place == 0)):
        return Role("row numbers", values[0] in (0, 1))
    # Numbers that start again, or are shuffled, or have holes.
    counting = np.mean(steps == 1) > 0.75 or (distinct and dense)
    # Each case has a run of rows, as in repeated measurements.
    grouped = place == 0 and dense and len(levels) > _FEW_LEVELS and np.all(steps >= 0)
    if _ID_NAME.fullmatch(name) or (
        _CASE_NAME.fullmatch(name) and (distinct or counting or grouped)
    ):
        return Role("case numbers", True)
    if _CASE_NAME.fullmatch(name) or _TAG_NAME.fullmatch(name):
        return Role("case numbers", False, named=True)
    # An identifier rises, or in the first column has a fixed number of digits.
    digits = {len(f"{level:.0f}") for level in levels[[0, -1]]}
    coded = distinct and (np.all(steps > 0) or (place == 0 and len(digits) == 1))
    return Role("case numbers", False) if judged and (counting or grouped or coded) else None


def _dates(name: str, values: np.ndarray, levels: np.ndarray | None) -> Role | None:
    if is_date_name(name):
        return Role("dates", True)
    if len(values) < 3:
        return None
    low, high, named = values.min(), values.max(), bool(_DAY_NAME.fullmatch(name))
    within = any(first <= low < high <= last for first, last in _DAYS)
    if levels is not None and _YEAR_NAME.fullmatch(name) and 1800 <= low < high <= 2100:
        return Role("dates", False, named=True)
    whole = levels is not None and len(values) >= _FEWEST_JUDGED
    return Role("dates", False, named) if within and (named or whole) else None
