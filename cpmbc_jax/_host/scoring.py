"""Densities of rows under a finished mixture, in NumPy, so that prediction compiles nothing."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._search.dataset import Units, chunks


class Density(NamedTuple):
    """A mixture in working units, with the way there from the user's."""

    components: Any
    units: Units

    def log_joint(self, X: np.ndarray) -> Iterator[np.ndarray]:
        """log(weight · density) in the user's units, shape (k, rows), a chunk at a time."""
        weights, means, (values, rotations) = self.components
        k, p = means.shape
        whitening = (rotations / np.sqrt(values)[:, None]).swapaxes(1, 2)
        with np.errstate(divide="ignore"):
            heights = np.log(weights) - (np.log(values).sum(1) + p * math.log(2 * math.pi)) / 2
        heights -= self.units.log_volume
        for part in chunks(len(X), k * p):
            white = whitening @ (self.units.convert(X[part]).T.copy() - means[:, :, None])
            with np.errstate(over="ignore"):
                squares = np.minimum(np.einsum("kpn,kpn->kn", white, white), 1e300)
            yield heights[:, None] - squares / 2

    def score(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's best component, that one's log weighted density, and the log-density."""
        parts = []
        for joint in self.log_joint(X):
            top = joint.max(0)
            parts.append((joint.argmax(0), top, top + np.log(np.exp(joint - top).sum(0))))
        labels, best, total = map(np.concatenate, zip(*parts))
        return labels, best, total

    def log_joint_of(self, X: np.ndarray, components: np.ndarray) -> np.ndarray:
        """Each row's log weighted density under the component given for it."""
        parts = zip(self.log_joint(X), chunks(len(X), self.components.means.size))
        return np.concatenate(
            [np.take_along_axis(a, components[None, at], 0)[0] for a, at in parts]
        )

    def probabilities(self, X: np.ndarray) -> np.ndarray:
        shares = np.concatenate([np.exp(joint - joint.max(0)).T for joint in self.log_joint(X)])
        return shares / shares.sum(1, keepdims=True)


def trim_rows(scores: np.ndarray, weights: np.ndarray, trim: float) -> tuple[np.ndarray, float]:
    """The weights that are kept, and the score below which a row counts as trimmed."""
    if not trim:
        return weights, -np.inf
    order = np.argsort(scores, stable=True)
    order = order[weights[order] > 0]
    kept = np.zeros_like(weights)
    kept[order] = np.clip(np.cumsum(weights[order]) - trim * weights.sum(), 0, weights[order])
    kept[kept < 1e-9 * weights] = 0
    lowest = scores[kept > 0].min()
    below = scores[(scores < lowest) & (weights > 0)]
    # Halfway across the gap, rounding cannot move a row to the other side.
    return kept, float(lowest + below.max()) / 2 if len(below) else float(lowest) - 1e-9
