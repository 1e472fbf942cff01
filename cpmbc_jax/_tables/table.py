"""A table as any reader hands it over, and the checks that the readers share."""

import contextlib
import dataclasses
import importlib
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._text import listed
from .._warnings import warn
from . import limits

# A spreadsheet runs an entry that starts with one of these, unless an apostrophe comes first.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
# What a file can say of a column. The readers pass that on, and `measurements` decides.
TEXT, CATEGORIES, LABELLED = "text", "categories", "labelled codes"
DATES, INDEX, NESTED = "dates", "index", "nested values"
ROW_NAMES = "row names"  # they go with the rows to the output, and are not counted as left out
_NOT_UNDERSTOOD = ", which is not understood"
# The libraries' warnings that do not concern the values.
_HARMLESS = re.compile(
    r"no (default )?style|extension is not supported|header or footer|print area|OLE2|file size",
    re.I,
)
_MOST_WARNINGS = 3

# Its values, with NaN or "" for those that are missing, and what they are if no measurements.
Column = tuple[np.ndarray, str | None]


class Hints(NamedTuple):
    """What the user has said about a file. None leaves a choice to the reader."""

    delimiter: str | None = None
    decimal: str | None = None
    header: bool | None = None
    encoding: str | None = None
    sheet: str | None = None  # or the object, array, embedding or member, where there are several


@dataclasses.dataclass
class Table:
    names: list[str]
    columns: list[np.ndarray]  # of numbers, or of strings as they stand in the file
    lines: np.ndarray  # where each row is in the file, from 1
    unnamed: set[str]  # the names that were made up
    decimal: str = "."
    notes: list[str] = dataclasses.field(default_factory=list)
    unit: str = "row"
    # The columns that the file itself says are no measurements, each with what it is.
    roles: dict[str, str] = dataclasses.field(default_factory=dict)
    absent: tuple[str, ...] = ()  # the user's own codes for a missing value
    weights: np.ndarray | None = None  # of the rows, where the file gives them
    empty_lines: Sequence[int] = ()  # rows of the table that have no entry at all


class Refusal(ValueError):
    """The file is sound, and yet cannot be used as it is."""


def named(given: Sequence[Any], columns: list[np.ndarray], roles: Sequence[Any] = ()) -> Table:
    """Make the names unique. One that is absent becomes x1, x2 and so on, by its place."""
    check_width(len(columns))
    given = [str(name) for name in given]
    names: dict[str, None] = {}
    taken = Counter(given)
    for j, name in enumerate(given):
        name = " ".join(name.split())
        name = name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_STARTS) else name
        candidate, copy = name or f"x{j + 1}", 1
        while candidate in names or (candidate != name and taken[candidate]):
            copy += 1
            candidate = f"{name or f'x{j + 1}'}_{copy}"
        names[candidate] = None
    if not columns or not len(columns[0]):
        raise Refusal("the file has no rows")
    unnamed = {name for name, original in zip(names, given) if not original}
    found = {name: role for name, role in zip(names, roles) if role}
    return Table([*names], columns, np.arange(len(columns[0])) + 1, unnamed, roles=found)


def text(value: Any) -> str:
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    return "" if value is None else str(value).strip()


def typed(values: np.ndarray) -> Column:
    """A column of a format that has types, and what it is if it holds no numbers."""
    if values.dtype.kind in "fiub":
        return values, None
    if values.dtype.kind in "mM":
        return values.astype(str).astype(object), DATES
    return np.array([text(value) for value in values], object), TEXT


def labelled(values: np.ndarray, codes: Collection[float]) -> Column:
    """Numbers of which these `codes` have labels. A measurement may have a few, such as for 99."""
    present = values[~np.isnan(values)]
    return values, LABELLED if len(present) and np.isin(present, [*codes]).all() else None


def not_understood(kind: str) -> str:
    """What a column is whose type the reader does not know."""
    return kind + _NOT_UNDERSTOOD


def is_understood(role: str) -> bool:
    return not role.endswith(_NOT_UNDERSTOOD)


def of_typed(names: Sequence[Any], columns: Sequence[Column]) -> Table:
    return named(names, [values for values, _ in columns], [role for _, role in columns])


def of_pairs(found: Sequence[tuple[str, Column]]) -> Table:
    """From columns that each come with their name."""
    return of_typed([name for name, _ in found], [column for _, column in found])


def one_of(kind: str, names: Sequence[str], likely: Sequence[str], wanted: str | None) -> str:
    """The part of a file to read: the `wanted` one, or the only one that is `likely` a table."""
    flag = "--" + (kind if kind in ("sheet", "embedding") else "table")
    if wanted is not None and wanted not in names:
        raise Refusal(f"there is no {kind} {wanted!r}; the {kind}s are {_quoted(names)}")
    if wanted is None and not likely:
        raise Refusal(f"no {kind} of the file is a table of numbers; it has {_quoted(names)}")
    if wanted is None and len(likely) > 1:
        raise Refusal(f"several {kind}s hold numbers ({_quoted(likely)}); choose one with {flag}")
    return likely[0] if wanted is None else wanted


def _quoted(names: Sequence[str]) -> str:
    return listed([repr(name) for name in names], 20) or "none"


def check_size(size: float, binary: bool) -> None:
    if size > (limit := limits.MAX_BINARY_BYTES if binary else limits.MAX_TEXT_BYTES):
        raise Refusal(
            f"the data exceed the limit of {limit >> 30} GiB for this format, once unpacked; use "
            "fewer rows, a .npy file, or the Python API"
        )


def check_width(width: int) -> None:
    if width > limits.MAX_COLUMNS:
        raise Refusal(
            f"the table has {width} columns, over the limit of {limits.MAX_COLUMNS}; check that "
            "rows are observations, or reduce the columns first"
        )


def library(name: str, kind: str) -> Any:
    """One of the optional readers."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise Refusal(f"reading {kind} files needs {name}; run: pip install {name}") from None


@contextlib.contextmanager
def reading(kind: str) -> Iterator[None]:
    """The libraries raise many types for a damaged file, and warn where they have guessed."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    except (Refusal, MemoryError):
        raise
    except Exception as error:
        raise ValueError(
            f"the file cannot be read as {kind} ({error}); if it is damaged or incomplete, copy it "
            "again, and otherwise export the table as CSV"
        ) from None
    for_programmers = DeprecationWarning | PendingDeprecationWarning | FutureWarning | ImportWarning
    said = (str(w.message) for w in caught if not isinstance(w.message, for_programmers))
    pass_on(kind, said)


def pass_on(kind: str, said: Iterable[str]) -> None:
    """Warn of what a library has said while reading."""
    messages = dict.fromkeys(" ".join(one.split()) for one in said if not _HARMLESS.search(one))
    for message in [*messages][:_MOST_WARNINGS]:
        warn(f"the reader of {kind} files says: {message[:300]}; check the values that were read")
