"""Reading the text of an entry as a number, in the ways that people write numbers."""

import functools
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

MISSING = frozenset(("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "?", "-", "--", "."))

_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'"})
_SIGN_OF_MONEY = r"[$£¥₠-₿]"
_MONEY = rf"[A-Z]{{0,2}}{_SIGN_OF_MONEY}|(?:USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|SEK|NOK|DKK) "
_DIGITS = r"[-+]?[\d.,' ]*?[\d.,](?:[eE][-+]?\d+)?"
_DECORATED = re.compile(rf"([-+]?)(?:{_MONEY})? ?({_DIGITS}) ?(?:{_SIGN_OF_MONEY}|%)?")
_DATE = re.compile(r"\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3})\1\d{1,4}([ T].*)?|\d{1,2}:\d\d.*")


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping}' ])(\d{{2,3}}\3)*\d{{3}})"
    return re.compile(rf"[-+]?({whole}(\{mark}\d*)?|\{mark}\d+)([eE][-+]?\d+)?", re.ASCII)


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


_WITH_UNIT = re.compile(
    r"(.{0,40}?\d) ?([^\W\d]{1,12}|[°‰]\w?|[\"″′]$)((?:[/·*^ -]?[\w°²³]){0,10})"
)
_NO_UNITS = re.compile(
    r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|[ap]m|st|nd|rd|th|[ex_]|[⁰¹²³⁴-⁹₀-₉].*", re.I
)
_LONGEST_NUMBER = 400


class Typed(str):
    """An entry that its file holds as a number, and whose text therefore is never parsed."""

    __slots__ = ()


class Measured(str):
    """An entry with the unit that its whole column has."""

    digits: str


class Uncalculated(str):
    """A formula whose file holds no result."""

    __slots__ = ()


def is_missing(entry: str) -> bool:
    return len(entry) < 5 and entry.lower() in MISSING


def is_date(entry: str) -> bool:
    return bool(_DATE.fullmatch(entry))


def number(entry: str, decimal: str) -> float | None:
    """The value with that decimal mark, or None. Currency and percent signs are passed over."""
    if isinstance(entry, Typed):
        return float(entry)
    if len(entry) > _LONGEST_NUMBER:
        return None
    entry = entry.digits if isinstance(entry, Measured) else entry
    # Normalizing would make digits of exponents and of the marks of footnotes.
    if not entry.isascii() and any(unicodedata.category(sign) == "No" for sign in entry):
        return None
    text = unicodedata.normalize("NFKC", entry).translate(_SIGNS)
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    match = _DECORATED.fullmatch(text)
    if not match or not _NUMBER[decimal].fullmatch(text := match[1] + match[2]):
        return None
    return float(re.sub(rf"[^-+\deE{decimal}]", "", text).replace(",", "."))


def is_number(entry: str) -> bool:
    return number(entry, ".") is not None or number(entry, ",") is not None


def split_unit(entry: str) -> tuple[str, str] | None:
    """The number and the unit of an entry such as "1.5 mm"."""
    match = _WITH_UNIT.fullmatch(entry)
    if not match or is_number(entry) or not is_number(match[1]) or _NO_UNITS.fullmatch(match[2]):
        return None
    return match[1], match[2] + match[3]


def numbers(entries: Sequence[str], decimal: str) -> np.ndarray:
    """NaN for a missing entry, and infinity for one that is not a finite number."""
    if decimal == ".":
        try:
            # Python also reads digits with underscores, and words such as "infinity".
            if "_" not in "".join(entries):
                return np.array(entries, np.float64)
        except ValueError:
            pass

    @functools.lru_cache(None, typed=True)
    def value(entry: str) -> float:
        found = np.nan if is_missing(entry) else number(entry, decimal)
        return np.inf if found is None else found

    values = np.array([value(entry) for entry in entries], float)
    percent = np.array([entry.endswith("%") for entry in entries]) & np.isfinite(values)
    others = np.flatnonzero(~percent & np.isfinite(values) & (values != 0))
    if percent.any() and len(others):
        # A spreadsheet stores 45% as 0.45.
        stored = any(isinstance(entries[i], Typed) for i in others.tolist())
        values[percent & (stored or np.abs(values[others]).max() <= 1)] = np.inf
    return values


def why_no_number(entry: object) -> str:
    """For an entry that `numbers` has made infinite."""
    if isinstance(entry, Uncalculated):
        return "a formula that was never calculated"
    if isinstance(entry, str) and entry.endswith("%") and is_number(entry):
        return "a percentage written as text, among numbers that may be fractions of 1"
    return "not a finite number"


def with_point(entry: str) -> str:
    """An entry that is a number with a decimal comma, written with a decimal point."""
    if isinstance(entry, Typed) or number(entry, ",") is None:
        return entry
    digits = entry.digits if isinstance(entry, Measured) else entry
    return entry.replace(digits, digits.replace(".", "").replace(",", "."), 1)


def mostly_numbers(entries: Sequence[str]) -> bool:
    present = [entry for entry in entries if not is_missing(entry)]
    return 2 * sum(map(is_number, present)) > len(present)


def decimal_mark(entries: Sequence[str], point_is_usual: bool) -> str:
    """The mark that more entries need. If none decides, one that could be either is an error."""
    votes, doubtful = {".": 0, ",": 0}, None
    for entry in entries:
        point, comma = number(entry, "."), number(entry, ",")
        if (point is None) != (comma is None):
            votes["." if comma is None else ","] += 1
        elif point != comma and ("," in entry or not point_is_usual):
            doubtful = doubtful or entry
    if doubtful and not any(votes.values()):
        raise ValueError(
            f"{doubtful!r} could have a decimal mark or a thousands separator, and no other "
            "number settles which; pass --decimal . or --decimal ,"
        )
    return "," if votes[","] > votes["."] else "."
