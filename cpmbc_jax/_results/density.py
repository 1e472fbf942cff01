"""Densities of rows under a finished mixture, in NumPy, so that prediction compiles nothing."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._data.dataset import Units, chunks


class Scores(NamedTuple):
    """What a mixture makes of each row."""

    labels: np.ndarray  # the most probable component
    best: np.ndarray  # the logarithm of that component's weighted density
    total: np.ndarray  # the log-density

    def objective(self, likelihood: str) -> np.ndarray:
        """Each row's term of the mixture or the classification log-likelihood."""
        return self.total if likelihood == "mixture" else self.best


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
            white = whitening @ (
                np.ascontiguousarray(self.units.convert(X[part]).T) - means[:, :, None]
            )
            with np.errstate(over="ignore"):
                squares = np.minimum(np.einsum("kpn,kpn->kn", white, white), 1e300)
            yield heights[:, None] - squares / 2

    def score(self, X: np.ndarray) -> Scores:
        parts = [_scores(joint) for joint in self.log_joint(X)]
        return parts[0] if len(parts) == 1 else Scores(*map(np.concatenate, zip(*parts)))

    def score_classes(
        self, X: np.ndarray, codes: np.ndarray, priors: np.ndarray | None
    ) -> tuple[Scores, np.ndarray]:
        """The scores, and each row's log weighted density under its class, or all if that is -1.

        `priors` replace the weights in the choice of the labels alone.
        """
        weights = self.components.weights
        with np.errstate(divide="ignore"):
            shares, odds = np.log([weights, weights if priors is None else priors])[:, :, None]
        unweighted = self._replace(components=self.components._replace(weights=weights**0))
        parts, done = [], 0
        for densities in unweighted.log_joint(X):
            joint, known = densities + shares, codes[done : done + densities.shape[1]]
            scores = _scores(joint)
            own = np.where(known >= 0, np.take_along_axis(joint, known[None], 0)[0], scores.total)
            parts.append(((densities + odds).argmax(0), scores.best, scores.total, own))
            done += len(known)
        labels, best, total, own = map(np.concatenate, zip(*parts))
        return Scores(labels, best, total), own

    def probabilities(self, X: np.ndarray) -> np.ndarray:
        shares = np.concatenate([np.exp(joint - joint.max(0)).T for joint in self.log_joint(X)])
        return shares / shares.sum(1, keepdims=True)


def _scores(joint: np.ndarray) -> Scores:
    top = joint.max(0)
    return Scores(joint.argmax(0), top, top + np.log(np.exp(joint - top).sum(0)))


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
