"""AnnData's h5ad files, in each of the layouts that its releases have written."""

import math
from typing import Any, BinaryIO

import numpy as np

from .arrays import columns_of
from .table import (
    CATEGORIES,
    Column,
    Hints,
    Refusal,
    Table,
    check_size,
    check_width,
    library,
    of_pairs,
    one_of,
    reading,
    text,
    typed,
)

Named = list[tuple[str, Column]]


def read_h5ad(file: BinaryIO, hints: Hints) -> Table:
    h5py = library("h5py", "h5ad")
    with reading("h5ad"), h5py.File(file) as store:
        if "obs" not in store:
            raise Refusal("this HDF5 file is not AnnData's h5ad; save its table as npy or CSV")
        embeddings = _members(store["obsm"]) if "obsm" in store else []
        matrices = embeddings + ["X"] * ("X" in store)
        likely = ["X_pca"] if "X_pca" in embeddings else embeddings or matrices
        wanted = f"X_{hints.sheet}" if f"X_{hints.sheet}" in matrices else hints.sheet
        chosen = one_of("embedding", matrices, likely, wanted)
        found = _matrix(store["obsm"][chosen] if chosen in embeddings else store["X"], chosen)
        if chosen not in embeddings and "var" in store:
            _, (genes, _) = _frame(store["var"])[0]
            found = [(gene, column) for gene, (_, column) in zip(genes, found, strict=True)]
        found += [(name, (values, "annotation")) for name, (values, _) in _frame(store["obs"])]
    table = of_pairs(found)
    rest = ", ".join(name for name in matrices if name != chosen)
    table.notes.append(f"read {chosen}" + f"; --embedding chooses among {rest}" * bool(rest))
    return table


def _is_array(node: Any) -> bool:
    return hasattr(node, "dtype")


def _members(node: Any) -> list[str]:
    """Before anndata 0.7 a group was one array of records."""
    return [*(node.dtype.names if _is_array(node) else node)]


def _matrix(node: Any, name: str) -> Named:
    from scipy import sparse

    attributes = getattr(node, "attrs", {})
    if "column-order" in attributes:
        return _frame(node)[1:]
    shape: Any = node.shape if _is_array(node) else attributes.get("shape")
    shape = attributes.get("h5sparse_shape", shape)
    layout = text(attributes.get("encoding-type", attributes.get("h5sparse_format")))
    kinds = {"csr": sparse.csr_array, "csc": sparse.csc_array}
    if not _is_array(node) and layout[:3] not in kinds:
        raise Refusal(
            f"{name} is stored as {layout!r}, which cannot be read; choose another matrix with "
            "--embedding"
        )
    check_width(shape[-1] if len(shape) > 1 else 1)
    check_size(8 * math.prod(map(int, shape)), binary=True)
    if _is_array(node):
        return columns_of(node[()], name)
    parts = tuple(node[part][()] for part in ("data", "indices", "indptr"))
    matrix = kinds[layout[:3]](parts, tuple(shape))
    matrix.check_format()
    return columns_of(matrix.toarray(), name)


def _frame(frame: Any) -> Named:
    """Its index, and then its columns."""
    if _is_array(frame):
        names = [*frame.dtype.names]
    else:
        names = [*map(text, (frame.attrs["_index"], *frame.attrs["column-order"]))]
    return [("cell" if name == "_index" else name, _column(frame, name)) for name in names]


def _column(frame: Any, name: str) -> Column:
    node, store = frame[name], frame.file
    if _is_array(frame):  # before anndata 0.7
        codes, levels = node, store.get(f"uns/{name}_categories")
    elif _is_array(node):  # in 0.7 an attribute points to any categories
        codes = node[()]
        levels = store[node.attrs["categories"]] if "categories" in node.attrs else None
    elif "codes" in node:
        codes, levels = node["codes"][()], node["categories"]
    else:
        values, role = typed(node["values"][()])
        return np.where(node["mask"][()], "" if role else np.nan, values), role
    if levels is None:
        return typed(codes)
    levels = levels if _is_array(levels) else levels["values"]
    return np.array([*map(text, np.atleast_1d(levels[()])), ""], object)[codes], CATEGORIES
