"""Clusters that are each made of one or more components."""

from typing import Any, NamedTuple

import numpy as np

from .agreement import Agreement, compare


class Clusters(NamedTuple):
    """They are numbered by decreasing weight. A row goes where its most probable component is."""

    fit: Any
    groups: tuple[tuple[int, ...], ...]  # the components of each cluster

    @property
    def n_clusters(self) -> int:
        return len(self.groups)

    @property
    def weights(self) -> np.ndarray:
        return self.fit.weights @ self._membership

    @property
    def labels(self) -> np.ndarray:
        """For the rows that were fitted, with -1 where the fit has it."""
        return self._of(self.fit.labels)

    def predict(self, X: Any) -> np.ndarray:
        return self._of(self.fit.predict(X))

    def predict_proba(self, X: Any) -> np.ndarray:
        """The sum over each cluster's components, shape (n, n_clusters)."""
        return self.fit.predict_proba(X) @ self._membership

    def compare(self, known: Any) -> Agreement:
        """As `Fit.compare`."""
        return compare(known, self.labels)

    def __repr__(self) -> str:
        return f"Clusters({self.n_clusters} from {self.fit.k} components: {self.groups})"

    @property
    def _membership(self) -> np.ndarray:
        return np.array([[j in group for group in self.groups] for j in range(self.fit.k)])

    def _of(self, labels: np.ndarray) -> np.ndarray:
        return np.where(labels < 0, -1, self._membership.argmax(1)[labels])
