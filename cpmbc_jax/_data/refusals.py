"""Things that users pass in place of a table, each refused with the call that works."""

import os
import sys
from collections.abc import Iterator, Mapping, Set
from pathlib import PurePath
from typing import Any

from .frames import is_frame

_READERS = {
    ".xlsx": "pandas.read_excel({!r})",
    ".xls": "pandas.read_excel({!r})",
    ".parquet": "pandas.read_parquet({!r})",
    ".feather": "pandas.read_feather({!r})",
    ".sav": "pandas.read_spss({!r})",
    ".dta": "pandas.read_stata({!r})",
    ".npy": "numpy.load({!r})",
    ".csv": "pandas.read_csv({!r})",
    ".tsv": "pandas.read_table({!r})",
    "": "cp.dataset({!r})[0] if it is bundled, or else pandas.read_csv(X)",
}


def refuse_other_things(X: Any) -> None:
    if message := _instead(X):
        raise ValueError(message)


def _instead(X: Any) -> str | None:
    if isinstance(X, str | os.PathLike):
        name = os.fspath(X)
        call = _READERS.get(PurePath(name).suffix.lower(), "its table, from pandas.read_csv, say")
        return (
            f"X is a path or a name, and not a table; pass {call.format(name)}, or run: "
            f"cpmbc select {name}"
        )
    if (sparse := sys.modules.get("scipy.sparse")) and sparse.issparse(X):
        return "X is a sparse matrix; pass X.toarray()"
    if isinstance(X, Mapping) and not hasattr(X, "shape"):
        return (
            "X is a mapping; pass pandas.DataFrame(X) for columns or pandas.DataFrame([X]) for one "
            "row, or use fit_many for tables"
        )
    if isinstance(X, Iterator) and hasattr(type(X), "readline"):
        return "X is an open file; pass pandas.read_csv(X)"
    if isinstance(X, Iterator):
        return "X is a generator, which can be read only once; pass list(X)"
    if isinstance(X, Set):
        return "X is a set, whose rows have no order; pass sorted(X)"
    if hasattr(type(X), "collect_schema") and hasattr(type(X), "collect"):
        return "X is a lazy frame; pass X.collect()"
    if hasattr(type(X), "obsm"):
        return 'X is an AnnData; pass one of its matrices, such as X.obsm["X_pca"]'
    if isinstance(X, tuple) and len(X) == 2 and is_frame(X[0]):
        return "X is a table with its groups, as cp.dataset returns them; pass X[0]"
    if isinstance(X, list | tuple) and X and isinstance(X[0], Mapping):
        return "X is a list of mappings; pass pandas.DataFrame(X)"
    return None
