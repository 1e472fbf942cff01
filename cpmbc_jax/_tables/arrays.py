"""NumPy's npy and npz files, which are never unpickled."""

import io
import re
from typing import BinaryIO

import numpy as np

from .table import (
    Column,
    Hints,
    Refusal,
    Table,
    check_width,
    of_pairs,
    of_typed,
    one_of,
    reading,
    typed,
)

_PICKLED = "the array holds Python objects, which are not safe to load; save it as floats"


def read_npy(file: BinaryIO, _: Hints) -> Table:
    with reading("npy"):
        if re.search(rb"'\|O'", file.readline(1 << 16)):
            raise Refusal(_PICKLED)
        file.seek(0)
        on_disk = not isinstance(file, io.BytesIO)
        return _of_array(np.load(file.name, "r") if on_disk else np.load(file), {})


def columns_of(array: np.ndarray, prefix: str = "") -> list[tuple[str, Column]]:
    """Each with its name. Without a `prefix` only records have names."""
    if array.ndim not in (1, 2):
        raise Refusal(f"the array has shape {array.shape}; save one of shape (rows, columns)")
    if array.dtype.names:
        return [(name, typed(array[name])) for name in array.dtype.names]
    array = array[:, None] if array.ndim == 1 else array
    check_width(array.shape[1])
    return [(prefix and f"{prefix}_{j}", typed(column)) for j, column in enumerate(array.T, 1)]


def _of_array(array: np.ndarray, others: dict[str, Column]) -> Table:
    """`others` go with the rows, and can serve as labels."""
    found = [*columns_of(array), *others.items()]
    return of_pairs(found)


def read_npz(file: BinaryIO, hints: Hints) -> Table:
    with reading("npz"), np.load(file) as archive:
        arrays, pickled = {}, []
        for name in archive:
            try:
                arrays[name] = archive[name]
            except ValueError:
                pickled.append(name)
    if {"format", "shape", "data"} <= arrays.keys():
        raise Refusal("this is a sparse matrix of SciPy; save its toarray() with numpy.save")
    vectors = {name: array for name, array in arrays.items() if array.ndim == 1}
    tables = [
        n for n, a in arrays.items() if (a.ndim == 2 and a.dtype.kind in "fiu") or a.dtype.names
    ]
    if pickled and (hints.sheet in pickled or not arrays):
        raise Refusal(_PICKLED)
    if not tables and hints.sheet is None and len({len(a) for a in vectors.values()}) == 1:
        table = of_typed([*vectors], [*map(typed, vectors.values())])
    else:
        chosen = one_of("array", [*arrays], tables, hints.sheet)
        beside = (
            n for n, a in vectors.items() if n != chosen and a.shape == arrays[chosen].shape[:1]
        )
        table = _of_array(
            arrays[chosen], {n: (typed(vectors[n])[0], "another array") for n in beside}
        )
        table.notes += [f"read the array {chosen!r}"] * (len(arrays) > 1)
    table.notes += [f"skipped {name!r}, which holds Python objects" for name in pickled]
    return table
