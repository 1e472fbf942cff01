"""The step to which each column was rounded, and the values on which rows are piled."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._ecm.rounding_variance import RoundingVariance

MOST_PILES = 6
# A component on a narrower pile gains less by its density than its own weight costs.
_NARROWEST_PILE = 3


class Rounding(NamedTuple):
    """In the user's units. A width of zero means no pile."""

    steps: np.ndarray  # (p,)
    piles: np.ndarray  # (MOST_PILES, p)
    widths: np.ndarray  # (MOST_PILES, p)

    def variance(self, centre: np.ndarray, scale: np.ndarray) -> RoundingVariance:
        variances = (self.steps / scale) ** 2 / 12
        extra = np.maximum((self.widths / scale) ** 2 / 12 - variances, 0)
        return RoundingVariance(variances, (self.piles - centre) / scale, extra)


def given_rounding(resolution: Any, columns: Sequence[str] | None, p: int) -> Rounding:
    """From one step for all columns, one for each, or a mapping from some of their names."""
    if hasattr(resolution, "to_dict") and columns and set(resolution.keys()) <= set(columns):
        resolution = resolution.to_dict()
    if isinstance(resolution, Mapping):
        names = list(columns or range(p))
        for name in resolution.keys() - set(names):
            raise ValueError(f"resolution names the column {name!r}, which X does not have")
        resolution = [resolution.get(name, 0) for name in names]
    steps = np.asarray(resolution)
    if steps.dtype.kind not in "fiu" or steps.shape not in ((), (p,)):
        raise ValueError(
            f'resolution must be "auto", None, one step for all columns, or {p} of them; '
            f"found {resolution!r}"
        )
    if not np.all((steps >= 0) & (steps < 1e150)):
        raise ValueError(f"resolution must be finite and not negative, not {resolution!r}")
    return Rounding(steps * np.ones(p), *np.zeros((2, MOST_PILES, p)))


def find_rounding(rows: np.ndarray, counts: np.ndarray, spreads: np.ndarray) -> Rounding:
    """From rows that occur `counts` times, in columns of about these `spreads`."""
    found = given_rounding(0, None, rows.shape[1])
    for j in np.flatnonzero(spreads > 0):
        if not (seen := ~np.isnan(rows[:, j])).any():
            continue
        column = rows[seen, j]
        # Arithmetic leaves equal values a few bits apart.
        keys = np.round((column - np.median(column)) / spreads[j], 11)
        _, first, level = np.unique(keys, return_index=True, return_inverse=True)
        if len(first) > 1:
            values, totals = column[first], np.bincount(level, counts[seen])
            found.steps[j] = _step(values, totals)
            for place, pile in enumerate(_piles(values, totals, found.steps[j])):
                found.piles[place, j], found.widths[place, j] = pile
    return found


def _step(values: np.ndarray, counts: np.ndarray) -> float:
    """The gap between the common values if most rows are tied, and else that of their lattice."""
    others = np.sort(counts)[-2::-1]
    common = others[np.searchsorted(np.cumsum(others), 0.8 * others.sum())]
    if common > 2.5:
        return float(np.quantile(np.diff(values[counts >= common]), 0.5, method="lower"))
    gaps = np.sort(np.diff(values))
    short = gaps[len(gaps) // 10]
    decimal = 10.0 ** (math.floor(math.log10(short) + 0.01) - np.arange(4))
    for step in sorted([short, gaps[0], *decimal], reverse=True):
        # A measured gap's own error grows with its multiples.
        multiples = gaps[(gaps < 64 * step) | (step in decimal)] / step
        whole = (np.abs(multiples - np.round(multiples)) < 0.02) & (multiples > 0.5)
        if len(whole) >= 5 and whole.mean() >= 0.9:
            return float(step)
    return 0.0


def _piles(values: np.ndarray, counts: np.ndarray, step: float) -> list[tuple[float, float]]:
    """Values far commoner than their neighbours, each with the width of its interval.

    Over that width a pile is no denser than the other values are anywhere, but it is never spread
    more widely than they are.
    """
    padded = np.pad(counts, 1)
    peaks = (counts >= 5) & (counts >= 3 * np.maximum(padded[:-2], padded[2:]))
    if not peaks.any() or peaks.all():
        return []
    rest, below = values[~peaks], np.r_[0, np.cumsum(counts[~peaks])]

    def shortest(count: float) -> float:
        """The length of the shortest interval that holds this many of the other rows."""
        ends = np.searchsorted(below, below[:-1] + count)
        starts = np.flatnonzero(ends < len(below))
        return float(np.min(rest[ends[starts] - 1] - rest[starts])) + step

    half = below[-1] / 2
    widest = 2.5 * shortest(half)  # a uniform this wide has a Gaussian's variance
    found = []
    for peak in sorted(np.flatnonzero(peaks), key=lambda i: -counts[i])[:MOST_PILES]:
        held = min(counts[peak], half)
        width = min(shortest(held) * counts[peak] / held, widest)
        if width > _NARROWEST_PILE * step * (1 + 1e-6):
            found.append((float(values[peak]), width))
    return found
