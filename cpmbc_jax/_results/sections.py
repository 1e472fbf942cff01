"""Marginal and conditional mixtures, and what is read off a density."""

import math

import numpy as np

from .._data.region import Region
from .._data.units import Units
from .._ecm.state import Components
from .._numerics.spectrum import from_roots
from .density import Density

_LOG2_POINTS = 14
# Cut points are looked for between these quantiles, and between the means.
_TAIL = 5e-4


def section(density: Density, kept: list[int], given: dict[int, float]) -> Density:
    """The mixture of the `kept` columns, where others have the `given` values."""
    (weights, means, (values, rotations)), units, region, _ = density
    known, roots = list(given), rotations * np.sqrt(values)[:, None]
    # A triangular root with the known columns first holds the regression and what it leaves.
    lower = np.linalg.qr(roots[:, known + kept].swapaxes(1, 2)).R.swapaxes(1, 2)
    means, m = means[:, kept], len(known)
    if known:
        row = np.full((1, len(units.centre)), np.nan)
        row[0, known] = list(given.values())
        weights = density.probabilities(row)[0, : len(weights)]
        offsets = (units.convert(row) - density.components.means)[:, known, None]
        means = means + (lower[:, m:, :m] @ np.linalg.solve(lower[:, :m, :m], offsets))[:, :, 0]
    if region is not None:
        logs = region.log_widths[kept]
        region = Region(region.middle[kept], np.diag(np.exp(logs)), logs)
    components = Components(weights, means, from_roots(lower[:, m:, m:]))
    return Density(components, Units(units.centre[kept], units.scale[kept]), region)


def log_level(density: Density, probabilities: np.ndarray) -> np.ndarray:
    """By quasi-random points of each component."""
    from scipy import special, stats

    (weights, means, (values, rotations)), (centre, scale), region, _ = density
    uniforms = stats.qmc.Sobol(len(centre), seed=0).random_base2(_LOG2_POINTS) + 2.0**-31
    normals = special.ndtri(uniforms)
    parts = [mean + normals * np.sqrt(v) @ r.T for mean, v, r in zip(means, values, rotations)]
    if region is not None:
        parts.append(region.middle + (uniforms - 0.5) @ region.edges.T)
        weights = np.append(weights, density.noise_weight)
    logs = np.concatenate([density.score(centre + scale * part).total for part in parts])
    masses = np.repeat(weights, len(uniforms))
    return np.quantile(logs, 1 - probabilities, weights=masses, method="inverted_cdf")


def _line(density: Density) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, means and standard deviations of a mixture of one column, in working units."""
    weights, means, (values, _) = density.components
    if means.shape[1] > 1:
        raise ValueError(
            f"this is for one column, and the mixture has {means.shape[1]}; take its marginal "
            "first, as in fit.marginal(column)"
        )
    return weights, means[:, 0], np.sqrt(values[:, 0])


def cdf(density: Density, x: np.ndarray) -> np.ndarray:
    from scipy import special

    (weights, means, spreads), region = _line(density), density.region
    x = density.units.convert(x[..., None])
    found = special.ndtr((x - means) / spreads) @ weights
    if region is not None:
        shares = (x[..., 0] - region.middle[0]) / math.exp(region.log_widths[0]) + 0.5
        found = found + density.noise_weight * np.clip(shares, 0, 1)
    return np.minimum(found, 1)


def quantile(density: Density, probabilities: np.ndarray) -> np.ndarray:
    """By bisection, to the last digit."""
    (_, means, spreads), ((centre,), (scale,)), region = (
        _line(density),
        density.units,
        density.region,
    )
    reach = np.max(np.abs(means) + 40 * spreads)
    if region is not None:
        reach += abs(region.middle[0]) + math.exp(region.log_widths[0])
    middle = np.full(probabilities.shape, centre)
    for halving in range(1, 100):
        middle += np.where(cdf(density, middle) < probabilities, 1, -1) * scale * reach / 2**halving
    return np.select([probabilities == 0, probabilities == 1], [-np.inf, np.inf], middle)[()]


def cut_points(density: Density) -> np.ndarray:
    (weights, means, spreads), ((centre,), (scale,)) = _line(density), density.units
    clusters = Density(density.components._replace(weights=weights / weights.sum()), density.units)
    ends = np.r_[(quantile(clusters, np.array([_TAIL, 1 - _TAIL])) - centre) / scale, means]
    used = np.flatnonzero(weights > 0)
    roots = [ends.min(), ends.max()]
    for a, b in ((a, b) for a in used for b in used if a < b):
        # In units of the first, the two log-densities differ by a quadratic.
        gap, ratio = (means[b] - means[a]) / spreads[a], spreads[a] / spreads[b]
        lead = 2 * math.log(weights[a] / weights[b] / ratio)
        found = np.roots([round(ratio**2 - 1, 12), -2 * gap * ratio**2, (gap * ratio) ** 2 + lead])
        roots += list(means[a] + spreads[a] * found[np.isreal(found)].real)
    points = centre + scale * np.unique(np.clip(roots, ends.min(), ends.max()))
    labels = clusters.score((points[1:] + points[:-1])[:, None] / 2).labels
    return points[1:-1][labels[1:] != labels[:-1]]
