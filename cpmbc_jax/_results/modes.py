"""Which components form one mode of a mixture's density.

Each component climbs to its mode. Between two of them the density is followed along their ridgeline
(Ray and Lindsay, 2005), and modes join in the order of the passes between them, each taken as a
share of the lower peak. The density is the whole mixture's, so that one broad component cannot tie
two distinct peaks together.

Distinct modes are joined only on request, and then on a smoothed density. Otherwise two narrow
peaks side by side would count as farther apart than broad ones with a wide gap between them.

With a transformation, the modes are those of the transformed columns.
"""

import numpy as np

from .._data.density import Density
from .._data.units import Units
from .._ecm.state import Components
from .._numerics.spectrum import Spectrum, from_roots
from .._runtime.population import take

# Two modes are one cluster if the pass between them is this high.
SHALLOW = 0.8
# The share of the components' mean covariance by which the density is then smoothed.
_SMOOTHING = 0.25
_N_STEPS, _N_POINTS, _N_NEIGHBOURS = 500, 128, 8


def groups_of(density: Density, n_clusters: int | None) -> list[list[int]]:
    """The components of each cluster."""
    components, weights = density.components, density.components.weights
    groups = _joined(
        components, density.df, [[j] for j in range(len(weights))], n_clusters or 1, np.log(SHALLOW)
    )
    if n_clusters is not None and len(groups) > n_clusters:
        groups = _joined(_smoothed(components), density.df, groups, n_clusters, -np.inf)
    return sorted(map(sorted, groups), key=lambda group: -weights[group].sum().round(9))


def _smoothed(components: Components) -> Components:
    """In coordinates in which the mean covariance is the identity."""
    weights, means, (values, rotations) = components
    shares = np.sqrt((weights + 1e-12) / (weights + 1e-12).sum())
    if rotations is None:
        pooled = shares**2 @ values
        return Components(
            weights, means / pooled**0.5, Spectrum(values / pooled + _SMOOTHING, None)
        )
    roots = components.spectrum.roots
    _, spreads, axes = np.linalg.svd(np.hstack([*(shares[:, None, None] * roots)]).T, False)
    whitening = axes / spreads[:, None]
    own, turned = from_roots(whitening @ roots)
    return Components(weights, means @ whitening.T, Spectrum(own + _SMOOTHING, turned))


def _joined(
    components: Components, df: float, groups: list[list[int]], count: int, lowest: float
) -> list[list[int]]:
    """The groups joined until there are `count`, over no pass of a log-share below `lowest`."""
    weights, means, spectrum = components
    plain = Density(components, Units(np.zeros_like(means[0]), np.ones_like(means[0])), df=df)
    # Each mean's squared distance under each component.
    far = (spectrum.whitened(means - means[:, None]) ** 2).sum(2)
    apart = np.minimum(far, far.T)
    (peaks, passes), empty = _landscape(plain, apart), weights == 0
    passes[empty] = passes[:, empty] = -np.inf
    apart[empty] = apart[:, empty] = np.inf
    # An empty component joins the heaviest before anything else happens.
    for j in np.flatnonzero(empty):
        passes[j, weights.argmax()] = passes[weights.argmax(), j] = np.inf
        apart[j, weights.argmax()] = apart[weights.argmax(), j] = -1

    while len(groups) > count:
        first, second = np.triu_indices(len(groups), 1)
        tops = np.array([peaks[group].max() for group in groups])
        highest = _between(groups, passes, np.maximum)[first, second]
        nearest = _between(groups, apart, np.minimum)[first, second]
        shares = np.minimum(highest - np.minimum(tops[first], tops[second]), 0)
        pair = np.lexsort((nearest, -shares.round(6)))[0]
        if shares[pair] < lowest:
            break
        groups[first[pair]] += groups.pop(second[pair])
    return groups


def _between(groups: list[list[int]], matrix: np.ndarray, best: np.ufunc) -> np.ndarray:
    """For each pair of groups, the best entry between their components."""
    order, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups[:-1])])
    return best.reduceat(best.reduceat(matrix[np.ix_(order, order)], starts), starts, 1)


def _landscape(density: Density, apart: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log-density at each component's mode, and at the pass between each pair."""
    spectrum, k = density.components.spectrum, len(apart)
    modes = _climbed(density)
    peaks, passes = density.score(modes).total, np.full((k, k), -np.inf)
    near = np.argsort(apart, 1)[:, : _N_NEIGHBOURS + 1]
    for a, b in {(min(i, j), max(i, j)) for i in range(k) for j in near[i] if i != j}:
        passes[a, b] = passes[b, a] = density.score(_ridgeline(density, a, b)).total.min()
    same = (spectrum.whitened(modes - modes[:, None]) ** 2).sum(2) < 1e-3
    return peaks, np.where(same & same.T, np.minimum(peaks, peaks[:, None]), passes)


def _climbed(density: Density) -> np.ndarray:
    """From each mean by modal EM (Li, Ray and Lindsay, 2007), which never goes downhill."""
    _, means, spectrum = density.components
    precisions, points = spectrum.inverse.scatters, means
    for _ in range(_N_STEPS):
        shares = density.probabilities(points) * np.transpose(density.terms(points).pulls)
        pulls = np.einsum("nk,kna->na", shares, spectrum.solved(means[:, None] - points))
        stiffness = np.tensordot(shares, precisions, 1)
        if spectrum.is_diagonal:
            steps = pulls / stiffness
        else:
            steps = np.linalg.solve(stiffness, pulls[:, :, None])[:, :, 0]
        points = points + steps
        if (steps * pulls).sum(1).max() < 1e-10:
            break
    return points


def _ridgeline(density: Density, a: int, b: int) -> np.ndarray:
    """Points of the curve that holds every peak and pass of two components."""
    _, means, spectrum = density.components
    first, second, gap = take(spectrum, a), take(spectrum, b), means[b] - means[a]
    if spectrum.is_diagonal:
        return means[a] + _shares_of_gap(first.eigenvalues / second.eigenvalues) * gap
    root = first.rotations * np.sqrt(first.eigenvalues)
    _, spreads, axes = np.linalg.svd(second.whitened(root.T).T)
    gap = axes @ first.whitened(gap[None])[0]
    return means[a] + (_shares_of_gap(spreads**2) * gap) @ axes @ root.T


def _shares_of_gap(ratios: np.ndarray) -> np.ndarray:
    """Along each axis the curve moves where the odds pass that axis's ratio of the variances."""
    logs = np.linspace(-np.log(ratios.max()) - 6, -np.log(ratios.min()) + 6, _N_POINTS)
    odds = np.exp(logs)[:, None] * ratios
    return np.vstack([0 * ratios, odds / (1 + odds), 1 + 0 * ratios])
