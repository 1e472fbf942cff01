"""Refitting a discriminant rule under many sets of sample weights, as one batch."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._data.dataset import Dataset
from .._data.density import Density
from .._data.units import chunks
from .._ecm.rows import Observed
from .._ecm.solve import solve_observed
from .._ecm.state import Statistics, to_components, to_mixture
from .._models.base import CovarianceModel
from .._models.padding import for_kernel
from .._numerics.moments import outer, over_entries, per_count
from .._runtime.compilation import in_float64
from .._runtime.m_steps import Maximized, maximize_batch
from .._runtime.population import take
from .._warnings import warn


class Training(NamedTuple):
    """What a rule was fitted to."""

    data: Dataset
    codes: np.ndarray  # each row's class, or -1
    priors: np.ndarray | None

    @property
    def labelled(self) -> np.ndarray:
        return np.flatnonzero((self.codes >= 0) & (self.data.weights > 0))

    @property
    def is_incomplete(self) -> bool:
        """Whether a fit needs EM: for missing labels or values, or for t components."""
        unlabelled = bool(self.data.weights[self.codes < 0].any())
        return unlabelled or self.data.has_gaps or self.data.df < math.inf


def _solve_each(rows: Observed, weights: Any, starts: Any, model: CovarianceModel) -> Any:
    def one(own: Any, start: Any) -> Any:
        return solve_observed(rows.weighted(own), start, model)

    return jax.vmap(one)(weights, starts)


def by_em(
    training: Training, model: CovarianceModel, weights: np.ndarray, supervised: Any
) -> Maximized:
    """EM from a batch of supervised fits, with the labelled rows held in their classes."""
    data = training.data
    model = for_kernel(model, supervised.means.shape[1], data.p, data.diagonal)
    table = data.table.in_units(data.units)._replace(labels=training.codes.astype(np.int32))
    problem = (Observed(table, data.likelihood), weights, to_mixture(supervised), model)
    mixtures, info = jax.device_get(in_float64(_solve_each, *problem))
    return Maximized(to_components(mixtures), -2 * info.log_likelihood, info.converged)


def _fold_statistics(
    X: np.ndarray, codes: np.ndarray, weights: np.ndarray, fitted: Any
) -> Statistics:
    """For each fold and class, by matrix products with the differences from the class centres."""
    (_, centres, spectrum), like = fitted, fitted.spectrum.scatters
    counts, shifts, squares = (np.zeros((len(weights), *a.shape)) for a in (*fitted[:2], like))
    for j, centre in enumerate(centres):
        members = np.flatnonzero(codes == j)
        for part in chunks(len(members), spectrum.n_entries):
            rows, own = X[members[part]] - centre, weights[:, members[part]]
            counts[:, j] += own.sum(1)
            shifts[:, j] += own @ rows
            squares[:, j] += np.tensordot(own, outer(rows, like), 1)
    shifts, squares = (per_count(a, over_entries(counts, a, 2)) for a in (shifts, squares))
    return Statistics(counts, centres + shifts, squares - outer(shifts, squares))  # type: ignore[arg-type]


def fold_batches(training: Training, n_folds: int) -> Iterator[range]:
    """Equal batches of folds, whose weights take bounded memory."""
    n, p = training.data.X.shape
    per_row = (training.codes.max() + 1) * p if training.is_incomplete else 1
    per_fold = max(n * per_row, (training.codes.max() + 1) * training.data.n_moments)
    size = math.ceil(n_folds / math.ceil(n_folds / max((1 << 22) // per_fold, 1)))
    return (range(first, min(first + size, n_folds)) for first in range(0, n_folds, size))


def predict_held_out(
    training: Training, model: CovarianceModel, fitted: Any, masks: Iterable[np.ndarray]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each fold, its held-out rows and the classes that a fit without them gives them.

    `masks` are batches of shape (folds, n). Shared axes and classes start from `fitted`.
    """
    X, unconverged = training.data.filled(training.data.X), 0
    start = jax.tree.map(lambda a: a[None], fitted.spectrum)
    for held_out in masks:
        weights = np.where(held_out, 0, training.data.weights)
        statistics = _fold_statistics(X, training.codes, weights, fitted)
        found = maximize_batch(model, statistics, start)
        if not np.isfinite(found.deviance).all():
            raise ValueError(
                f"leaving rows out makes a covariance of {model.name} singular; use finite "
                "constraints, or keep more of the rows"
            )
        if training.is_incomplete:
            found = by_em(training, model, weights, found.components)
        unconverged += np.sum(~found.converged)
        shares, means, spectrum = found.components
        if training.priors is not None:
            shares = np.where(shares > 0, training.priors, 0)
        with np.errstate(divide="ignore"):
            heights = 2 * np.log(shares) - np.log(spectrum.eigenvalues).sum(-1)
        for fold, mask in enumerate(held_out):
            rows = np.flatnonzero(mask)
            if training.data.has_gaps or training.data.df < math.inf:
                own = take(found.components._replace(weights=shares), fold)
                yield rows, Density.of(own, training.data).score(training.data.X[rows]).labels
                continue
            distances = (take(spectrum, fold).whitened(X[rows] - means[fold, :, None]) ** 2).sum(-1)
            yield rows, (heights[fold, :, None] - distances).argmax(0)
    if unconverged:
        warn(
            f"{unconverged} folds did not converge, so that the error rate may be off; "
            "use tighter bounds"
        )
