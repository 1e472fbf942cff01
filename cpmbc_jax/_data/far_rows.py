"""The few rows that lie far beyond all the others, found before any model is fitted.

Distances from the middle are sorted, along each side of each column and for whole rows. The rows
beyond a gap are far if the next distance is many times less. The heavier the tail of the others,
the wider that gap must be, so that skewed and heavy-tailed columns keep their ends.
"""

import math
from collections.abc import Iterator

import numpy as np

from .dataset import SAMPLE, row_weight_of
from .extent import Extent, measure
from .units import blocks

# At most this many rows lie beyond one gap, and at most this share, though 3 always may.
_MOST, _MOST_SHARE = 19, 0.02
# A gap must be one that a Pareto tail shows once in 100 times, but is held to these ratios.
_RARITY, _RATIOS = math.log(100), (2.5, 8)
# The tail's weight is estimated from this many further rows.
_N_TAIL = 20
# In a wider table, single columns would show too many gaps by chance.
_MOST_COLUMNS = 40
# This many far rows that lie together are a cluster.
_FEWEST_TOGETHER = 5


def far_rows(X: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Their places. A row counts as often as its weight says."""
    rows = np.flatnonzero(weights > 0)
    counts, spaced = (
        np.maximum(weights / row_weight_of(weights), 1),
        rows[:: -(-len(rows) // SAMPLE)],
    )
    extent = measure(np.asarray(X[spaced], np.float64), weights[spaced], 0)
    logged = np.fmin.reduce(X[spaced]) > 0
    parts = [_largest(_distances(block, extent, logged), own) for own, block in blocks(X, rows)]
    distances, places = _largest(*(np.concatenate(part, 1) for part in zip(*parts)))
    n = counts[rows].sum()
    most, n_tail = np.clip(_MOST_SHARE * n, 3, _MOST), int(np.clip(n / 10, 5, _N_TAIL))
    beyond = [
        own[: _n_beyond(values, counts[own].cumsum() <= most, n_tail)]
        for values, own in zip(distances, places)
    ]
    far = np.unique(np.concatenate(beyond))
    return far[~_are_together(np.asarray(X[far], np.float64), counts[far], extent)]


def _distances(block: np.ndarray, extent: Extent, logged: np.ndarray) -> np.ndarray:
    """Of shape (kinds, rows). A positive value can also be far below the others by its ratio."""

    def kinds() -> Iterator[np.ndarray]:
        yield np.linalg.norm(np.minimum(extent.distances(block), 1e100), axis=1)
        if block.shape[1] <= _MOST_COLUMNS:
            yield from (offsets := (block - extent.middle).T)
            yield from -offsets
            yield from np.log(extent.middle[logged] / np.maximum(block[:, logged], 1e-150)).T

    return np.fmax([*kinds()], 0)


def _largest(distances: np.ndarray, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each kind, in decreasing order, with the places of their rows."""
    count = min(_MOST + _N_TAIL + 1, distances.shape[1])
    # Few rows beat the largest of a sample, and only they need to be sorted.
    rivals = np.arange(distances.shape[1]) % (distances.shape[1] // SAMPLE + 1) == 0
    rivals |= (distances > np.sort(distances[:, rivals], 1)[:, [-count]]).any(0)
    top = np.flatnonzero(rivals)[np.argsort(-distances[:, rivals], 1)[:, :count]]
    places = np.broadcast_to(places, distances.shape)
    return np.take_along_axis(distances, top, 1), np.take_along_axis(places, top, 1)


def _n_beyond(distances: np.ndarray, are_few: np.ndarray, n_tail: int) -> int:
    logs = np.log(distances[distances > 0])
    for count in range(min(are_few.sum(), len(logs) - n_tail - 1), 0, -1):
        hill = logs[count : count + n_tail].mean() - logs[count + n_tail]
        if logs[count - 1] - logs[count] > np.clip(_RARITY * hill, *np.log(_RATIOS)):
            return count
    return 0


def _are_together(rows: np.ndarray, counts: np.ndarray, extent: Extent) -> np.ndarray:
    """No farther apart than ordinary rows are, and not just equal in their far value."""
    scaled = np.nan_to_num(rows - extent.middle) / np.where(extent.reach > 0, extent.reach, np.inf)
    found = np.zeros(len(rows), bool)
    for i, row in enumerate(scaled):
        near = np.abs(scaled - row).max(1) < 3
        spread = np.ptp(scaled[near, np.abs(row).argmax()])
        found[i] = counts[near].sum() >= _FEWEST_TOGETHER and spread > 0.01
    return found
