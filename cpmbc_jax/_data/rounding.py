"""The step to which each column was rounded, and the values on which rows are piled."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._ecm.rounding_variance import RoundingVariance, Slopes
from .checks import in_column_order
from .units import Units

FEWEST_TIED = 5
# The arrays of piles have one of these lengths, so that few kernels are compiled.
_FEW_PILES, _MOST_PILES = 6, 64
# A value gets a step of its own if that is so many times its column's.
_UNEVEN = 1.5
# A component on a narrower pile gains less by its density than its own weight costs.
_NARROWEST_PILE = 3
# On a shorter scale, a common value is only the mode of a group.
_FEWEST_LEVELS = 11
# A smaller share of the rows would not be worth a component.
_LEAST_HEAP = 0.03
# A stray value is so many times rarer than one on either side, and such hold at most this share.
_RARER, _MOST_STRAY = 4, 0.1


class Rounding(NamedTuple):
    """In the user's units. A width of zero means no pile."""

    steps: np.ndarray  # (p,)
    piles: np.ndarray  # (piles, p), the values that have a width of their own
    widths: np.ndarray  # (piles, p)

    def variance(self, units: Units) -> RoundingVariance:
        centre, scale, powers = units
        size, piles, slopes = scale, units.convert(self.piles), None
        if powers is not None:
            mirrored = np.where(powers.signed, 2 - powers.values, -powers.values)
            size, piles = scale * powers.scales, np.where(self.widths > 0, piles, 0)
            slopes = Slopes(centre - powers.offsets, scale, powers.values, mirrored)
        variances = (self.steps / size) ** 2 / 12
        extra = np.maximum((self.widths / size) ** 2 / 12 - variances, 0)
        return RoundingVariance(variances, piles, extra, slopes)


def given_rounding(resolution: Any, columns: Sequence[str] | None, p: int) -> Rounding:
    """From one step for all columns, one for each, or a mapping from some of their names."""
    resolution = in_column_order("resolution", resolution, columns, p, 0)
    steps = np.asarray(resolution)
    if steps.dtype.kind not in "fiu" or steps.shape not in ((), (p,)):
        raise ValueError(
            f'resolution must be "auto", None, one step for all columns, or {p} of them; '
            f"found {resolution!r}"
        )
    if not np.all((steps >= 0) & (steps < 1e150)):
        raise ValueError(f"resolution must be finite and not negative, not {resolution!r}")
    return Rounding(steps * np.ones(p), *np.zeros((2, _FEW_PILES, p)))


def find_rounding(rows: np.ndarray, counts: np.ndarray, spreads: np.ndarray) -> Rounding:
    """From rows that occur `counts` times, in columns of about these `spreads`."""
    found = Rounding(np.zeros(rows.shape[1]), *np.zeros((2, _MOST_PILES, rows.shape[1])))
    for j in np.flatnonzero(spreads > 0):
        if not (seen := ~np.isnan(rows[:, j])).any():
            continue
        column = rows[seen, j]
        # Arithmetic leaves equal values a few bits apart.
        keys = np.round((column - np.median(column)) / spreads[j], 11)
        _, first, level = np.unique(keys, return_index=True, return_inverse=True)
        values, totals = column[first], np.bincount(level, counts[seen])
        found.steps[j] = _step(values, totals) if len(first) > 1 else 0
        if len(first) > 1 and totals.max() >= FEWEST_TIED:
            values, totals = _without_strays(values, totals, found.steps[j])
            found.steps[j], widths = _own_steps(values, totals, found.steps[j])
            column = (values, totals, found.steps[j])
            for place, width in (*_piles(*column), *_heaps(*column)):
                widths[place] = max(widths[place], width)
            own = np.argsort(-totals * (widths > 0), stable=True)[: np.count_nonzero(widths)]
            own = own[:_MOST_PILES]
            found.piles[: len(own), j], found.widths[: len(own), j] = values[own], widths[own]
    length = _MOST_PILES if found.widths[_FEW_PILES:].any() else _FEW_PILES
    return Rounding(found.steps, found.piles[:length], found.widths[:length])


def _without_strays(
    values: np.ndarray, counts: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """A few rows may lie between the steps, as means of fewer items do among means of five."""
    nearby = np.lib.stride_tricks.sliding_window_view(np.pad(counts, 3), 3).max(1)
    stray = _RARER * counts < np.minimum(nearby[:-4], nearby[4:])
    multiples = (values - values[counts.argmax()]) / (step or np.inf)
    stray &= np.abs(multiples - np.round(multiples)) > 0.1
    if counts[stray].sum() > _MOST_STRAY * counts.sum():
        return values, counts
    return values[~stray], counts[~stray]


def _step(values: np.ndarray, counts: np.ndarray) -> float:
    """The gap between the common values if most rows are tied, and else that of their lattice."""
    others = np.sort(counts)[-2::-1]
    common = others[np.searchsorted(np.cumsum(others), 0.8 * others.sum())]
    if common > 2.5:
        return float(np.quantile(np.diff(values[counts >= common]), 0.5, method="lower"))
    gaps = np.sort(np.diff(values))
    short = gaps[len(gaps) // 10]
    decimal = 10.0 ** (math.floor(math.log10(short) + 0.01) - np.arange(4))
    steps = np.concatenate([decimal, [short, gaps[0]]])
    multiples = gaps / steps[:, None]
    # A measured gap's own error grows with its multiples.
    judged = multiples < 64
    judged[: len(decimal)] = True
    whole = judged & (np.abs(multiples - np.rint(multiples)) < 0.02) & (multiples > 0.5)
    sizes = judged.sum(1)
    return float(steps[(sizes >= 5) & (whole.sum(1) >= 0.9 * sizes)].max(initial=0))


def _own_steps(values: np.ndarray, counts: np.ndarray, step: float) -> tuple[float, np.ndarray]:
    """The column's step, and for each value its own or zero.

    Logarithms, roots and ratios of counts have uneven steps, which show in the gaps beside their
    tied values. The widest of those are kept, and the column's step stands for the others.
    """
    gaps = np.diff(values)
    # Beyond its ends the column is taken to go on as its gaps do.
    ends = gaps[[0, -1]] * np.maximum(gaps[[0, -1]] / gaps[[1 % len(gaps), -2 % len(gaps)]], 1)
    sides = np.array([np.r_[ends[0], gaps], np.r_[gaps, ends[1]]])
    nearest = sides.min(0)
    own = np.minimum(sides.max(0), 2 * nearest)
    # How much closer to others its neighbours are than it is to them.
    isolation = nearest / np.maximum(np.r_[0, nearest[:-1]], np.r_[nearest[1:], 0])
    # A code for missing, or a group of its own, has no neighbours to go by.
    tied = (counts >= FEWEST_TIED) & ~((isolation > 4) & (nearest > np.ptp(values) / 8))
    places = np.flatnonzero(tied)[np.argsort(-own[tied], stable=True)]
    kept, others = np.split(places, [_MOST_PILES - _FEW_PILES])
    multiples = nearest[tied] / (step or np.inf)
    if len(alone := 1 + np.flatnonzero((tied & (isolation > 2))[1:-1])) > 2:
        # Simple fractions among ratios. The gap beside 1/2 is half the step of the ratios.
        quartiles = values[np.searchsorted(np.cumsum(counts), counts.sum() * np.r_[0.25, 0.75])]
        step = max(step, min(2 * own[alone[counts[alone].argmax()]], np.ptp(quartiles) / 4))
    elif len(places) > 2 and np.mean(np.abs(multiples - np.round(multiples)) < 0.02) < 0.8:
        rest = own[others[:1]] if len(others) else np.delete(own, kept)
        step = min(step, own[kept[-1]], np.median(rest) if len(rest) else step)
    widths = np.zeros(len(values))
    # A few rows may lack neighbours by chance.
    least = step * np.maximum(_UNEVEN, 1 + 10 / counts[kept])
    widths[kept] = np.where(nearest[kept] > least, own[kept], 0)
    return float(step), widths


def _heaps(values: np.ndarray, counts: np.ndarray, step: float) -> list[tuple[int, float]]:
    """Values that a scale favours, as whole numbers are among means of answers or reported ages.

    Each is spread until it is no denser than its neighbours, but not beyond the next such value.
    """
    padded, gaps = np.pad(counts, 1), np.pad(np.diff(values), 1)
    beside = np.maximum(padded[:-2], padded[2:])
    heaped = (counts > _UNEVEN * beside + 2 * np.sqrt(counts)) & (beside >= FEWEST_TIED)
    heaped &= counts > _LEAST_HEAP * counts.sum()
    places = np.flatnonzero(heaped & (np.maximum(gaps[:-1], gaps[1:]) < _UNEVEN * step))
    if len(values) < _FEWEST_LEVELS or not 1 < len(places) <= _FEW_PILES:
        return []
    widths = np.minimum(step * counts / beside, np.diff(values[places]).min())
    return [(int(place), float(widths[place])) for place in places]


def _piles(values: np.ndarray, counts: np.ndarray, step: float) -> list[tuple[int, float]]:
    """The places of values far commoner than their neighbours, each with the width of its interval.

    Over that width a pile is no denser than the other values are anywhere, but it is never spread
    more widely than they are.
    """
    padded = np.pad(counts, 1)
    peaks = (counts >= FEWEST_TIED) & (counts >= 3 * np.maximum(padded[:-2], padded[2:]))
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
    for peak in sorted(np.flatnonzero(peaks), key=lambda i: -counts[i])[:_FEW_PILES]:
        held = min(counts[peak], half)
        width = min(shortest(held) * counts[peak] / held, widest)
        if width > _NARROWEST_PILE * step * (1 + 1e-6):
            found.append((int(peak), width))
    return found
