"""The region over which the noise is uniform."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._ecm.noise import bounding_box, log_widths
from .checks import column_names
from .units import Units, chunks, moments


class Region(NamedTuple):
    """A box in working units. Beyond it the noise keeps its density, as in mclust."""

    middle: np.ndarray
    edges: np.ndarray  # one to a column
    log_widths: np.ndarray  # along the columns, which sum to the logarithm of the volume

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.middle + rng.uniform(-0.5, 0.5, (n, len(self.middle))) @ self.edges.T


def region_of(
    X: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    units: Units,
    noise: bool | float,
    columns: Sequence[str] | None,
) -> Region:
    """The box around some rows, with its own volume or a given one in the user's units."""
    p = X.shape[1]
    covariance = np.nan_to_num(moments(X, weights, rows, units)[1])
    directions, outermost = np.hstack([np.eye(p), np.linalg.eigh(covariance)[1]]), []
    for part in chunks(len(rows), p):
        values = units.convert(X[rows[part]])
        gaps, along = np.isnan(values), np.nan_to_num(values) @ directions
        unknown = np.pad(gaps, [(0, 0), (0, p)])
        ends = [np.where(unknown, np.inf, sign * along).argmin(0) for sign in (1, -1)]
        outermost.append(values[np.r_[*ends, gaps.any(1).argmax()]])
    values = np.concatenate(outermost)
    corner, axes, widths = bounding_box(np, values, np.ones(len(values)), covariance)
    if not widths.all():
        names = column_names(columns, np.flatnonzero(widths == 0))
        raise ValueError(f"noise needs a region, but the columns ({names}) are constant; drop them")
    own = np.log(widths).sum()
    volume = own if noise is True else math.log(noise) - units.log_volume
    edges = axes * widths * math.exp((volume - own) / p)
    logs = log_widths(np, values, np.ones(len(values)), volume)
    return Region(corner + axes @ widths / 2, edges, logs)
