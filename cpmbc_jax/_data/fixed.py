"""Parameters that the user holds fixed."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._ecm.arguments import fixed_parts
from .frames import by_names
from .units import Units

_ROUNDING = 1e-6


class Fixed(NamedTuple):
    """In the user's units, with NaN for what is free."""

    means: np.ndarray | None = None
    weights: np.ndarray | None = None
    equal: bool = False

    @property
    def k(self) -> int | None:
        """The number of components, if they have places of their own."""
        return next((len(given) for given in self[:2] if given is not None), None)  # type: ignore[arg-type]

    def more_parameters(self, k: int, p: int, noisy: bool) -> int:
        """Beyond a free mixture's. Noise has a weight and a volume, as mclust counts them."""
        n_free = 1 if self.equal else k if self.weights is None else np.isnan(self.weights).sum()
        n_means = 0 if self.means is None else np.isfinite(self.means).sum()
        return int(max(n_free + noisy - 1, 0) - (k - 1) + noisy - n_means)

    def in_units(self, units: Units) -> dict[str, Any]:
        """By the names of `Likelihood`."""
        means = None if self.means is None else units.convert(self.means)
        return {"means": means, "weights": self.weights, "equal": 1.0 if self.equal else None}

    def check_components(self, k: int) -> None:
        if self.k not in (None, k):
            raise ValueError(
                f"fixed is for {self.k} components, but k is {k}; give a value for each, with NaN "
                "for those that are free"
            )


def checked_fixed(fixed: Any, columns: Sequence[str] | None, p: int, noisy: bool) -> Fixed:
    if fixed is None:
        return Fixed()
    means, weights, equal = fixed_parts(fixed)
    means = None if means is None else _means(_numbers("means", by_names(means, columns)), p)
    weights = None if weights is None else _weights(_numbers("weights", weights), noisy)
    if means is not None and weights is not None and len(means) != len(weights):
        raise ValueError(f"fixed has {len(means)} means but {len(weights)} weights; give k of each")
    return Fixed(means, weights, equal)


def _numbers(name: str, given: Any) -> np.ndarray:
    try:
        values = np.array(given, np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"the fixed {name} must be an array of numbers, not {given!r}") from None
    if (np.abs(values) > 1e150).any():
        raise ValueError(f"the fixed {name} must be finite, or NaN where they are free")
    return values


def _means(means: np.ndarray, p: int) -> np.ndarray:
    means = means[:, None] if means.ndim == 1 and p == 1 else means
    if means.ndim != 2 or means.shape[1] != p or not len(means):
        raise ValueError(f"the fixed means must have shape (k, {p}), not {means.shape}")
    free = np.isnan(means)
    for j in np.flatnonzero(free.any(1) != free.all(1)):
        raise ValueError(
            f"the fixed mean of component {j} is partly NaN; give all its columns, or none"
        )
    return means


def _weights(weights: np.ndarray, noisy: bool) -> np.ndarray:
    if weights.ndim != 1 or not len(weights) or (weights <= 0).any():
        raise ValueError('the fixed weights must be "equal" or k positive numbers, NaN where free')
    total = np.nansum(weights)
    if (noisy or np.isnan(weights).any()) and total > 1 - _ROUNDING:
        raise ValueError(
            f"the fixed weights sum to {total:g}, which leaves nothing for "
            f"{'the noise' if noisy else 'the free ones'}; make them smaller"
        )
    if not (noisy or np.isnan(weights).any()) and abs(total - 1) > _ROUNDING:
        raise ValueError(f"the fixed weights sum to {total:.8g}; divide them by their sum")
    return weights
