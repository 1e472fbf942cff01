"""Formats whose columns have names and types: parquet, Feather, SPSS, Stata and R data."""

import io
from collections.abc import Collection
from typing import Any, BinaryIO

import numpy as np

from .._data.frames import names_of
from .table import (
    CATEGORIES,
    Column,
    Hints,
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


def read_parquet(file: BinaryIO, _: Hints) -> Table:
    from pyarrow import parquet

    with reading("parquet"):
        source = parquet.ParquetFile(file)
        _check_shape(source.metadata.num_rows, source.metadata.num_columns)
        return _of_arrow(source.read())


def read_feather(file: BinaryIO, _: Hints) -> Table:
    from pyarrow import Table as Frame
    from pyarrow import ipc

    with reading("Feather"):
        source, batches, n_rows = ipc.open_file(file), [], 0
        for number in range(source.num_record_batches):
            batches.append(source.get_batch(number))
            _check_shape(n_rows := n_rows + len(batches[-1]), len(source.schema))
        return _of_arrow(Frame.from_batches(batches, source.schema))


def _check_shape(n_rows: int, n_columns: int) -> None:
    check_width(n_columns)
    check_size(8 * n_rows * n_columns, binary=True)


def _of_arrow(frame: Any) -> Table:
    import pyarrow as pa

    def spelled(column: Any) -> np.ndarray:
        """Arrow spells most dates that are beyond Python's range. The others are left empty."""
        try:
            values = column.cast(pa.string()) if pa.types.is_temporal(column.type) else column
            return np.array([*map(text, values.to_pylist())], object)
        except (OverflowError, ValueError, NotImplementedError):
            return np.full(len(column), "", object)

    def convert(column: Any) -> Column:
        kind = column.type
        if pa.types.is_floating(kind) or pa.types.is_integer(kind):
            return column.to_numpy(), None
        if pa.types.is_decimal(kind):
            return column.cast(pa.float64(), safe=False).to_numpy(), None
        if pa.types.is_temporal(kind):
            return spelled(column), "dates"
        if pa.types.is_nested(kind):
            return spelled(column), "nested values"
        return spelled(column), CATEGORIES if pa.types.is_dictionary(kind) else "text"

    table = of_typed(frame.column_names, [convert(column) for column in frame.columns])
    own = names_of(frame)
    table.roles |= {
        name: "index" for name, given in zip(table.names, frame.column_names) if given not in own
    }
    return table


def _of_frame(frame: Any, coded: Collection[Any] = ()) -> Table:
    """From pandas. The `coded` columns hold numbers that stand for categories."""
    import pandas as pd

    def convert(name: Any, column: Any) -> Column:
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
