"""The input table again, with what the models make of each row."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._tables.columns import Chosen
from .._tables.output import labelled_rows, replaced_rows
from .._tables.table import Table
from .folder import IMPUTED, ROWS


class Answers(NamedTuple):
    """For some of the chosen rows. One outside a transformation's domain has None, or NaN."""

    model: Any
    rows: np.ndarray
    usable: np.ndarray  # within that domain
    labels: np.ndarray
    chances: np.ndarray

    @classmethod
    def of(cls, model: Any, chosen: Chosen, rows: Any = slice(None)) -> "Answers":
        rows, X = np.arange(len(chosen.X))[rows], chosen.X[rows]
        usable = model._is_in_domain(X)
        labels, chances = np.full(len(X), None), np.full((len(X), model.k), np.nan)
        if usable.any():
            labels[usable] = [*model.predict(X[usable]).astype(object)]
            chances[usable] = model.predict_proba(X[usable])
        return cls(model, rows, usable, labels, chances)

    def as_fitted(self) -> "Answers":
        """For the rows that the model was fitted to, of which it may have set some aside."""
        self.labels[list(getattr(self.model, "_set_aside", ()))] = -1
        return self

    @property
    def merged(self) -> np.ndarray:
        clusters = dict(enumerate(self.model.merged()._of(np.arange(self.model.k)).tolist()))
        return np.array([clusters.get(label, label) for label in self.labels], object)

    def imputed(self, chosen: Chosen) -> np.ndarray:
        X = chosen.X[self.rows]
        if self.usable.any():
            X[self.usable] = self.model.impute(X[self.usable])
        return X


def tables_of(
    table: Table, chosen: Chosen, parts: Sequence[Answers], outside: np.ndarray | None = None
) -> dict[str, Any]:
    """The lines of each file. The `parts` are of models of one kind."""
    first, used = parts[0].model, np.concatenate([chosen.rows[part.rows] for part in parts])
    names = ["predicted" if hasattr(first, "classes") else "cluster"]
    names += [f"probability_{label}" for label in getattr(first, "classes", range(first.k))]
    labels, numbers = (np.concatenate(own) for own in zip(*(part[3:] for part in parts)))
    if hasattr(first, "merged"):
        names.append("merged_cluster")
        numbers = np.c_[numbers, np.concatenate([part.merged for part in parts]).astype(float)]
    if outside is not None:
        names.append("outside")
        numbers = np.c_[numbers, outside]
    files = {ROWS: labelled_rows(table, used, names, labels, numbers)}
    if first.missing == "marginalize":
        filled = np.concatenate([part.imputed(chosen) for part in parts])
        files[IMPUTED] = replaced_rows(table, used, chosen.names, filled)
    return files
