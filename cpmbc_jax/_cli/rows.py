"""The input table again, with what the models make of each row."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._tables.columns import Chosen
from .._tables.output import labelled_rows, replaced_rows
from .._tables.table import Table
from .folder import IMPUTED, ROWS

EVERY_ROW = slice(None)


def files_of(table: Table, chosen: Chosen, parts: Sequence[tuple[Any, Any]]) -> dict[str, Any]:
    """The lines of each file. `parts` are models of one kind, each with the rows that are its."""
    first, used = parts[0][0], np.concatenate([chosen.rows[rows] for _, rows in parts])

    def joined(answer: Any) -> np.ndarray:
        return np.concatenate([answer(model, chosen.X[rows]) for model, rows in parts])

    names = ["predicted" if hasattr(first, "classes") else "cluster"]
    names += [f"probability_{label}" for label in getattr(first, "classes", range(first.k))]
    labels = joined(lambda model, X: model.predict(X))
    numbers = joined(lambda model, X: model.predict_proba(X))
    if hasattr(first, "merged"):
        names.append("merged_cluster")
        numbers = np.c_[numbers, joined(lambda model, X: model.merged().predict(X))]
    files = {ROWS: labelled_rows(table, used, names, labels, numbers)}
    if first.missing == "marginalize":
        filled = joined(lambda model, X: model.impute(X))
        files[IMPUTED] = replaced_rows(table, used, chosen.names, filled)
    return files
