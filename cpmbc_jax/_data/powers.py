"""A power transformation for each column, which maps the column's domain on to the whole line.

A positive column takes Box-Cox, log g + ((x / g)^λ - 1) / λ, where g is its geometric mean. A
column with zeros or negative values takes Yeo-Johnson, of x over a typical size.

Most powers level off on one side, so that part of a component would belong to no x. Beyond the
fitted rows such a power is therefore continued, with the same slope, by one that does not level
off. The density then integrates to 1, and every random draw has a value.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .checks import column_names

# A power is continued no sooner than where it has gone nine tenths of the way to its limit.
_LEAST_DEPTH = math.log(10)
# Exponents are cut off here, so that the squares of the values stay finite.
_LARGEST_EXPONENT = 150
# Values stay within what a table may hold, so that every random draw can be scored.
_TINY, _LARGEST = 1e-300, 1e149


class OutsideDomain(ValueError):
    """A value has no transformed one."""


class Powers(NamedTuple):
    """Arrays with the columns on their last axis. NaN stays NaN."""

    values: np.ndarray  # λ
    scales: np.ndarray  # by which x is divided first
    signed: np.ndarray  # whether the column takes Yeo-Johnson, and so any value
    ends: np.ndarray  # (2, p): the lowest and the highest of the fitted rows

    @property
    def offsets(self) -> np.ndarray:
        """They make the power 0 the plain logarithm."""
        return np.where(self.signed, 0, np.log(self.scales))

    def apply(self, X: np.ndarray) -> np.ndarray:
        sides, powers, logs = self._logs(X)
        inner, beyond = self._split(powers, logs)
        further = np.exp(powers * inner) * np.sign(beyond) * np.expm1(np.abs(beyond))
        return self.offsets + sides * (_over(np.expm1, inner, powers) + further)

    def log_slopes(self, X: np.ndarray) -> np.ndarray:
        """The logarithm of the derivative of `apply` at each value."""
        _, powers, logs = self._logs(X)
        inner, beyond = self._split(powers, logs)
        return powers * inner + np.abs(beyond) - logs - np.log(self.scales)

    def invert(self, Y: np.ndarray) -> np.ndarray:
        sides, powers = self._sides(Y := Y - self.offsets)
        edge = np.expm1(-self._depths) / np.where(powers == 0, 1, powers)
        inner = np.where(powers * (sides * Y - edge) < 0, edge, sides * Y)
        beyond = (sides * Y - inner) * np.exp(self._depths)
        logs = _over(np.log1p, inner, powers) + np.sign(beyond) * np.log1p(np.abs(beyond))
        logs = np.clip(logs, -4 * _LARGEST_EXPONENT, 4 * _LARGEST_EXPONENT)
        values = np.where(self.signed, sides * np.expm1(logs), np.exp(logs))
        return self.scales * np.clip(values, -_LARGEST / self.scales, _LARGEST / self.scales)

    def of_columns(self, kept: Sequence[int]) -> "Powers":
        return Powers(*(part[..., kept] for part in self))

    def check_domain(self, X: np.ndarray, columns: Sequence[Any] | None) -> None:
        """Raise for the first row that has no transformed value."""
        for j in np.flatnonzero(~self.signed):
            if (rows := np.flatnonzero(X[:, j] <= 0)).size:
                more = f" (and {len(rows) - 1} more rows are not positive)" * (len(rows) > 1)
                raise ValueError(
                    f"row {rows[0]} (counting from 0) has the value {X[rows[0], j]:g} in column "
                    f"{column_names(columns, np.array([j]))}{more}, but the model's power "
                    "transformation of that column is for positive values only; correct or drop "
                    "such rows, or fit the model again with some of them included"
                )

    def _sides(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Yeo-Johnson mirrors the negative values, and gives them the power 2 - λ."""
        negative = self.signed & (values < 0)
        return np.where(negative, -1, 1), np.where(negative, 2 - self.values, self.values)

    def _logs(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ratios = np.asarray(X, np.float64) / self.scales
        logs = np.log(np.maximum(ratios, _TINY))
        if self.signed.any():
            logs = np.where(self.signed, np.log1p(np.abs(ratios)), logs)
        return *self._sides(ratios), logs

    @property
    def _depths(self) -> np.ndarray:
        """The power holds where λ log x is at least minus this."""
        _, powers, logs = self._logs(self.ends)
        return np.clip((-powers * logs).max(0), _LEAST_DEPTH, 30)

    def _split(self, powers: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each logarithm as a part to which the power applies, and a part beyond that."""
        exponents = powers * logs
        held = np.clip(exponents, -self._depths, _LARGEST_EXPONENT)
        inner = np.where(held == exponents, logs, held / np.where(powers == 0, 1, powers))
        return inner, np.clip(logs - inner, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)


def _over(function: Any, x: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """function(λ x) / λ, whose limit at λ = 0 is x."""
    return np.where(powers == 0, x, function(powers * x) / np.where(powers == 0, 1, powers))
