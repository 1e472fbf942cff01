"""Values that count as rounded: each stands for a small interval, and not for a point.

A row's log-density under a component is then its mean over those intervals, which takes
tr(Σ⁻¹H) / 2 from it and adds H to the scatter, for the diagonal H of the intervals' variances.
"""

from typing import Any, NamedTuple

from .._numerics.lanes import namespace

# Rows of padding may lie outside the range of a transformation, and must stay finite in float32.
_LEAST, _LARGEST_EXPONENT = 1e-7 - 1, 60


class Slopes(NamedTuple):
    """How power transformations stretch an interval, by the working value x that it lies at.

    Each field has an entry for each column. The Box-Cox or Yeo-Johnson value is `zero + unit · x`.
    """

    zero: Any
    unit: Any
    powers: Any
    mirrored: Any  # the powers for negative values: 2 - λ for Yeo-Johnson, and else -λ

    def squared(self, x: Any) -> Any:
        """For a tile of shape (p, rows), relative to the slope where the value is zero."""
        xp = namespace(x)
        values = self.zero[:, None] + self.unit[:, None] * x
        powers = xp.where(values < 0, self.mirrored[:, None], self.powers[:, None])
        powers = xp.where(xp.abs(powers) < 1e-12, 1e-12, powers)
        logs = xp.sign(values) * xp.log1p(xp.maximum(powers * xp.abs(values), _LEAST)) / powers
        return xp.exp(xp.minimum(2 * (self.powers[:, None] - 1) * logs, _LARGEST_EXPONENT))


class RoundingVariance(NamedTuple):
    """The variance of each value's interval, for NumPy or JAX."""

    variances: Any  # (p,), of any value of a column
    piles: Any  # (piles, p), values that many rows share
    extra: Any  # (piles, p), what those have beyond `variances`
    slopes: Slopes | None = None  # of any transformation, which those are multiplied by

    def of(self, x: Any) -> Any:
        """H for a tile of shape (p, rows)."""
        piled = (x == self.piles[:, :, None]) * self.extra[:, :, None]
        return (self.variances[:, None] + piled.sum(0)) * self.stretch(x)

    def stretch(self, x: Any) -> Any:
        """The factor by which any transformation multiplies the variances of a tile."""
        return 1 if self.slopes is None else self.slopes.squared(x)

    def moved(self, shift: Any) -> "RoundingVariance":
        """For rows from which `shift` is subtracted."""
        slopes = self.slopes and self.slopes._replace(
            zero=self.slopes.zero + self.slopes.unit * shift
        )
        return self._replace(piles=self.piles - shift, slopes=slopes)
