"""Tables like the data, drawn from a fit: as long, as coarse, and with the same kinds of gap."""

import numpy as np

from .._data.dataset import SAMPLE, Dataset
from .._data.rounding import FEWEST_TIED, Rounding
from .._ecm.gaussians import rows_from_normals
from .._ecm.table import Table
from .._results.fit import Fit

_N_TRIAL_ROWS, _N_CORRECTIONS = 4096, 8
# Of a component's fitted variance in any direction, at least this share is left to the draws.
_LEAST_VARIANCE = 1e-3


class Replicates:
    """A fit describes values that are rounded already, and rounding its draws would widen them.

    So the draws come from the components that have the fitted moments after rounding.
    """

    def __init__(self, data: Dataset, fit: Fit, rounding: Rounding | None, seed: int) -> None:
        self.data, self.fit, self.rounding = data, fit, rounding
        self.rng = np.random.default_rng([seed, 4])
        rows, counts = data.X[data.order[:SAMPLE]], data.ordered_weights[:SAMPLE] / data.row_weight
        self.ends = [_ends(np.asarray(column, np.float64), counts) for column in rows.T]
        _, means, spectrum = fit.working_density.components
        self.means, self.roots = means.copy(), spectrum.roots
        # The correction matches means and covariances, which only Gaussians are fitted to.
        for j in range(fit.k) if rounding is not None and fit.df == np.inf else ():
            self.means[j], self.roots[j] = self._before_rounding(self.means[j], self.roots[j])

    def draw(self, n: int) -> Dataset:
        data, rng = self.data, self.rng
        rows, labels = self.fit.sample(n, int(rng.integers(2**63)), return_labels=True)
        if self.rounding is not None:
            own = labels[labels >= 0]
            normals = rng.normal(size=(len(own), data.p))
            normals *= self.fit.working_density.stretches(rng, len(own))
            drawn = rows_from_normals(self.means, self.roots, own, normals)
            rows[labels >= 0] = data.units.restore(drawn)
            rows = self._rounded(rows)
        if data.has_gaps:
            like = rng.choice(len(data.X), n, p=data.weights / data.weights.sum())
            rows[np.isnan(data.X[like])] = np.nan
        return data.with_rows(Table(rows, np.ones(n)))

    def _rounded(self, rows: np.ndarray) -> np.ndarray:
        """Each value goes to a pile within whose width it lies, or else to the column's steps."""
        assert self.rounding is not None
        found, (steps, piles, widths) = rows.copy(), self.rounding
        for j, (x, (origin, low, high)) in enumerate(zip(rows.T, self.ends)):
            if steps[j]:
                found[:, j] = origin + np.round((x - origin) / steps[j]) * steps[j]
            if (used := widths[:, j] > 0).any():
                nearest = np.abs(x[:, None] - piles[used, j]).argmin(1)
                value, width = piles[used, j][nearest], widths[used, j][nearest]
                found[:, j] = np.where(np.abs(x - value) < width, value, found[:, j])
            found[:, j] = found[:, j].clip(low, high)
        if (powers := self.data.units.powers) is not None:
            found = np.where(powers.signed | (found > 0), found, powers.ends[0])
        return found

    def _before_rounding(self, mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """It is corrected step by step, in the coordinates in which the fitted one is standard."""
        if root.ndim == 1:
            return self._columns_before_rounding(mean, root)
        p = self.data.p
        normals = self.rng.normal(size=(max(_N_TRIAL_ROWS, 4 * p), p))
        normals -= normals.mean(0)
        normals = normals @ np.linalg.inv(np.linalg.cholesky(normals.T @ normals / len(normals))).T
        inverse, added = np.linalg.inv(root), self.data.likelihood.rounding
        shift, spread = np.zeros(p), np.eye(p)
        for _ in range(_N_CORRECTIONS):
            drawn = self.data.units.restore(mean + (shift + normals @ spread.T) @ root.T)
            rows = self.data.units.convert(self._rounded(drawn))
            white = (rows - mean) @ inverse.T
            seen = np.atleast_2d(np.cov(white.T, bias=True))
            if added is not None:
                seen += (inverse * added.of(rows.T).mean(1)) @ inverse.T
            values, axes = np.linalg.eigh(spread @ spread.T + np.eye(p) - seen)
            shift, spread = shift - white.mean(0), axes * np.sqrt(values.clip(_LEAST_VARIANCE))
        return mean + root @ shift, root @ spread

    def _columns_before_rounding(
        self, mean: np.ndarray, root: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The same for a diagonal covariance."""
        normals = self.rng.normal(size=(_N_TRIAL_ROWS, 1))
        normals, added = (normals - normals.mean()) / normals.std(), self.data.likelihood.rounding
        middle, variances = mean, root**2
        for _ in range(_N_CORRECTIONS):
            drawn = self.data.units.restore(middle + normals * np.sqrt(variances))
            rows = self.data.units.convert(self._rounded(drawn))
            seen = rows.var(0) + (0 if added is None else added.of(rows.T).mean(1))
            middle = middle + mean - rows.mean(0)
            variances = np.maximum(variances + root**2 - seen, _LEAST_VARIANCE * root**2)
        return middle, np.sqrt(variances)


def _ends(column: np.ndarray, counts: np.ndarray) -> tuple[float, float, float]:
    """The commonest value, and the lowest and the highest where tied rows show a scale's end."""
    seen = ~np.isnan(column)
    values, level = np.unique(column[seen], return_inverse=True)
    if not len(values):
        return 0.0, -np.inf, np.inf
    totals = np.bincount(level, counts[seen])
    tied = totals >= FEWEST_TIED
    return (
        values[totals.argmax()],
        values[0] if tied[0] else -np.inf,
        values[-1] if tied[-1] else np.inf,
    )
