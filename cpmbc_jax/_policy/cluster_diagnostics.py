"""What sets each cluster's covariance: its rows, the bounds, or tied values."""

import functools
import math

import numpy as np

from .._models.unbounded import freedom_of, unbounded
from .._search.solutions import Solution

_FEWEST_FILLED = 20
# Only complete rows rule out a flat cluster, but many incomplete ones make it unlikely.
_FEWEST_COMPLETE = 0.25
# The E-step cannot tell a variance from zero that is this far below its eigenvalue.
_FLAT = 1e-8
# A bound that moves a variance by this factor has set it.
HELD = 4


class ClusterDiagnostics:
    """A solution's clusters beside what their rows alone would give. Arrays have k rows."""

    def __init__(self, solution: Solution) -> None:
        self.data = data = solution.data
        self.solution, self.model = solution, solution.cell.model
        counts, self.means, self.scatters = data.as_fitted(solution.statistics)
        self.fitted, self.axes = self.spectrum = spectrum = solution.components.spectrum
        self.freedom = freedom = freedom_of(self.model, spectrum)
        self.counts, self.rows = np.maximum(counts, 1e-100), counts / data.row_weight
        self.used = self.rows > 1e-6
        # The rows from which a cluster's own covariance could first be estimated, and be trusted.
        self.needed = data.p + 1 if freedom.axes else 2
        complete = max(data.complete_share, _FEWEST_COMPLETE) if freedom.axes else 1
        self.enough = max(_FEWEST_FILLED, 3 * self.needed / complete)
        self.filled = self.rows > self.enough - 0.5

        variances = self.scatters
        if not data.diagonal:
            variances = (self.axes * (self.scatters @ self.axes)).sum(1)
        none = variances < _FLAT * self.fitted
        # What a cluster lacks matters only where no other cluster makes up for it.
        own = freedom.shape | (freedom.volume & none.all(1))
        self.flat = none & (own[:, None] | (none.all(0) & (not freedom.spherical)))
        self.variances = np.where(none, _FLAT * self.fitted, variances)
        if self.flat.any():
            logs, n_spanned = np.log(self.variances), (~self.flat).sum(1, keepdims=True)
            mean = (logs * ~self.flat).sum(1, keepdims=True) / np.maximum(n_spanned, 1)
            stand_in = np.where(n_spanned > 0, np.exp(mean), self.fitted)
            self.variances = np.where(self.flat, stand_in, self.variances)
        # A flat axis has a middling value here, so that it asks nothing of the bounds.
        self.free = unbounded(freedom, self.counts, self.variances)
        self._thin = np.where(self.flat, _FLAT * self.fitted, self.free)

    @property
    def least_gain(self) -> float:
        """The gain in log-likelihood below which looser bounds make no difference."""
        return len(self.rows) * math.log(max(self.rows.sum(), 2)) / 2 * self.data.row_weight

    @property
    def sparse(self) -> np.ndarray:
        """The clusters with few rows, and a variance that the bounds hold up."""
        return self.used & ~self.filled & (HELD * self._thin < self.fitted).any(1)

    @functools.cached_property
    def tied_columns(self) -> np.ndarray:
        """Where a cluster is narrower than the rounding of the values, shape (k, p)."""
        found = np.zeros(self.fitted.shape, bool)
        rounding_variance = self.data.apparent_variance
        if self.data.rounding is not None or rounding_variance is None:
            return found
        judged = self.rows > max(2 * self.needed, 5) - 0.5
        variances = rounding_variance.variances * np.transpose(
            rounding_variance.stretch(self.means.T)
        )
        variances = np.broadcast_to(variances, self.means.shape)
        shares = variances * self.spectrum.of_columns(1 / self._thin)
        for j in np.flatnonzero(judged & (shares.sum(1) > 1)).tolist():
            if shares[j].max() > 1 or self._is_thinner_than(variances[j], j):
                found[j] = shares[j] > min(shares[j].max() / 10, 1)
        if rounding_variance.extra.any():
            own = self.spectrum.of_columns(self._thin)
            around = own[:, None] + (self.means[:, None] - rounding_variance.piles) ** 2
            stretch = np.transpose(rounding_variance.stretch(rounding_variance.piles.T))
            found |= judged[:, None] & (HELD * around < rounding_variance.extra * stretch).any(1)
        return found

    def _is_thinner_than(self, variances: np.ndarray, j: int) -> bool:
        """Whether cluster j is so in some direction that is no column."""
        if self.data.diagonal:
            return False
        root = np.sqrt(variances)[:, None] * self.axes[j] / np.sqrt(self._thin[j])
        return bool(np.linalg.norm(root, 2) > 1)

    @property
    def tied(self) -> np.ndarray:
        return self.tied_columns.sum(1) > 0

    @property
    def is_decided_by_ties(self) -> bool:
        """Whether the clusters that sit on ties hold a fair share of the rows."""
        return bool(self.rows[self.tied].sum() >= min(self.enough, self.rows.sum() / 4))

    def cost_of_bounds(self, which: np.ndarray) -> float:
        """The log-likelihood that the bounds cost these clusters, at the present shares."""
        fitted, free, variances = self.fitted[which], self.free[which], self.variances[which]
        terms = np.log(fitted / free) + variances / fitted - variances / free
        return float(self.counts[which] @ (terms * ~self.flat[which]).sum(1)) / 2

    def excess(self, which: np.ndarray) -> float:
        """The log-likelihood that these clusters gain by being thinner than the others are."""
        if not which.any():
            return 0.0
        if not (others := self.used & ~which).any():
            return math.inf
        shares = self.counts[others] / self.counts[others].sum()
        pooled = np.tensordot(shares, self.spectrum.scatters[others], 1)
        if self.data.diagonal:
            ratios = pooled / self.fitted[which]
        else:
            white = self.axes[which] / np.sqrt(self.fitted[which])[:, None]
            ratios = np.linalg.eigvalsh(white.swapaxes(1, 2) @ pooled @ white)
        gains = np.log(np.maximum(ratios, 1)).sum(1) / 2
        if (units := self.data.units).powers is not None:
            # In the user's units a cluster is also thin where a transformation is steep.
            slopes = units.log_slopes(units.restore(self.means))
            gains += np.maximum(slopes[which] - slopes[others].max(0), 0).sum(1)
        return float(self.counts[which] @ gains)

    def needed_ratios(self) -> dict[str, float]:
        """The ratios between the covariances of the well-filled clusters.

        A smaller cluster has a say where it is broader than those, since only a thin one can be
        an accident of the search. A cluster on ties has none.
        """
        callers = self.filled & ~self.tied & ~self.flat.all(1)
        if not callers.any():
            return {}
        values = np.sort(self.free, 1) if self.model.rotation == "V" else self.free
        small = ~self.filled & (self.rows > self.needed + 1) & ~self.tied & ~self.flat.any(1)
        broad = np.maximum(values[small], values[callers].min(0))
        ratios = self.model.ratios(np.concatenate([values[callers], broad]))
        return {name: ratio for name, ratio in ratios.items() if self.model.constants[name] > 1}
