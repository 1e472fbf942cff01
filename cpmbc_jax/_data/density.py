"""Densities of rows under a finished mixture, in NumPy, so that prediction compiles nothing."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._ecm.gaussians import Centred
from .._ecm.student import LARGEST_DF, student_terms
from .._numerics.lanes import namespace
from .dataset import Dataset
from .gaps import Completion, Patterns
from .region import Region
from .units import Units, chunks


class Scores(NamedTuple):
    """What a mixture makes of each row."""

    labels: np.ndarray  # the most probable component, or -1 for the noise
    best: np.ndarray  # the logarithm of that component's weighted density
    total: np.ndarray  # the log-density
    entropy: np.ndarray  # of the probabilities of the components

    @classmethod
    def of(cls, joint: Any) -> "Scores":
        """From the weighted log-densities, of shape (k, rows), for NumPy or JAX."""
        xp, top = namespace(joint), joint.max(0)
        below = xp.maximum(joint - top, -1e3)
        shares = xp.exp(below)
        sums = shares.sum(0)
        rest = xp.log(sums)
        return cls(joint.argmax(0), top, top + rest, rest - (shares * below).sum(0) / sums)

    def objective(self, classification: bool) -> np.ndarray:
        """Each row's term of the mixture or the classification log-likelihood."""
        return self.best if classification else self.total


class Terms(NamedTuple):
    """What each component makes of each row, with the components first and the rows last."""

    joint: np.ndarray  # log(weight · density), and then any noise's
    differences: np.ndarray  # from the means, with the gaps filled by conditional means
    gaussian: np.ndarray  # `joint`, if the components were Gaussian
    peaks: np.ndarray  # and that at their means
    pulls: Any  # the rows' weights in the moments of t components

    @property
    def squared_distances(self) -> np.ndarray:
        return 2 * np.maximum(self.peaks - self.gaussian, 0)


def stretches(df: Any, uniforms: np.ndarray) -> np.ndarray:
    """The quantiles of √(df / χ²), by which a t row is a multiple of a normal one."""
    from scipy import special

    df = np.minimum(df, 1e12)
    return np.sqrt(df / 2 / np.maximum(special.gammaincinv(df / 2, uniforms), 1e-200))


class Density(NamedTuple):
    """A mixture in working units, with the way there from the user's."""

    components: Any  # with noise, its weight is what theirs lack of 1
    units: Units
    region: Region | None = None
    gap_credit: np.ndarray | None = None  # as in `Dataset`, but in the user's units
    df: float = math.inf

    @classmethod
    def of(cls, components: Any, data: Dataset) -> "Density":
        credit = data.gap_credit - np.log(data.units.scale) if data.trim else None
        return cls(components, data.units, data.region, gap_credit=credit, df=data.df)

    @property
    def noise_weight(self) -> float:
        return 0.0 if self.region is None else max(1 - float(self.components.weights.sum()), 0.0)

    @property
    def whitening(self) -> np.ndarray:
        return Centred(self.components).whitening

    def log_joint(self, X: np.ndarray) -> Iterator[np.ndarray]:
        """log(weight · density) in the user's units, shape (k, rows), a chunk at a time.

        Any noise comes after the components. Rows with gaps have their marginal densities.
        """
        form = Centred(self.components)
        for part in chunks(len(X), self.components.means.size):
            rows = self.units.convert(X[part])
            yield self.in_working_units(rows, form).joint + self.units.log_jacobians(X[part])

    def in_working_units(self, rows: np.ndarray, form: Any = None, added: Any = 0) -> Terms:
        """For a chunk of converted rows. `added` goes to their squared distances."""
        form, missing = form or Centred(self.components), np.isnan(rows)
        features: Any = form.features(np.ascontiguousarray(rows.T), None)  # type: ignore[arg-type]
        rises = _complete(features[0], form.whitening) if missing.any() else 0
        peaks, pulls = form.peaks + rises, 1.0
        with np.errstate(over="ignore"):
            joint = gaussian = np.maximum(form.log_joint(features), -5e299) + (rises - added / 2)
        if self.df < math.inf:
            n_observed = (~missing).sum(1) if missing.any() else rows.shape[1]
            joint, pulls = student_terms(gaussian, peaks, min(self.df, LARGEST_DF), n_observed)
        joint = np.where(self.components.weights[:, None] == 0, -np.inf, joint)
        if self.region is not None:
            with np.errstate(divide="ignore"):
                noise = np.log(self.noise_weight) - ~missing @ self.region.log_widths
            joint = np.vstack([joint, noise])
        return Terms(joint, features[0], gaussian, peaks, pulls)

    def stretches(self, rng: np.random.Generator, n: int) -> Any:
        """The factors that make n normal rows into rows of these components, shape (n, 1)."""
        return 1 if self.df == math.inf else stretches(self.df, rng.random((n, 1)))

    def score(self, X: np.ndarray) -> Scores:
        parts = [Scores.of(joint) for joint in self.log_joint(X)]
        scores = parts[0] if len(parts) == 1 else Scores(*map(np.concatenate, zip(*parts)))
        scores.labels[scores.labels == len(self.components.weights)] = -1
        return scores

    def standing(self, X: np.ndarray, terms: np.ndarray) -> np.ndarray:
        """The rows' terms of the objective, as trimming compares them. It spares an empty row.

        They are compared on the transformed scale, where the components are.
        """
        if (powers := self.units.powers) is not None:
            slopes = (np.nansum(powers.log_slopes(X[part]), 1) for part in chunks(*X.shape))
            terms = terms - np.concatenate([*slopes])
        if self.gap_credit is None:
            return terms
        gaps = (np.isnan(X[part]) for part in chunks(*X.shape))
        return terms + np.concatenate(
            [np.where(g.all(1), np.inf, g @ self.gap_credit) for g in gaps]
        )

    def kept(
        self, X: np.ndarray, weights: np.ndarray, classification: bool, trim: float
    ) -> np.ndarray:
        """The weights of the rows that trimming leaves."""
        return trim_rows(self.standing(X, self.score(X).objective(classification)), weights, trim)[
            0
        ]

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
            scores = Scores.of(joint)
            own = np.where(known >= 0, np.take_along_axis(joint, known[None], 0)[0], scores.total)
            parts.append(((densities + odds).argmax(0), *scores[1:], own))
            done += len(known)
        *found, own = map(np.concatenate, zip(*parts))
        return Scores(*found), own

    def probabilities(self, X: np.ndarray) -> np.ndarray:
        """A column for each component, and then one for any noise."""
        shares = np.concatenate([np.exp(joint - joint.max(0)).T for joint in self.log_joint(X)])
        return shares / shares.sum(1, keepdims=True)


def to_user_units(data: Dataset, components: Any, n_rows: int) -> float:
    """What turns the E-step's objective, on the first rows, into one in the user's units."""
    if not data.trim or not (data.has_gaps or data.units.powers):
        return data.mean_shift(n_rows)
    X, weights = data.X[data.order[:n_rows]], data.ordered_weights[:n_rows]
    kept = Density.of(components, data).kept(X, weights, data.classification, data.trim)
    return float(kept @ data.shifts[:n_rows])


def _complete(differences: np.ndarray, whitening: np.ndarray) -> np.ndarray:
    """Fill the gaps in place, and return what each row's log-density gains by them."""
    k, p, n = differences.shape
    rises = np.zeros((k, n))
    for part in chunks(n, p * p):
        patterns = Patterns.of(differences[0, :, part].T)
        for own, root, rise in zip(differences, whitening, rises):
            completion = Completion(patterns, root.T @ root)
            own[:, part] = completion.filled(own[:, part].T).T
            rise[part][patterns.rows] = completion.rise[patterns.which]
    return rises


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
