"""Formats whose columns have names and types: parquet, SPSS, Stata, R data and ARFF."""

import io
import re
from collections.abc import Collection
from typing import Any, BinaryIO

import numpy as np

from .table import (
    Hints,
    Refusal,
    Table,
    check_size,
    check_width,
    library,
    of_typed,
    one_of,
    reading,
    text,
    typed,
)

CATEGORIES = "categories"
_Column = tuple[np.ndarray, str | None]
_ATTRIBUTE = re.compile(
    r"""^\s*@attribute\s+(?:'((?:[^'\\]|\\.)*)'|"([^"]*)"|([^\s{]+))\s*(\S.*)$""", re.I | re.M
)


def read_parquet(file: BinaryIO, _: Hints) -> Table:
    import pyarrow as pa
    from pyarrow import parquet

    def convert(column: Any) -> _Column:
        kind = column.type
        if pa.types.is_floating(kind) or pa.types.is_integer(kind):
            return column.to_numpy(), None
        if pa.types.is_decimal(kind):
            return column.cast(pa.float64(), safe=False).to_numpy(), None
        if pa.types.is_temporal(kind):
            # Arrow spells dates that are beyond Python's range.
            values = column.cast(pa.string()).to_pylist()
            return np.array([*map(text, values)], object), "dates"
        values = np.array([*map(text, column.to_pylist())], object)
        return values, CATEGORIES if pa.types.is_dictionary(kind) else "text"

    with reading("parquet"):
        source = parquet.ParquetFile(file)
        check_width(source.metadata.num_columns)
        check_size(8 * source.metadata.num_rows * source.metadata.num_columns, binary=True)
        frame = source.read()
        table = of_typed(frame.column_names, [convert(column) for column in frame.columns])
        index = (frame.schema.pandas_metadata or {}).get("index_columns", [])
    table.roles |= {
        name: "index" for name, own in zip(table.names, frame.column_names) if own in index
    }
    return table


def _of_frame(frame: Any, coded: Collection[Any] = ()) -> Table:
    """From pandas. The `coded` columns hold numbers that stand for categories."""
    import pandas as pd

    def convert(name: Any, column: Any) -> _Column:
        kinds = pd.api.types
        if kinds.is_numeric_dtype(column) and not kinds.is_bool_dtype(column):
            values = column.to_numpy(np.float64, na_value=np.nan)
            return values, CATEGORIES if name in coded else None
        values, role = typed(column.astype(object).where(column.notna(), None).to_numpy())
        if kinds.infer_dtype(column).startswith(("date", "time")):
            return values, "dates"
        return values, CATEGORIES if isinstance(column.dtype, pd.CategoricalDtype) else role

    check_width(frame.shape[1])
    return of_typed(frame.columns, [convert(*item) for item in frame.items()])


def read_spss(file: BinaryIO, _: Hints) -> Table:
    pyreadstat = library("pyreadstat", "SPSS")
    with reading("SPSS"):
        frame, about = pyreadstat.read_sav(file)
    coded = [
        name
        for name, labels in about.variable_value_labels.items()
        if about.variable_measure.get(name) not in ("scale", "ordinal")
        and frame[name].dropna().isin(list(labels)).all()
    ]
    return _of_frame(frame, coded)


def read_stata(file: BinaryIO, _: Hints) -> Table:
    import pandas as pd

    content = file.read()
    with reading("Stata"):
        frame = pd.read_stata(io.BytesIO(content), convert_categoricals=False)
        try:
            labelled = pd.read_stata(io.BytesIO(content)).select_dtypes("category")
        except ValueError:  # pandas refuses labels that repeat
            labelled = {}
    coded = [n for n, c in labelled.items() if all(isinstance(v, str) for v in c.dropna().unique())]
    return _of_frame(frame, coded)


def read_r(file: BinaryIO, hints: Hints) -> Table:
    import pandas as pd

    rdata, single = library("rdata", "R data"), file.read(1) == b"X"
    file.seek(0)

    def as_dates(values: Any, _: Any) -> Any:
        return pd.to_datetime(np.asarray(values, float), unit="D", errors="coerce")

    def as_times(values: Any, _: Any) -> Any:
        return pd.to_datetime(np.asarray(values, float), unit="s", errors="coerce")

    with reading("R data"):
        parsed = rdata.parser.parse_data(file.read(), extension=".rds" if single else ".rda")
        classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": as_dates, "POSIXct": as_times}
        found = rdata.conversion.convert(parsed, classes, default_encoding="utf8")
    objects = {"data": found} if single else found
    tables = [name for name, one in objects.items() if getattr(one, "ndim", 0) == 2]
    chosen = one_of("object", [*objects], tables, hints.sheet)
    with reading("a data frame or a matrix"):
        one = objects[chosen]
        frame = one.to_pandas() if hasattr(one, "to_pandas") else pd.DataFrame(one)
    table = _of_frame(frame.rename(columns=lambda name: name if isinstance(name, str) else ""))
    table.notes += [f"read the object {chosen!r}"] * (len(objects) > 1)
    return table


def read_arff(content: str, notes: list[str]) -> Table:
    """pandas reads the rows, since SciPy's reader refuses columns of strings."""
    import pandas as pd

    header, *rest = re.split(r"(?im)^\s*@data\b.*", content, maxsplit=1)
    attributes = [("".join(names), kind) for *names, kind in _ATTRIBUTE.findall(header)]
    body = re.sub(r"(?m)^\s*%.*", "", "".join(rest))
    if body.lstrip().startswith("{"):
        raise Refusal("this ARFF file is sparse; save it in the dense form, or as CSV")
    with reading("ARFF"):
        quote = '"' if body.count('"') > body.count("'") else "'"
        how = {"quotechar": quote, "escapechar": "\\", "skipinitialspace": True, "dtype": object}
        frame = pd.read_csv(
            io.StringIO(body),
            sep=r"," if "," in body else "\t",
            header=None,
            na_filter=False,
            **how,
        )
        frame = (
            frame.iloc[:, :-1]
            if frame.shape[1] > len(attributes) and not frame.iloc[:, -1].any()
            else frame
        )
    if frame.shape[1] != len(attributes):
        raise Refusal(
            f"there are {len(attributes)} attributes, but rows of {frame.shape[1]} cells; mend that"
        )
    roles = {"{": CATEGORIES, "s": "text", "d": "dates"}
    columns = [
        (typed(frame[j].to_numpy(object))[0], roles.get(kind[0].lower()))
        for j, (_, kind) in enumerate(attributes)
    ]
    table = of_typed([name.replace("\\", "") for name, _ in attributes], columns)
    table.notes += notes
    return table
