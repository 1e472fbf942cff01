"""Marginal and conditional mixtures, imputation, and what is read off a density."""

import itertools
import math
from typing import Any

import numpy as np

from .._data.density import Density, stretches
from .._data.region import Region
from .._data.subspace import Subspace
from .._data.units import chunks
from .._ecm.state import Components
from .._numerics.spectrum import Spectrum, from_roots
from .._runtime.population import take

_LOG2_POINTS = 14
# Cut points are looked for between these quantiles, and between the means.
_TAIL = 5e-4


def section(density: Density, kept: list[int], given: dict[int, float]) -> Density:
    """The mixture of the `kept` columns, where others have the `given` values."""
    (weights, means, spectrum), units, region, _, df = density
    row, m = np.full((1, len(units.centre)), np.nan), len(known := list(given))
    row[0, known] = list(given.values())
    offsets, means = (units.convert(row) - means)[:, known], means[:, kept]
    if spectrum.is_diagonal:
        white = offsets / spectrum.roots[:, known]
        spectrum = Spectrum(spectrum.eigenvalues[:, kept], None)
    else:
        # A triangular root with the known columns first holds the regression and what it leaves.
        lower = np.linalg.qr(spectrum.roots[:, known + kept].swapaxes(1, 2)).R.swapaxes(1, 2)
        white = np.linalg.solve(lower[:, :m, :m], offsets[:, :, None])[:, :, 0]
        means = means + (lower[:, m:, :m] @ white[:, :, None])[:, :, 0]
        spectrum = from_roots(lower[:, m:, m:])
    if known:
        weights = density.probabilities(row)[0, : len(weights)]
        if df < math.inf:
            factors = (df + (white**2).sum(1, keepdims=True)) / (df + m)
            spectrum = spectrum._replace(eigenvalues=spectrum.eigenvalues * factors)
    if region is not None:
        logs = region.log_widths[kept]
        region = Region(region.middle[kept], np.exp(logs), logs)
    components = Components(weights, means, spectrum)
    return Density(components, units.of_columns(kept), region, df=df + m)


def of_subspace(subspace: Subspace, within: Any, columns: list[int]) -> Density:
    """The mixture of some columns, from the `Distribution` of the projected rows.

    With t components or noise it is exact only for columns that the subspace holds.
    """
    density = within.working_density
    if subspace.columns is not None and subspace.holds(columns):
        return section(density, np.searchsorted(subspace.columns, columns).tolist(), {})
    means = subspace.means(within.means)[:, columns]
    covariances = subspace.covariances(within.covariances, columns)
    scale = np.sqrt(np.diagonal(covariances.mean(0)))
    units = subspace.units.of_columns(columns)._replace(centre=means.mean(0), scale=scale)
    values, axes = np.linalg.eigh(covariances / scale / scale[:, None])
    spectrum = Spectrum(np.maximum(values, 1e-15 * values[:, -1:]), axes)
    parameters: Any = (density.components.weights, (means - units.centre) / scale, spectrum)
    if (region := density.region) is not None:
        edges = (region.at(np.eye(within.p)) - region.middle) * density.units.scale
        widths = np.sqrt(12 * subspace.variances(edges.T @ edges / 12)[columns]) / scale
        middle = subspace.means(density.units.centre + density.units.scale * region.middle)
        region = Region((middle[columns] - units.centre) / scale, widths, np.log(widths))
    return Density(Components(*parameters), units, region, df=density.df)


def log_level(density: Density, probabilities: np.ndarray) -> np.ndarray:
    """By quasi-random points of each component."""
    from scipy import special, stats

    (weights, means, spectrum), units, region, _, df = density
    p = means.shape[1]
    points = stats.qmc.Sobol(p + (df < math.inf), seed=0).random_base2(_LOG2_POINTS) + 2.0**-31
    uniforms = points[:, :p]
    normals = special.ndtri(uniforms) * (stretches(df, points[:, p:]) if df < math.inf else 1)
    each = (take(spectrum, j) for j in range(len(means)))
    parts: Any = (m + one.from_axes(normals * one.eigenvalues**0.5) for m, one in zip(means, each))
    if region is not None:
        parts = itertools.chain(parts, [region.at(uniforms - 0.5)])
        weights = np.append(weights, density.noise_weight)
    logs = np.concatenate([density.score(units.restore(part)).total for part in parts])
    masses = np.repeat(weights, len(uniforms))
    return np.quantile(logs, 1 - probabilities, weights=masses, method="inverted_cdf")


def _line(density: Density) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The weights, means and standard deviations of a mixture of one column, in working units."""
    weights, means, (values, _) = density.components
    return weights, means[:, 0], np.sqrt(values[:, 0])


def cdf(density: Density, x: np.ndarray) -> np.ndarray:
    values = density.units.convert(np.clip(x, -1e300, 1e300)[..., None])[..., 0]
    return np.select([x <= _lowest(density), x == np.inf], [0, 1], _working_cdf(density, values))[
        ()
    ]


def _lowest(density: Density) -> float:
    powers = density.units.powers
    return -np.inf if powers is None or powers.signed[0] else 0


def _working_cdf(density: Density, x: np.ndarray) -> np.ndarray:
    from scipy import special

    (weights, means, spreads), region = _line(density), density.region
    z = (x[..., None] - means) / spreads
    found = (special.ndtr(z) if density.df == math.inf else special.stdtr(density.df, z)) @ weights
    if region is not None:
        shares = (x - region.middle[0]) / math.exp(region.log_widths[0]) + 0.5
        found = found + density.noise_weight * np.clip(shares, 0, 1)
    return np.minimum(found, 1)


def quantile(density: Density, probabilities: np.ndarray) -> np.ndarray:
    found = density.units.restore(_working_quantile(density, probabilities)[..., None])[..., 0]
    ends = [probabilities == 0, probabilities == 1]
    return np.select(ends, [_lowest(density), np.inf], found)[()]


def _working_quantile(density: Density, probabilities: np.ndarray) -> np.ndarray:
    """By bisection, to the last digit."""
    from scipy import special

    (_, means, spreads), region = _line(density), density.region
    tails = np.maximum(np.minimum(probabilities, 1 - probabilities), 1e-30)
    farthest = np.minimum(40 + np.abs(special.stdtrit(min(density.df, 1e6), tails)), 1e100)
    reach = np.abs(means).max() + farthest * spreads.max()
    if region is not None:
        reach += abs(region.middle[0]) + math.exp(region.log_widths[0])
    middle = np.zeros(probabilities.shape)
    for halving in range(1, 100):
        below = _working_cdf(density, middle) < probabilities
        middle += np.where(below, 1, -1) * reach / 2**halving
    return middle


def cut_points(density: Density) -> np.ndarray:
    (weights, means, spreads), df = _line(density), density.df
    components = density.components._replace(weights=weights / weights.sum())
    clusters = Density(components, density.units, df=df)
    ends = np.r_[_working_quantile(clusters, np.array([_TAIL, 1 - _TAIL])), means]
    used = np.flatnonzero(weights > 0)
    roots = [ends.min(), ends.max()]
    for a, b in ((a, b) for a in used for b in used if a < b):
        # In units of the first, the two densities are equal at the roots of a quadratic.
        gap, ratio = (means[b] - means[a]) / spreads[a], spreads[a] / spreads[b]
        lead = 2 * math.log(weights[a] / weights[b] / ratio)
        if df < math.inf:
            ratio, lead = ratio * math.exp(lead / (df + 1) / 2), df * math.expm1(lead / (df + 1))
        found = np.roots([round(ratio**2 - 1, 12), -2 * gap * ratio**2, (gap * ratio) ** 2 + lead])
        roots += list(means[a] + spreads[a] * found[np.isreal(found)].real)
    points = np.unique(np.clip(roots, ends.min(), ends.max()))[:, None]
    labels = clusters.terms((points[1:] + points[:-1]) / 2).joint.argmax(0)
    return density.units.restore(points[1:-1][labels[1:] != labels[:-1]])[:, 0]


def imputed(density: Density, X: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """With conditional means, or with draws from `rng`. The observed values stay as they are."""
    found = np.array(X, np.float64)
    incomplete = np.flatnonzero(np.isnan(found).any(1))
    weights, _, spectrum = density.components
    for part in chunks(len(incomplete), len(weights) * spectrum.n_entries):
        rows = found[incomplete[part]]
        values = density.units.restore(_expected(density, rows, rng))
        found[incomplete[part]] = np.where(np.isnan(rows), values, rows)
    return found


def _expected(density: Density, X: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    (_, means, spectrum), region = density.components, density.region
    chances, rows = density.probabilities(X), density.units.convert(X)
    terms, centres = density.terms(rows), means[..., None]
    if rng is not None:
        running = chances.cumsum(1)
        chosen = (running < rng.random((len(X), 1)) * running[:, -1:]).sum(1)
        chances = chosen[:, None] == np.arange(chances.shape[1])
        # A draw from the component, moved to agree with what is observed, is a conditional draw.
        factors: Any = 1
        if (df := density.df) < np.inf:
            # Given m values, the others are t with df + m degrees of freedom, and wider far out.
            squares, m = terms.squared_distances[:, None], (~np.isnan(X)).sum(1)
            factors = np.sqrt((df + squares) / (df + m)) * stretches(df + m, rng.random(len(X)))
        normals = rng.normal(size=(len(means), *rows.shape)) * spectrum.eigenvalues[:, None] ** 0.5
        centres = centres + factors * spectrum.from_axes(normals).mT
    filled = centres + terms.form.completed(rows.T - centres)
    found = np.einsum("nk,kpn->np", chances[:, : len(means)], filled)
    if region is not None:
        found += chances[:, -1:] * (region.middle if rng is None else region.sample(rng, len(X)))
    return found
