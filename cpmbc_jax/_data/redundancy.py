"""Columns that add nothing: constants, copies, and sums or products of earlier columns."""

import numpy as np

# Beyond this many columns, or with fewer rows for each, only constants and copies are looked for.
_MOST_COLUMNS, _ROWS_FOR_EACH = 40, 3
# A function of other columns leaves at most this share of its variance, and at most so many times
# what the rounding of the values explains. Distant groups leave a small share too.
_LARGEST_SHARE, _SLACK = 1e-4, 10
_FEWEST_LEVELS = 20


def needed_columns(X: np.ndarray) -> np.ndarray:
    """The places of the other columns, from a sample of the rows."""
    kept = _distinct(X := np.asarray(X, np.float64))
    if np.isnan(X[:, kept]).any() or not 1 < len(kept) <= _MOST_COLUMNS:
        return kept
    X = np.unique(X[:, kept], axis=0)
    if len(X) < _ROWS_FOR_EACH * len(kept) + 10:
        return kept
    positive, errors = X.min(0) > 0, _rounding_errors(X)
    logs = np.where(positive, np.log(np.where(positive, X, 1)), X)
    forms = [_standardized(X, errors), _standardized(logs, errors / np.where(positive, X, 1))]

    def follows(j: int, columns: list[int]) -> bool:
        return any(_is_function(form, j, others, columns) for form in forms for others in forms)

    own = [0]
    for j in range(1, len(kept)):
        own += [] if follows(j, own) else [j]
    # A column may also rise with one that follows from the rest, as eccentricity does with a ratio.
    for j in reversed(own[1:]):
        rest = [other for other in own if other != j]
        alike = (m for m in range(len(kept)) if m != j and _rise_together(X[:, j], X[:, m]))
        own = rest if any(follows(m, rest) for m in alike) else own
    return kept[own]


def _rise_together(first: np.ndarray, second: np.ndarray) -> bool:
    """Or one falls as the other rises, over many values of both."""
    if min(len(np.unique(first)), len(np.unique(second))) < max(len(first) / 4, _FEWEST_LEVELS):
        return False
    return any(
        (np.diff(values[np.lexsort((values, first))]) >= 0).all() for values in (second, -second)
    )


def _distinct(X: np.ndarray) -> np.ndarray:
    """The first of the columns that are equal but for their units and their sign."""
    low, high = np.fmin.reduce(X), np.fmax.reduce(X)
    varying = np.flatnonzero(high - low > 1e-14 * np.abs(high))
    scaled = 2 * (X[:, varying] - low[varying]) / (high - low)[varying] - 1
    signs = np.sign(scaled[(np.abs(scaled) > 0.7).argmax(0), np.arange(len(varying))])
    # Rounding errors could put a few values either side of a grid's line, but hardly a sum.
    sums = np.cos(np.arange(2 * len(X))).reshape(2, -1) @ np.nan_to_num(scaled * signs, nan=3)
    order = np.argsort(sums[0], stable=True)
    starts = np.flatnonzero(
        np.abs(np.diff(sums[:, order], prepend=np.inf)).max(0, initial=0) > 1e-9
    )
    return np.sort(np.minimum.reduceat(varying[order], starts)) if len(starts) else varying


def _rounding_errors(X: np.ndarray) -> np.ndarray:
    """The standard deviation of each value's, from its column's usual last digit."""
    sizes = np.abs(X).max(0)
    steps = 10.0 ** (np.floor(np.log10(sizes)) - np.arange(11)[:, None])
    is_single = (np.clip(X, -1e38, 1e38).astype(np.float32) == X).all(0)
    stored = np.where(is_single, 1e-7, 1e-13) * np.abs(X)
    left = ((np.abs(X - step * np.round(X / step)), step) for step in steps)
    whole = [np.mean(own <= np.minimum(stored, step / 100), 0) > 0.8 for own, step in left]
    return (steps * whole).max(0) / 12**0.5 + stored


def _standardized(X: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With the variance of each column's errors."""
    spreads = X.std(0) + 1e-300
    return (X - X.mean(0)) / spreads, (np.minimum(errors / spreads, 1) ** 2).mean(0)


def _is_function(form: tuple, j: int, others: tuple, columns: list[int]) -> bool:
    slopes = np.linalg.lstsq(others[0][:, columns], form[0][:, j])[0]
    left = np.var(form[0][:, j] - others[0][:, columns] @ slopes)
    return bool(left < min(_SLACK * (form[1][j] + slopes**2 @ others[1][columns]), _LARGEST_SHARE))
