"""Users' labels, of any type, and the class numbers that stand for them."""

import contextlib
from typing import Any

import numpy as np

from .frames import unmasked
from .validation import is_missing


def object_array(items: Any) -> np.ndarray:
    """One element for each item, even if the items are tuples."""
    return np.fromiter(items, object, len(items))


def encode(y: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels, sorted if they can be, and each row's index into them or -1."""
    if hasattr(y := unmasked(y, labels=True), "to_numpy"):
        # A list keeps nullable integers from becoming floats.
        y = y.to_list() if hasattr(y, "to_list") else y.to_numpy()
    values = object_array(y) if isinstance(y, list | tuple) else np.asarray(y)
    if values.shape != (n,):
        raise ValueError(f"y must have one label for each row, shape ({n},), not {values.shape}")
    if values.dtype != object:
        known = values == values
        classes, found = np.unique(values[known], return_inverse=True)
    else:
        known = ~np.array([is_missing(value) for value in values], bool)
        try:
            distinct = list(dict.fromkeys(values[known]))
        except TypeError:
            raise ValueError("each label in y must be a single value, such as a name") from None
        with contextlib.suppress(TypeError):
            distinct = sorted(distinct)
        index = {label: j for j, label in enumerate(distinct)}
        found = np.array([index[value] for value in values[known]], int)
        plain = len({type(label) for label in distinct}) == 1 and np.isscalar(distinct[0])
        classes = np.array(distinct) if plain else object_array(distinct)
    codes = np.full(n, -1)
    codes[known] = found
    return classes, codes


def as_priors(priors: Any, classes: np.ndarray) -> np.ndarray | None:
    """From a mapping by label, or a sequence in the order of `classes`."""
    if priors is None:
        return None
    if hasattr(priors, "keys"):
        if set(priors.keys()) != set(classes):
            raise ValueError(f"priors must have exactly the keys {classes.tolist()}")
        priors = [priors[label] for label in classes]
    values = np.asarray(priors, np.float64)
    if values.shape != classes.shape or not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(
            f"priors must be {len(classes)} positive numbers, for the classes {classes.tolist()}"
        )
    return values / values.sum()
