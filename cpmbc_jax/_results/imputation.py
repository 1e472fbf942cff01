"""Filling the gaps of rows under a fitted mixture."""

from typing import Any

import numpy as np

from .._data.density import Density, stretches
from .._data.units import chunks


def imputed(density: Density, X: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """With conditional means, or with draws from `rng`. The observed values stay as they are."""
    found = np.array(X, np.float64)
    incomplete = np.flatnonzero(np.isnan(found).any(1))
    for part in chunks(len(incomplete), density.components.means.size * X.shape[1]):
        rows = found[incomplete[part]]
        values = density.units.restore(_expected(density, rows, rng))
        found[incomplete[part]] = np.where(np.isnan(rows), values, rows)
    return found


def _expected(density: Density, X: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    (_, means, (values, rotations)), region = density.components, density.region
    chances, rows = density.probabilities(X), density.units.convert(X)
    terms, centres = density.terms(rows), means[..., None]
    if rng is not None:
        running = chances.cumsum(1)
        chosen = (running < rng.random((len(X), 1)) * running[:, -1:]).sum(1)
        chances = chosen[:, None] == np.arange(chances.shape[1])
        # A draw from the component, moved to agree with what is observed, is a conditional draw.
        factors: Any = 1
        if (df := density.df) < np.inf:
            # Given m values, the others are t with df + m degrees of freedom, and wider far out.
            squares, m = terms.squared_distances[:, None], (~np.isnan(X)).sum(1)
            factors = np.sqrt((df + squares) / (df + m)) * stretches(df + m, rng.random(len(X)))
        normals = rng.normal(size=(len(means), *rows.shape)).swapaxes(1, 2)
        centres = centres + factors * (rotations * np.sqrt(values)[:, None] @ normals)
    filled = centres + terms.form.completed(rows.T - centres)
    found = np.einsum("nk,kpn->np", chances[:, : len(means)], filled)
    if region is not None:
        found += chances[:, -1:] * (region.middle if rng is None else region.sample(rng, len(X)))
    return found
