"""The plane in which a mixture's components are best told apart (Scrucca, 2010)."""

from typing import Any

import numpy as np

from .._results.distribution import Distribution
from .._results.summaries import most_important

# The differences of the means lead, and those of the covariances fill the directions they leave.
_COVARIANCES = 0.01
_MOST_COLUMNS = 100


def narrowed(fitted: Any, rows: np.ndarray) -> tuple[Any, np.ndarray]:
    """A mixture of few columns that keeps what tells the components apart, and its rows."""
    if fitted._within.p > 1 and fitted._within.p <= _MOST_COLUMNS:
        return fitted._within, fitted._within.transformed(fitted._projected(rows))
    columns = most_important(fitted, _MOST_COLUMNS).tolist()
    narrow = Distribution(columns=None, working_density=fitted._density_of(columns))
    return narrow, narrow.transformed(rows[:, columns])


def separating_plane(fitted: Any) -> tuple[np.ndarray, np.ndarray]:
    """Two directions as columns, along which the mixture has unit variance, and its mean."""
    weights = fitted.weights / fitted.weights.sum()
    middle = weights @ fitted.means
    offsets, within = fitted.means - middle, np.tensordot(weights, fitted.covariances, 1)
    between = (weights * offsets.T) @ offsets
    spreads = np.sqrt(np.diag(within + between))
    values, axes = np.linalg.eigh((within + between) / spreads / spreads[:, None])
    white = (axes / np.sqrt(np.maximum(values, 1e-12)) / spreads[:, None])[:, ::-1]
    between, unlike = white.T @ between @ white, white.T @ (fitted.covariances - within) @ white
    # A light, broad component must not outweigh the means.
    kernel = np.tensordot(weights, unlike @ unlike, 1)
    kernel = between @ between + _COVARIANCES * kernel / max(np.linalg.norm(kernel, 2), 1)
    # Where nothing differs, the principal components are left.
    kernel += 1e-10 * np.diag(values[::-1])
    return white @ np.linalg.eigh(kernel)[1][:, :-3:-1], middle
