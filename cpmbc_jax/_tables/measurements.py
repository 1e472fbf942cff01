"""Telling which columns of a table hold measurements."""

import itertools

import numpy as np

from .._data.roles import is_date_name, roles
from .._text import listed
from . import numerals
from .table import CATEGORIES, Table

_JUDGED_ENTRIES = 2000
_UNCALCULATED, _MIXED_UNITS = "formulas that were never calculated", "mixed units"


def values_of(table: Table, column: np.ndarray) -> np.ndarray:
    if column.dtype == object:
        values = numerals.numbers(column.tolist(), table.decimal)
    else:
        values = np.asarray(column, np.float64)
    codes = np.array([numerals.number(code, ".") for code in table.absent], float)
    if column.dtype == np.float32:
        codes = codes.astype(np.float32)
    return np.where(np.isin(values, codes), np.nan, values) if table.absent else values


def _not_numeric(name: str, column: np.ndarray) -> str | None:
    """Why a column is no measurement, if it is not. Half of its entries being numbers is enough."""
    if is_date_name(name):
        return "dates"  # spreadsheets and databases often write them as numbers
    if column.dtype != object:
        return "empty" if np.isnan(column).all() else None
    present = [entry for entry in column if not numerals.is_missing(entry)]
    present = present[:: -(-len(present) // _JUDGED_ENTRIES) or 1]
    if not present:
        return "empty"
    if 2 * sum(map(numerals.is_number, present)) >= len(present):
        return None
    if any(isinstance(entry, numerals.Uncalculated) for entry in present):
        return _UNCALCULATED
    units = [parts[1] for parts in map(numerals.split_unit, present) if parts]
    if 2 * len(units) > len(present) and len(set(units)) <= 4:
        return _MIXED_UNITS
    return "dates" if 2 * sum(map(numerals.is_date, present)) > len(present) else "text"


def measurements(
    table: Table, columns: dict[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], dict[str, str], list[str]]:
    """The values of the columns that hold them, what the others are, and what is doubtful."""
    left_out = {name: why for name, c in columns.items() if (why := _not_numeric(name, c))}
    typed = {n: table.roles[n] for n in columns if n in table.roles}
    stored = [n for n, role in typed.items() if role in ("text", CATEGORIES) and n not in left_out]
    if all(name in left_out or name in typed for name in columns):
        # A file that types nothing as a number is taken by its looks.
        typed = {name: role for name, role in typed.items() if name not in stored}
        stored = []
    left_out |= typed
    used = {name: values_of(table, c) for name, c in columns.items() if name not in left_out}

    # pandas and R leave the names of their row labels empty.
    leading = [*itertools.takewhile(table.unnamed.__contains__, table.names)]
    leading *= table.unit == "line" and len(leading) < len(table.names)
    for name in leading:
        if name in used and len(used) > 1 and not np.any(np.nan_to_num(used[name], posinf=0) % 1):
            left_out[name] = "row numbers"
            del used[name]
    likely: dict[str, list[str]] = {}
    names = list(used)
    for j, role in roles(names, [np.where(np.isinf(v), np.nan, v) for v in used.values()]):
        if role.certain and len(used) > 1:
            left_out[names[j]] = role.what
            del used[names[j]]
        else:
            likely.setdefault(role.what, []).append(names[j])
    if nameless := [name for name in leading if name in used]:
        likely["an index"] = nameless

    messages = [
        f"{_columns(some)} may hold {what}, and not measurements; if so, leave that out with "
        + ("--label or --columns" if what == "class codes" else "--columns")
        for what, some in likely.items()
    ]
    remedies = {
        _UNCALCULATED: "open the workbook in a spreadsheet program, and save it",
        _MIXED_UNITS: "convert them to one unit",
    }
    for why, remedy in remedies.items():
        if some := [name for name in left_out if left_out[name] == why]:
            messages.append(f"left out {_columns(some)} for {why}; {remedy}")
    if stored:
        messages.append(
            f"left out {_columns(stored)}, typed as text or categories; --columns can take them"
        )
    return used, left_out, messages


def _columns(names: list[str]) -> str:
    return f"column{'s' * (len(names) > 1)} {listed([repr(name) for name in names])}"
