"""Formats whose columns have names and types: parquet, Feather, SPSS and Stata."""

import io
import re
from typing import Any, BinaryIO

import numpy as np

from .._data.frames import names_of
from .table import (
    CATEGORIES,
    DATES,
    INDEX,
    LABELLED,
    NESTED,
    TEXT,
    Column,
    Hints,
    Table,
    check_size,
    check_width,
    labelled,
    library,
    not_understood,
    of_typed,
    reading,
    text,
    typed,
)

_SPSS_DATES = re.compile(r"[AEJS]?DATE|[DM]?TIME|YMDHMS|QYR|MOYR|WKYR|WKDAY|MONTH")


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
    described = (frame.schema.pandas_metadata or {}).get("columns", [])
    about = {one.get("field_name", one["name"]): one for one in described}
    columns, own = [], names_of(frame)
    for field, column in zip(frame.schema, frame.columns):
        values, role = _arrow_column(field, column, about.get(field.name, {}))
        columns.append((values, role if field.name in own else INDEX))
    return of_typed(frame.column_names, columns)


def _arrow_column(field: Any, column: Any, about: dict[str, Any]) -> Column:
    """`about` is what pandas has said of it. Parquet keeps only the values of some of its types."""
    import pandas as pd
    import pyarrow as pa

    kind = column.type
    extension = text((field.metadata or {}).get(b"ARROW:extension:name"))
    if isinstance(kind, pa.BaseExtensionType):
        extension, kind = kind.extension_name, kind.storage_type
        column = pa.chunked_array([chunk.storage for chunk in column.chunks], kind)
    if about.get("numpy_type", "").startswith("period["):
        ordinals = column.fill_null(pd.NaT.value).to_numpy()
        periods = pd.PeriodIndex.from_ordinals(
            ordinals, freq=pd.PeriodDtype(about["numpy_type"]).freq
        )
        return np.where(periods.isna(), "", periods.astype(str).to_numpy(object)), DATES
    if pa.types.is_dictionary(kind) or about.get("pandas_type") == "categorical":
        return _spelled(column), CATEGORIES
    if pa.types.is_decimal(kind):
        column = column.cast(kind := pa.float64(), safe=False)
    if pa.types.is_floating(kind) or pa.types.is_integer(kind):
        return column.to_numpy(), not_understood(f"the type {extension}") if extension else None
    role = DATES if pa.types.is_temporal(kind) else NESTED if pa.types.is_nested(kind) else TEXT
    return _spelled(column), role


def _spelled(column: Any) -> np.ndarray:
    """Arrow spells most dates that are beyond Python's range. The others are left empty."""
    import pyarrow as pa

    try:
        values = column.cast(pa.string()) if pa.types.is_temporal(column.type) else column
        return np.array([*map(text, values.to_pylist())], object)
    except (OverflowError, ValueError, NotImplementedError):
        return np.full(len(column), "", object)


def _pandas_column(column: Any) -> Column:
    import pandas as pd

    kinds = pd.api.types
    if kinds.is_numeric_dtype(column):
        return column.to_numpy(np.float64, na_value=np.nan), None
    values, role = typed(column.astype(object).where(column.notna(), None).to_numpy())
    return values, DATES if kinds.infer_dtype(column).startswith(("date", "time")) else role


def read_spss(file: BinaryIO, _: Hints) -> Table:
    pyreadstat = library("pyreadstat", "SPSS")
    with reading("SPSS"):
        frame, about = pyreadstat.read_sav(file)

    def convert(name: str) -> Column:
        (values, role), level = _pandas_column(frame[name]), about.variable_measure.get(name)
        if _SPSS_DATES.match(about.original_variable_types.get(name) or ""):
            return values, DATES
        if role or level in ("scale", "ordinal"):
            return values, role
        if level == "nominal":
            return values, CATEGORIES
        return labelled(values, about.variable_value_labels.get(name, ()))

    check_width(frame.shape[1])
    return of_typed(frame.columns, [*map(convert, frame.columns)])


def read_stata(file: BinaryIO, _: Hints) -> Table:
    import pandas as pd

    content = file.read()

    def having_labels(names: list[str]) -> list[str]:
        """pandas does not say which set of labels is a variable's, but applies it on request."""
        try:
            shown = pd.read_stata(io.BytesIO(content), columns=names)
        except ValueError:  # it refuses labels that repeat, without naming their variable
            half = len(names) // 2
            return having_labels(names[:half]) + having_labels(names[half:]) if half else names
        return [n for n in names if all(isinstance(v, str) for v in shown[n].dropna().unique())]

    with reading("Stata"), pd.read_stata(io.BytesIO(content), iterator=True) as source:
        frame, label_sets = source.read(convert_categoricals=False), source.value_labels().values()
        check_width(frame.shape[1])
        columns = {name: _pandas_column(column) for name, column in frame.items()}
        covered = [
            name
            for name, (values, role) in columns.items()
            if not role and any(labelled(values, codes)[1] for codes in label_sets)
        ]
        for name in having_labels(covered) if covered else ():
            columns[name] = columns[name][0], LABELLED
    return of_typed([*columns], [*columns.values()])
