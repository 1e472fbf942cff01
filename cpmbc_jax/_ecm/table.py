"""The arrays that have a row for each observation, for NumPy or JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics.lanes import namespace

# The fields with an entry for each value. The others have one for each row, and may vary by lane.
_BY_VALUE = ("X",)


class Table(NamedTuple):
    """The fields that are None cost nothing. In a tile the rows are on the last axis."""

    X: Any  # (n, p), with NaN for a missing value
    weights: Any  # (n,)
    labels: Any = None  # (n,): the known component, or -1

    def map(self, of_values: Callable[[Any], Any], of_rows: Callable[[Any], Any]) -> "Table":
        given = ((name, a) for name, a in self._asdict().items() if a is not None)
        return self._replace(**{n: (of_values if n in _BY_VALUE else of_rows)(a) for n, a in given})

    def take(self, which: Any) -> "Table":
        """Some of the rows, or one of the tiles."""
        return jax.tree.map(lambda a: a[which], self)

    def in_units(self, units: Any) -> "Table":
        """From the user's units to these working ones."""
        return self._replace(X=units.convert(self.X))

    def transposed(self) -> "Table":
        """As one tile."""
        return self.map(lambda a: a.T, lambda a: a)

    def tiled(self, n_tiles: int, length: int) -> "Table":
        """With a first axis of tiles. The padding repeats the last row, with weight zero."""
        xp, spare = namespace(*self), n_tiles * length - len(self.X)

        def tiled(a: Any, mode: str = "edge") -> Any:
            a = xp.pad(a, [(0, 0)] * (a.ndim - 1) + [(0, spare)], mode)
            return xp.moveaxis(a.reshape(*a.shape[:-1], -1, length), -2, 0)

        others = jax.tree.map(tiled, self.transposed()._replace(weights=None))
        return others._replace(weights=tiled(self.weights, "constant"))

    def distinct(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One of each set of `rows` that differ only in weight, and their total weight."""
        keys = np.column_stack(jax.tree.leaves(self._replace(weights=None).take(rows)))
        _, first, group = np.unique(
            comparable(keys), axis=0, return_index=True, return_inverse=True
        )
        return rows[first], np.bincount(group.ravel(), self.weights[rows])


def comparable(X: np.ndarray) -> np.ndarray:
    """The rows with a value in the gaps that equals itself."""
    return np.where(np.isnan(X), np.inf, X) if X.dtype.kind == "f" else X
