"""Values that count as rounded: each stands for a small interval, and not for a point.

A row's log-density under a component is then its mean over those intervals, which takes
tr(Σ⁻¹H) / 2 from it and adds H to the scatter, for the diagonal H of the intervals' variances.
"""

from typing import Any, NamedTuple


class RoundingVariance(NamedTuple):
    """The variance of each value's interval, for NumPy or JAX."""

    variances: Any  # (p,), of any value of a column
    piles: Any  # (piles, p), values that many rows share
    extra: Any  # (piles, p), what those have beyond `variances`

    def of(self, x: Any) -> Any:
        """H for a tile of shape (p, rows)."""
        piled = (x == self.piles[:, :, None]) * self.extra[:, :, None]
        return self.variances[:, None] + piled.sum(0)
