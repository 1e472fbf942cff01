"""What `cluster` leaves out of a table: columns that add nothing, and a few far rows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._data.checks import column_names
from .._data.dataset import SAMPLE
from .._data.extent import measure
from .._data.far_rows import far_rows
from .._data.fixed import checked_fixed
from .._data.gaps import check_columns
from .._data.options import Options
from .._data.outliers_and_codes import is_written_as_code
from .._data.redundancy import needed_columns
from .._text import listed
from .directions import sampled_rows


class Cleaned(NamedTuple):
    X: np.ndarray
    columns: Any
    options: Options
    needed: np.ndarray  # the columns that are left
    aside: np.ndarray  # the rows that are not

    @classmethod
    def of(cls, X: np.ndarray, columns: Any, options: Options) -> "Cleaned":
        if options.takes_gaps:
            check_columns(X, options.table_of(X).weights, columns)
        table = cls(X, columns, options, np.arange(X.shape[1]), np.zeros(0, int)).without([])
        if not table.may_set_aside:
            return table
        far = far_rows(X if len(table.needed) == X.shape[1] else X[:, table.needed], table.weights)
        return table.without(far) if len(far) else table

    @property
    def may_set_aside(self) -> bool:
        """Trimming and noise are the user's own ways with outliers."""
        return not (self.options.trim or self.options.is_noisy)

    @property
    def weights(self) -> np.ndarray:
        weights = self.options.table_of(self.X).weights
        weights[self.aside] = 0
        return weights

    def without(self, rows: Any) -> "Cleaned":
        """A wrong value may have hidden that its column repeats another."""
        table, p = self._replace(aside=np.union1d(self.aside, rows).astype(int)), self.X.shape[1]
        fixed = checked_fixed(self.options.fixed, self.columns, p, self.options.is_noisy)
        if fixed.means is not None or not isinstance(self.options.noise, bool):
            return table  # those are given for all the columns
        weights = table.weights
        some = sampled_rows(weights, p, 0, SAMPLE)
        if len(some) < np.count_nonzero(weights):
            # A column may vary in only a few rows, and those have its extreme values.
            ends = [np.nanargmax(sign * column) for column in self.X.T for sign in (1.0, -1.0)]
            some = np.union1d(some, [i for i in ends if weights[i] > 0]).astype(int)
        needed = needed_columns(self.X[some])
        return table._replace(needed=needed if len(needed) else np.arange(p))

    def warnings(self) -> Iterator[str]:
        if (dropped := np.setdiff1d(np.arange(self.X.shape[1]), self.needed)).size:
            yield (
                f"the columns ({column_names(self.columns, dropped)}) are constant, or are sums, "
                "products or copies of others, and so play no part in the groups; drop them"
            )
        if len(rows := self.aside):
            lie, are = ("lie", "are") if len(rows) > 1 else ("lies", "is")
            yield (
                f"row{'s' * (len(rows) > 1)} {listed(rows)} (counting from 0) {lie} far from all "
                f"others{self._farthest_value()}, and {are} set aside with the label -1; correct "
                "such rows if they are wrong"
            )

    def _farthest_value(self) -> str:
        some = sampled_rows(weights := self.weights, self.X.shape[1], 0, SAMPLE)
        extent = measure(np.asarray(self.X[some], np.float64), weights[some], 0)
        distances = extent.distances(self.X[self.aside])
        i, j = np.unravel_index(distances.argmax(), distances.shape)
        value, name = float(self.X[self.aside[i], j]), column_names(self.columns, np.array([j]))
        code = ", which looks like a code for missing (--na-values)" * is_written_as_code(value)
        return f", as with the value {value:g} in column {name}{code}"
