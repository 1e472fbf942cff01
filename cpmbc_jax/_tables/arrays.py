"""Formats that hold an array: npy, npz, AnnData's h5ad, and FCS. None is ever unpickled."""

import io
import math
import re
from typing import Any, BinaryIO

import numpy as np

from .table import (
    Column,
    Hints,
    Refusal,
    Table,
    check_size,
    check_width,
    library,
    of_typed,
    one_of,
    reading,
    typed,
)

_PICKLED = "the array holds Python objects, which are never unpickled; save it as floats"


def read_npy(file: BinaryIO, _: Hints) -> Table:
    with reading("npy"):
        if re.search(rb"'\|O'", file.readline(1 << 16)):
            raise Refusal(_PICKLED)
        file.seek(0)
        on_disk = not isinstance(file, io.BytesIO)
        return _of_array(np.load(file.name, "r") if on_disk else np.load(file), {})


def _of_array(array: np.ndarray, others: dict[str, Column], prefix: str = "") -> Table:
    """`others` go with the rows, and can serve as labels."""
    if array.ndim not in (1, 2):
        raise Refusal(f"the array has shape {array.shape}; save one of shape (rows, columns)")
    if array.dtype.names:
        names, columns = list(array.dtype.names), [array[name] for name in array.dtype.names]
    else:
        array = array[:, None] if array.ndim == 1 else array
        check_width(array.shape[1])
        names, columns = [prefix and f"{prefix}_{j + 1}" for j in range(array.shape[1])], [*array.T]
    return of_typed([*names, *others], [*map(typed, columns), *others.values()])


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
    table.notes += [f"passed over {name!r}, which holds Python objects" for name in pickled]
    return table


def read_h5ad(file: BinaryIO, hints: Hints) -> Table:
    h5py = library("h5py", "h5ad")
    with reading("h5ad"), h5py.File(file) as store:
        if "obs" not in store:
            raise Refusal("this HDF5 file is not AnnData's h5ad; save its table as npy or CSV")
        embeddings = {name: store["obsm"][name] for name in store.get("obsm", ())}
        matrices = embeddings | ({"X": store["X"]} if "X" in store else {})
        likely = ["X_pca"] if "X_pca" in embeddings else [*(embeddings or matrices)]
        wanted = f"X_{hints.sheet}" if f"X_{hints.sheet}" in matrices else hints.sheet
        chosen = one_of("embedding", [*matrices], likely, wanted)
        values, others = _matrix(matrices[chosen]), _annotations(store["obs"])
        table = _of_array(values, {n: (c, "annotation") for n, c in others.items()}, chosen)
        if chosen == "X" and (genes := next(iter(_annotations(store["var"]).values()))).size:
            columns = zip(table.columns, map(table.roles.get, table.names))
            table = of_typed([*genes, *others], [*columns])
    rest = ", ".join(name for name in matrices if name != chosen)
    table.notes.append(f"read {chosen}" + f"; --embedding chooses among {rest}" * bool(rest))
    return table


def _matrix(node: Any) -> np.ndarray:
    from scipy import sparse

    if "column-order" in node.attrs:
        return np.column_stack([*_annotations(node).values()][1:])
    shape = tuple(node.attrs["shape"]) if "shape" in node.attrs else node.shape
    check_width(shape[-1])
    check_size(8 * math.prod(map(int, shape)), binary=True)
    if hasattr(node, "dtype"):
        return node[()]
    kind = sparse.csr_array if node.attrs["encoding-type"] == "csr_matrix" else sparse.csc_array
    matrix = kind(tuple(node[part][()] for part in ("data", "indices", "indptr")), shape)
    matrix.check_format()
    return matrix.toarray()


def _annotations(frame: Any) -> dict[str, np.ndarray]:
    """The index of an AnnData frame, and then its columns."""
    if hasattr(frame, "dtype"):
        return {name: typed(frame[name])[0] for name in frame.dtype.names}
    found = {}
    for name in (frame.attrs["_index"], *frame.attrs["column-order"]):
        node = frame[name]
        if hasattr(node, "dtype"):
            values = node[()]
        elif "codes" in node:
            levels = node["categories"]
            levels = levels if hasattr(levels, "dtype") else levels["values"]
            values = np.append(levels[()].astype(object), "")[node["codes"][()]]
        else:
            values = np.where(node["mask"][()], "", node["values"][()].astype(object))
        found["cell" if name == "_index" else name] = typed(values)[0]
    return found


def read_fcs(file: BinaryIO, _: Hints) -> Table:
    flowio = library("flowio", "FCS")
    with reading("FCS"):
        data = flowio.FlowData(file)
        # Old instruments write empty values, and the library then runs keywords together.
        words = {key.rpartition("\\")[2]: value for key, value in data.text.items()}
        names = [words.get(f"p{j + 1}n", "") for j in range(data.channel_count)]
        events = np.reshape(np.asarray(data.events), (-1, len(names)))
    roles = ("time" if name.lower() == "time" else None for name in names)
    table = of_typed(names, [*zip(events.T, roles)])
    table.notes.append("the values are as stored, and neither compensated nor transformed")
    return table
