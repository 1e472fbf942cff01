"""Which candidates are much like a better one. Parents that are all alike find nothing new."""

from typing import Any

import numpy as np

from .._numerics.lanes import divisor, namespace
from .._runtime.population import Population
from .moves import squared_distances

# Densities are compared at so many rows, each with those of so many candidates ahead of it.
_N_ROWS, _WINDOW = 48, 128
# Log-densities that differ by about this much are no longer alike.
_SCALE = 2 / 3


def signatures(population: Population, rows: Any, n_rows: Any) -> Any:
    """A unit vector for each candidate, whatever the order of its components.

    The product of two is the mean cosine of the difference of their log-densities at some rows: one
    for equal densities, and about zero for unrelated ones.
    """
    xp, (weights, means, spectrum) = namespace(rows), population.components
    points = rows[(2 * np.arange(_N_ROWS, dtype=np.int32) + 1) * (n_rows // 2) // _N_ROWS]
    heights = xp.log(divisor(weights)) - xp.log(divisor(spectrum.eigenvalues)).sum(2) / 2
    logs = heights[..., None] - squared_distances(means, spectrum, points[None]) / 2
    logs = xp.maximum(xp.where(weights[..., None] > 0, logs, -xp.inf).max(1), -1e6) / _SCALE
    return xp.concatenate([xp.cos(logs), xp.sin(logs)], 1) / _N_ROWS**0.5


def crowded(vectors: Any, places: Any, radius: Any) -> Any:
    """Which are within their `radius` of a better candidate. They are ranked within their cells."""
    xp, size = namespace(vectors), len(vectors)
    window = max(min(_WINDOW, size), 1)
    blocks = xp.pad(vectors, [(window, -size % window), (0, 0)]).reshape(-1, window, 2 * _N_ROWS)
    products = blocks[1:] @ xp.swapaxes(xp.concatenate([blocks[:-1], blocks[1:]], 1), 1, 2)
    behind = window + np.arange(size)[:, None] % window - np.arange(2 * window)
    better = (behind > 0) & (behind <= xp.minimum(places, window)[:, None])
    near = 1 - products.reshape(-1, 2 * window)[:size] < radius[:, None]
    return (better & near).any(1) & (radius > 0)
