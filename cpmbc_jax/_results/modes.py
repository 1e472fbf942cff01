"""Which components form one mode of a mixture's density.

Each component climbs to its mode. Between two of them the density is followed along their ridgeline
(Ray and Lindsay, 2005), and modes join in the order of the passes between them, each taken as a
share of the lower peak. The density is the whole mixture's, so that one broad component cannot tie
two distinct peaks together.
"""

import numpy as np

from .._data.units import Units
from .density import Density

# Two modes are one cluster if the pass between them is this high.
SHALLOW = 0.8
_N_STEPS, _N_POINTS, _N_NEIGHBOURS = 500, 128, 8


def groups_of(density: Density, n_clusters: int | None) -> list[list[int]]:
    """The components of each cluster."""
    weights, means, _ = density.components
    plain = Density(density.components, Units(np.zeros_like(means[0]), np.ones_like(means[0])))
    whitening = plain.whitening
    # Each mean's squared distance under each component.
    far = (((means - means[:, None]) @ whitening.swapaxes(1, 2)) ** 2).sum(2)
    apart = np.minimum(far, far.T)
    peaks, passes = _landscape(plain, apart)
    groups, empty = [[j] for j in range(len(weights))], weights == 0
    passes[empty] = passes[:, empty] = -np.inf
    apart[empty] = apart[:, empty] = np.inf
    # An empty component joins the heaviest before anything else happens.
    for j in np.flatnonzero(empty):
        passes[j, weights.argmax()] = passes[weights.argmax(), j] = np.inf
        apart[j, weights.argmax()] = apart[weights.argmax(), j] = -1

    while len(groups) > (n_clusters or 1):
        first, second = np.triu_indices(len(groups), 1)
        shares = np.minimum(passes[first, second] - np.minimum(peaks[first], peaks[second]), 0)
        best = np.lexsort((apart[first, second], -shares.round(6)))[0]
        if n_clusters is None and shares[best] < np.log(SHALLOW):
            break
        a, b = first[best], second[best]
        groups[a] += groups.pop(b)
        peaks[a] = max(peaks[a], peaks[b])
        peaks = np.delete(peaks, b)
        passes, apart = _joined(passes, a, b, np.maximum), _joined(apart, a, b, np.minimum)
    return sorted(map(sorted, groups), key=lambda group: -weights[group].sum().round(9))


def _joined(matrix: np.ndarray, a: int, b: int, choose: np.ufunc) -> np.ndarray:
    matrix[a] = matrix[:, a] = choose(matrix[a], matrix[b])
    return np.delete(np.delete(matrix, b, 0), b, 1)


def _landscape(density: Density, apart: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-density at each component's mode, and at the pass between each pair."""
    whitening, k = density.whitening, len(apart)
    modes = _climbed(density)
    peaks, passes = density.score(modes).total, np.full((k, k), -np.inf)
    near = np.argsort(apart, 1)[:, : _N_NEIGHBOURS + 1]
    for a, b in {(min(i, j), max(i, j)) for i in range(k) for j in near[i] if i != j}:
        passes[a, b] = passes[b, a] = density.score(_ridgeline(density, a, b)).total.min()
    same = (((modes - modes[:, None]) @ whitening.swapaxes(1, 2)) ** 2).sum(2) < 1e-3
    return peaks, np.where(same & same.T, np.minimum(peaks, peaks[:, None]), passes)


def _climbed(density: Density) -> np.ndarray:
    """From each mean by modal EM (Li, Ray and Lindsay, 2007), which never goes downhill."""
    whitening, means = density.whitening, density.components.means
    precisions, points = whitening.swapaxes(1, 2) @ whitening, means
    for _ in range(_N_STEPS):
        shares = density.probabilities(points)
        pulls = np.einsum("nk,kna->na", shares, (means[:, None] - points) @ precisions)
        steps = np.linalg.solve(np.tensordot(shares, precisions, 1), pulls[:, :, None])[:, :, 0]
        points = points + steps
        if (steps * pulls).sum(1).max() < 1e-10:
            break
    return points


def _ridgeline(density: Density, a: int, b: int) -> np.ndarray:
    """Points of the curve that holds every peak and pass of two components."""
    _, means, (values, rotations) = density.components
    root = rotations[a] * np.sqrt(values[a])
    _, spreads, axes = np.linalg.svd(density.whitening[b] @ root)
    gap, ratios = axes @ density.whitening[a] @ (means[b] - means[a]), spreads**2
    # Along each of these axes the curve moves where the odds pass that axis's ratio.
    logs = np.linspace(-np.log(ratios.max()) - 6, -np.log(ratios.min()) + 6, _N_POINTS)
    odds = np.exp(logs)[:, None] * ratios
    shares = np.vstack([0 * gap, odds / (1 + odds), 1 + 0 * gap])
    return means[a] + (shares * gap) @ axes @ root.T
