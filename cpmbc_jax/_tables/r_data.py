"""R's rds and RData files.

`rdata` parses them. Its conversion to pandas is not used, since it aligns time series, merges
columns of one name, and drops the classes that say what a column's numbers mean.
"""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from .table import (
    CATEGORIES,
    DATES,
    NESTED,
    ROW_NAMES,
    TEXT,
    Column,
    Hints,
    Refusal,
    Table,
    check_width,
    labelled,
    library,
    not_understood,
    of_pairs,
    one_of,
    reading,
    text,
)

# The classes whose numbers are the measurements themselves.
_PLAIN = {
    *("numeric", "double", "integer", "integer64", "logical", "character", "matrix", "array"),
    *(
        "AsIs",
        "ts",
        "mts",
        "zoo",
        "zooreg",
        "xts",
        "table",
        "xtabs",
        "difftime",
        "units",
        "pseries",
    ),
    *("labelled", "haven_labelled", "haven_labelled_spss", "vctrs_vctr", "avector", "pillar_num"),
}
_SECONDS = {"Date": 86_400, "POSIXct": 1}
_OTHER_DATES = {"POSIXlt", "hms", "ITime", "times", "yearmon", "yearqtr", "yearmonth", "nanotime"}


class _Object:
    """A parsed R object, with its attributes."""

    def __init__(self, parsed: Any, encoding: str) -> None:
        while parsed.info.type.name == "REF":
            parsed = parsed.referenced_object
        self.parsed, self.encoding, self.type = parsed, encoding, parsed.info.type.name
        self.attributes = _pairs(parsed.attributes, encoding)

    def items(self) -> list["_Object"]:
        return [_Object(part, self.encoding) for part in self.parsed.value]

    def values(self) -> np.ndarray:
        """Strings, with "" for NA, or floats, with NaN."""
        from rdata.conversion import convert_char

        if self.type == "STR":
            found = (convert_char(c, default_encoding=self.encoding) for c in self.parsed.value)
            return np.array([*map(text, found)], object)
        values = self.parsed.value
        if "integer64" in self.strings("class"):
            values = np.ma.masked_equal(np.asarray(values, np.float64).view(np.int64), -(2**63))
        values = np.ma.filled(values.astype(np.float64), np.nan)
        return np.where(np.isnan(values), np.nan, values)  # arithmetic on R's own NA would warn

    def strings(self, attribute: str) -> list[str]:
        found = self.attributes.get(attribute)
        return [*found.values()] if found is not None and found.type == "STR" else []

    def numbers(self, attribute: str) -> np.ndarray:
        found = self.attributes.get(attribute)
        return found.values() if found is not None and found.is_numeric else np.zeros(0)

    def names_along(self, axis: int) -> list[str]:
        """Of a matrix's rows or columns."""
        names = self.attributes["dimnames"].items()[axis] if "dimnames" in self.attributes else None
        return [*names.values()] if names is not None and names.type == "STR" else []

    @property
    def is_numeric(self) -> bool:
        return self.type in ("REAL", "INT")

    @property
    def is_frame(self) -> bool:
        return self.type == "VEC" and "data.frame" in self.strings("class")


def _pairs(node: Any, encoding: str) -> dict[str, _Object]:
    found = {}
    while node is not None and node.info.type.name == "LIST":
        name = _Object(node.tag, encoding).parsed.value.value.decode(errors="replace")
        found[name], node = _Object(node.value[0], encoding), node.value[1]
    return found


def read_r(file: BinaryIO, hints: Hints) -> Table:
    rdata, content = library("rdata", "R data"), file.read()
    with reading("R data"):
        single = not content.startswith(b"RD")
        parsed = rdata.parser.parse_data(content, extension=".rds" if single else ".rda")
        top, encoding = parsed.object, parsed.extra.encoding or "utf8"
        objects = {"data": _Object(top, encoding)} if single else _pairs(top, encoding)
        vectors = [name for name, one in objects.items() if one.is_numeric]
        tables = [n for n, o in objects.items() if o.is_frame or len(o.numbers("dim")) == 2]
        chosen = one_of("object", [*objects], tables or vectors, hints.sheet)
        one = objects[chosen]
        if chosen not in (*tables, *vectors) or len(one.numbers("dim")) > 2:
            raise Refusal(f"{chosen!r} is not a data frame, matrix or vector; save one of those")
        rows = one.strings("row.names") or one.names_along(0)
        n_rows = _n_rows(one)
        found = [*_columns("", one, n_rows)]
        # They come last, so that the places of the columns are those in R.
        found += [("row.names", (np.array(rows, object), ROW_NAMES))] * bool(rows)
    table = of_pairs(found)
    table.notes += [f"read the object {chosen!r}"] * (len(objects) > 1)
    return table


def _n_rows(one: _Object) -> int:
    if not one.is_frame:
        return int([*one.numbers("dim"), len(one.parsed.value)][0])
    names = one.attributes["row.names"].values()
    compact = len(names) == 2 and names.dtype != object and np.isnan(names[0])  # NA and the count
    return int(abs(names[1])) if compact else len(names)


def _columns(name: str, one: _Object, n_rows: int) -> Iterator[tuple[str, Column]]:
    """A column of a frame may itself be a matrix or a frame."""
    prefix = name and name + "."
    if one.is_frame:
        parts = one.items()
        for own, part in zip(one.strings("names") or [""] * len(parts), parts):
            yield from _columns(prefix + own, part, n_rows)
        return
    values, role = _vector(one, n_rows)
    if len(one.numbers("dim")) < 2 or (name and len(values) == n_rows):
        yield name, (values, role)
        return
    check_width(width := len(values) // max(n_rows, 1))
    names = one.names_along(1) or [name and str(j + 1) for j in range(width)]
    for own, column in zip(names, values.reshape(width, n_rows)):
        yield prefix + own, (column, role)


def _vector(one: _Object, n_rows: int) -> Column:
    classes = one.strings("class")
    if one.type not in ("REAL", "INT", "LGL", "STR"):
        role = NESTED if one.type == "VEC" else not_understood(f"R's type {one.type}")
        return np.full(n_rows, "", object), DATES if _OTHER_DATES & {*classes} else role
    values = one.values()
    if one.type == "STR":
        return values, TEXT
    if one.type == "LGL" or "factor" in classes:
        levels = ["", *(["False", "True"] if one.type == "LGL" else one.strings("levels"))]
        places = np.nan_to_num(values + (one.type == "LGL")).astype(int)
        return np.array(levels, object)[places], TEXT if one.type == "LGL" else CATEGORIES
    for kind in _SECONDS.keys() & {*classes}:
        known = np.abs(values) < 1e12
        moments = (np.where(known, values, 0) * _SECONDS[kind]).astype("datetime64[s]")
        spelled = np.datetime_as_string(moments, "D" if kind == "Date" else "s")
        return np.where(known, spelled, "").astype(object), DATES
    if _OTHER_DATES & {*classes}:
        return values, DATES
    if unknown := [kind for kind in classes if kind not in _PLAIN]:
        return values, not_understood(f"R's class {unknown[0]}")
    low, high = [*one.numbers("na_range"), np.inf, -np.inf][:2]
    absent = np.isin(values, one.numbers("na_values")) | ((low <= values) & (values <= high))
    return labelled(np.where(absent, np.nan, values), one.numbers("labels"))
