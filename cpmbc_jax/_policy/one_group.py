"""Whether a mixture's components only share out one population."""

import math
from collections.abc import Iterator

import numpy as np

from .._data.dataset import SAMPLE, Dataset
from .._results.fit import Fit

# The relative entropy from which a classification is commonly called clear.
_CLEAR = 0.8
_N_DRAWS, _MOST_HULL_COLUMNS = 4096, 3
# In log-density, which chance and the number of draws explain.
_SLACK = 0.05
_FAR_SHARE = 0.05


def is_one_group(fit: Fit, data: Dataset) -> bool:
    """They form one mode and overlap much, or they approximate a flat density with edges."""
    if fit.entropy is not None and fit.entropy < _CLEAR and fit.merged().n_clusters == 1:
        return True
    return fit.k > 1 and not data.has_gaps and _is_flat(fit, data)


def _is_flat(fit: Fit, data: Dataset) -> bool:
    """A flat density is likelier than the mixture, which has no valleys where that has mass."""
    X, weights, *_ = data.ordered(slice(SAMPLE))
    kept = fit.predict(X) >= 0
    X, weights = np.asarray(X[kept], np.float64), weights[kept] / data.row_weight
    if (n := weights.sum()) <= fit.p + 1 or not np.ptp(X, axis=0).all():
        return False
    own = np.average(fit.log_density(X), weights=weights)
    for log_density, n_edges, draws in _flat_densities(X, weights):
        # The mixture suits the rows better than fresh ones by about its number of parameters.
        least = own - _SLACK - 2 * fit.n_parameters / n
        likelier = log_density - n_edges * math.log(n) / (2 * n) > own
        if likelier and fit.log_density(draws).mean() > least and not _has_holes(X, draws):
            return True
    return False


def _has_holes(X: np.ndarray, draws: np.ndarray) -> bool:
    """Whether too many draws are farther from the nearest row than most rows are from theirs."""
    from scipy import spatial

    tree = spatial.KDTree(X / (spreads := X.std(0)))
    reach = np.quantile(tree.query(tree.data, 2)[0][:, 1], 1 - _FAR_SHARE)
    share = np.mean(tree.query(draws / spreads)[0] > reach)
    return bool(share > _FAR_SHARE + 4 * math.sqrt(_FAR_SHARE * (1 / len(X) + 1 / len(draws))))


def _flat_densities(X: np.ndarray, weights: np.ndarray) -> Iterator[tuple[float, int, np.ndarray]]:
    """Each one's mean log-density at the rows, its number of edges, and draws from it.

    One has independent columns that are uniform or Gaussian, and one is uniform on the convex hull.
    """
    from scipy import spatial

    rng, low, ranges = np.random.default_rng(0), X.min(0), np.ptp(X, axis=0)
    X, log_ranges = (X - low) / ranges, np.log(ranges).sum()
    steps = np.array([np.diff(np.unique(column)).min() for column in X.T])
    means = np.average(X, 0, weights)
    spreads = np.sqrt(np.average((X - means) ** 2, 0, weights))
    widths = np.array([1 + steps, math.sqrt(2 * math.pi * math.e) * spreads])
    flat, box = widths[0] < widths[1], rng.random((_N_DRAWS, X.shape[1]))
    draws = np.where(flat, box, rng.normal(means, spreads, box.shape).clip(0, 1))
    yield -np.log(widths.min(0)).sum() - log_ranges, 2 * flat.sum(), low + ranges * draws
    if 1 < X.shape[1] <= _MOST_HULL_COLUMNS and steps.max() < 0.02:
        hull = spatial.ConvexHull(X, qhull_options="QJ")
        inside = (box @ hull.equations[:, :-1].T + hull.equations[:, -1] < 0).all(1)
        if inside.sum() > 100:
            yield (
                -math.log(hull.volume) - log_ranges,
                len(hull.vertices),
                low + ranges * box[inside],
            )
