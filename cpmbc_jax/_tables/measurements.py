"""Telling which columns of a table hold measurements."""

import itertools

import numpy as np

from .._data.roles import is_date_name, roles
from .._text import listed
from . import numerals
from .table import CATEGORIES, DATES, LABELLED, TEXT, Table, is_understood

_JUDGED_ENTRIES = 2000
_UNCALCULATED, _MIXED_UNITS = "formulas that were never calculated", "mixed units"
_REMEDIES = {
    _UNCALCULATED: "open the workbook in a spreadsheet program, and save it",
    _MIXED_UNITS: "convert them to one unit",
}
_CODED, _CLASSES = (TEXT, CATEGORIES, LABELLED), "class codes"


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
        return DATES  # spreadsheets and databases often write them as numbers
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
    return DATES if 2 * sum(map(numerals.is_date, present)) > len(present) else TEXT


def measurements(
    table: Table, columns: dict[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], dict[str, str], list[str]]:
    """The values of the columns that hold them, what the others are, and what is doubtful.

    What the file says of a column comes first, and then what its name and values suggest.
    """
    no_numbers = {name: why for name, c in columns.items() if (why := _not_numeric(name, c))}
    stated = {name: table.roles[name] for name in columns if name in table.roles}
    left_out = no_numbers | stated
    # These look like numbers, and their file says that they are none.
    disputed = [name for name, role in stated.items() if role in _CODED and name not in no_numbers]
    used, others, likely = _judged(table, {n: c for n, c in columns.items() if n not in left_out})
    messages = []
    identifiers = [n for what, some in likely.items() if what != _CLASSES for n in some]
    if disputed and used.keys() <= {*identifiers}:
        # Nothing else is a measurement, as in a questionnaire whose items all have labels.
        others |= {n: what for what, some in likely.items() for n in some}
        used, more, likely = _judged(table, {name: columns[name] for name in disputed})
        left_out = {name: why for name, why in left_out.items() if name not in used} | more
        if coded := [name for name in used if stated[name] != TEXT]:
            messages.append(
                f"the file marks {_columns(coded)} as {stated[coded[0]]}; the numbers are taken as "
                "measurements, since the file has no others. Use --columns to choose among them"
            )
    elif disputed:
        kinds = " or ".join(dict.fromkeys(stated[name] for name in disputed))
        messages.append(
            f"left out {_columns(disputed)}, which the file marks as {kinds}; to use the numbers "
            "as measurements, name the columns in --columns"
        )
    left_out |= others

    messages += [
        f"{_columns(some)} may hold {what}, and not measurements; if so, leave that out with "
        + ("--label or --columns" if what == _CLASSES else "--columns")
        for what, some in likely.items()
    ]
    for why in dict.fromkeys(left_out.values()):
        if why in _REMEDIES or not is_understood(why):
            some = [name for name in left_out if left_out[name] == why]
            remedy = _REMEDIES.get(why, "to use the stored numbers, name the columns in --columns")
            messages.append(f"left out {_columns(some)} for {why}; {remedy}")
    return used, left_out, messages


def _judged(
    table: Table, columns: dict[str, np.ndarray]
) -> tuple[dict[str, np.ndarray], dict[str, str], dict[str, list[str]]]:
    """Columns of numbers: those to use, what the others are, and what some of the used may be."""
    used, left_out = {name: values_of(table, column) for name, column in columns.items()}, {}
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
        if role.certain and len(table.names) > 1:
            left_out[names[j]] = role.what
            del used[names[j]]
        else:
            likely.setdefault(role.what, []).append(names[j])
    if nameless := [name for name in leading if name in used]:
        likely["an index"] = nameless
    return used, left_out, likely


def _columns(names: list[str]) -> str:
    return f"column{'s' * (len(names) > 1)} {listed([repr(name) for name in names])}"
