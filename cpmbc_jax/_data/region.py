"""The region over which the noise is uniform."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._ecm.noise import WIDEST_TURNED, bounding_box, log_widths
from .checks import column_names
from .units import Units, chunks, moments


class Region(NamedTuple):
    """A box in working units. Beyond it the noise keeps its density, as in mclust."""

    middle: np.ndarray
    edges: np.ndarray  # one to a column, or only their lengths if they lie along the columns
    log_widths: np.ndarray  # along the columns, which sum to the logarithm of the volume

    def sample(self, rng: np.random.Generator, n: int) -> np.ndarray:
        return self.at(rng.uniform(-0.5, 0.5, (n, len(self.middle))))

    def at(self, places: np.ndarray) -> np.ndarray:
        """The points with these coordinates along the edges, from -1/2 to 1/2."""
        return self.middle + (
            places * self.edges if self.edges.ndim == 1 else places @ self.edges.T
        )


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
    parts = [rows[part] for part in chunks(len(rows), p)]
    if p > WIDEST_TURNED:
        each = np.array([_ends(units.convert(X[part])) for part in parts])
        values = _ends(each.reshape(-1, p))
        middle, edges = values.mean(0), (widths := values[1] - values[0])
    else:
        covariance = np.nan_to_num(moments(X, weights, rows, units, diagonal=False)[1])
        directions = np.hstack([np.eye(p), np.linalg.eigh(covariance)[1]])
        values = np.concatenate([_outermost(units.convert(X[part]), directions) for part in parts])
        corner, axes, widths = bounding_box(np, values, np.ones(len(values)), covariance)
        middle, edges = corner + axes @ widths / 2, axes * widths
    if not widths.all():
        names = column_names(columns, np.flatnonzero(widths == 0))
        raise ValueError(f"noise needs a region, but the columns ({names}) are constant; drop them")
    own = np.log(widths).sum()
    volume = own if noise is True else math.log(noise) - units.log_volume
    logs = log_widths(np, values, np.ones(len(values)), volume)
    return Region(middle, edges * math.exp((volume - own) / p), logs)


def _ends(values: np.ndarray) -> np.ndarray:
    return np.array([np.fmin.reduce(values), np.fmax.reduce(values)])


def _outermost(values: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """The rows at both ends of each direction, and one with gaps if there is any."""
    gaps, along = np.isnan(values), np.nan_to_num(values) @ directions
    unknown = np.pad(gaps, [(0, 0), (0, values.shape[1])])
    ends = [np.where(unknown, np.inf, sign * along).argmin(0) for sign in (1, -1)]
    return values[np.r_[*ends, gaps.any(1).argmax()]]
