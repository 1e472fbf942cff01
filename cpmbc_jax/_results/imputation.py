"""Filling the gaps of rows under a fitted mixture."""

import numpy as np

from .._data.density import Density, stretches
from .._data.gaps import Completion, Patterns
from .._data.units import chunks


def imputed(density: Density, X: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """With conditional means, or with draws from `rng`. The observed values stay as they are."""
    found = np.array(X, np.float64)
    incomplete = np.flatnonzero(np.isnan(found).any(1))
    for part in chunks(len(incomplete), X.shape[1] ** 2):
        rows = found[incomplete[part]]
        values = density.units.restore(_expected(density, rows, rng))
        found[incomplete[part]] = np.where(np.isnan(rows), values, rows)
    return found


def _expected(density: Density, X: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    (_, means, (values, rotations)), region = density.components, density.region
    chances, rows, patterns = density.probabilities(X), density.units.convert(X), Patterns.of(X)
    if rng is not None:
        running = chances.cumsum(1)
        chosen = (running < rng.random((len(X), 1)) * running[:, -1:]).sum(1)
        chances = chosen[:, None] == np.arange(chances.shape[1])
    found, factors = np.zeros_like(rows), np.ones((len(means), 1, 1))
    if rng is not None and (df := density.df) < np.inf:
        # Given m values, the others are t with df + m degrees of freedom, and wider far out.
        squares, m = density.in_working_units(rows).squared_distances, (~np.isnan(X)).sum(1)
        factors = (np.sqrt((df + squares) / (df + m)) * stretches(df + m, rng.random(len(X))))[
            ..., None
        ]
    for j, root in enumerate(density.whitening):
        # A draw from the component, moved to agree with what is observed, is a conditional draw.
        centres = means[j]
        if rng is not None:
            centres = (
                centres
                + factors[j] * rng.normal(size=rows.shape) * np.sqrt(values[j]) @ rotations[j].T
            )
        filled = centres + Completion(patterns, root.T @ root).filled(rows - centres)
        found += chances[:, j, None] * filled
    if region is not None:
        found += chances[:, -1:] * (region.middle if rng is None else region.sample(rng, len(X)))
    return found
