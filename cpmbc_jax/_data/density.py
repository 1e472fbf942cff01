"""Densities of rows under a finished mixture, in NumPy, so that prediction compiles nothing."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._ecm.gaussians import Centred
from .._ecm.likelihood import Likelihood, Terms
from .._ecm.student import LARGEST_DF
from .._ecm.table import Table
from .._ecm.trimming import trim_rows
from .._numerics.lanes import namespace
from .dataset import Dataset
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
        """Of shape (k, p, p), even for diagonal covariances."""
        spectrum = self.components.spectrum.in_form(diagonal=False)
        return Centred(self.components._replace(spectrum=spectrum)).whitening

    def likelihood(self, has_gaps: bool) -> Likelihood:
        """The options that belong to the density itself."""
        scale = self.units.scale
        credit = 0 * scale if self.gap_credit is None else self.gap_credit + np.log(scale)
        return Likelihood(
            gaps=credit if has_gaps else None,
            df=np.array(min(self.df, LARGEST_DF)) if self.df < math.inf else None,
            noise=self.region and self.region.log_widths,
        )

    def log_joint(self, rows: np.ndarray | Table) -> Iterator[np.ndarray]:
        """log(weight · density) in the user's units, shape (k, rows), a chunk at a time.

        Any noise comes after the components. Rows with gaps have their marginal densities.
        """
        table, (k, p) = _as_table(rows), self.components.means.shape
        for chunk in map(table.take, chunks(len(table.X), k * p)):
            width = k * (self.components.spectrum.n_entries if np.isnan(chunk.X).any() else p)
            for some in map(chunk.take, chunks(len(chunk.X), width)):
                joint = self.terms(some.in_units(self.units)).joint
                joint[:k][self.components.weights == 0] = -np.inf
                yield joint + self.units.log_jacobians(some.X)

    def terms(self, rows: np.ndarray | Table, **options: Any) -> Terms:
        """For a chunk of rows in working units, with any further options of the likelihood."""
        tile = _as_table(rows).map(lambda a: np.ascontiguousarray(a.T), lambda a: a)
        likelihood = self.likelihood(bool(np.isnan(tile.X).any()))._replace(**options)
        return likelihood.terms(self.components, tile)

    def stretches(self, rng: np.random.Generator, n: int) -> Any:
        """The factors that make n normal rows into rows of these components, shape (n, 1)."""
        return 1 if self.df == math.inf else stretches(self.df, rng.random((n, 1)))

    def score(self, X: np.ndarray | Table) -> Scores:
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

    def kept(self, table: Table, classification: bool, trim: float) -> np.ndarray:
        """The weights of the rows that trimming leaves."""
        terms = self.score(table).objective(classification)
        return trim_rows(self.standing(table.X, terms), table.weights, trim)[0]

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


def _as_table(rows: np.ndarray | Table) -> Table:
    return rows if isinstance(rows, Table) else Table(rows, None)


def to_user_units(data: Dataset, components: Any, n_rows: int) -> float:
    """What turns the E-step's objective, on the first rows, into one in the user's units."""
    if not data.trim or not (data.has_gaps or data.units.powers):
        return data.mean_shift(n_rows)
    rows = data.ordered(slice(n_rows))
    kept = Density.of(components, data).kept(rows, data.classification, data.trim)
    return float(kept @ data.shifts[:n_rows])
