"""Data, and plain NumPy formulas to check the package against."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import cpmbc_jax as cp
from cpmbc_jax._data.density import Density
from cpmbc_jax._data.units import Units
from cpmbc_jax._ecm.state import Components
from cpmbc_jax._numerics.spectrum import Spectrum

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
EXTERNAL = ROOT.parent / "shared" / "data" / "external"


def data(name, standardized=False):
    X, groups = cp.dataset(name)
    X = (X - X.mean()) / X.std() if standardized else X
    return X.to_numpy(copy=True), None if groups is None else pd.factorize(groups)[0]


IRIS, SPECIES = data("iris")


def blobs(n=120, seed=0, gap=8.0):
    """Three separate clusters in 4 columns, the shape of iris, whose kernels are compiled."""
    rng = np.random.default_rng(seed)
    labels = np.repeat([0, 1, 2], [n // 2, n // 3, n - n // 2 - n // 3])
    return rng.normal(size=(n, 4)) * [1, 0.8, 0.6, 0.5] + gap * np.eye(4)[labels], labels


def spheres(means, variance=1.0):
    k, p = np.shape(means)
    axes = np.tile(np.eye(p), (k, 1, 1))
    return cp.Mixture(
        np.ones(k) / k, np.asarray(means), np.full(k, variance), np.ones((k, p)), axes
    )


def _two_groups():
    rng, groups = np.random.default_rng(0), np.arange(60) % 2
    means, roots = (
        1.5 * rng.normal(size=(2, 2)) + [[3], [0]],
        np.eye(2) + 0.4 * rng.normal(size=(2, 2, 2)),
    )
    return means[groups] + np.einsum(
        "nab,nb->na", roots[groups], rng.normal(size=(60, 2))
    ), spheres(means)


SMALL, SMALL_START = _two_groups()


def group_statistics(X, labels):
    groups = [X[labels == j] for j in range(labels.max() + 1)]
    return cp.Statistics(
        np.array([len(rows) for rows in groups], float),
        np.array([rows.mean(0) for rows in groups]),
        np.array([np.cov(rows.T, bias=True) for rows in groups]),
    )


def group_mixture(X, labels):
    counts, means, scatters = group_statistics(X, labels)
    values, rotations = np.linalg.eigh(scatters)
    volumes = np.exp(np.log(values).mean(1))
    return cp.Mixture(counts / len(X), means, volumes, values / volumes[:, None], rotations)


def log_joint(mixture, X):
    parts = map(np.asarray, (mixture.weights, mixture.means, mixture.covariances))
    return np.array(
        [np.log(w) + stats.multivariate_normal(m, c).logpdf(X) for w, m, c in zip(*parts)]
    ).T


def log_density(mixture, X):
    return special.logsumexp(log_joint(mixture, X), 1)


def distribution(weights, means, covariances, columns=None):
    """A mixture with given parameters, as a result holds it."""
    values, rotations = np.linalg.eigh(covariances)
    parts = Components(np.array(weights), np.array(means, float), Spectrum(values, rotations))
    units = Units(np.zeros(values.shape[1]), np.ones(values.shape[1]))
    return cp.Distribution(columns=columns, working_density=Density(parts, units))


def with_gaps(X, share, seed=0):
    return np.where(np.random.default_rng(seed).random(X.shape) < share, np.nan, X)


def observed_log_joint(mixture, X):
    """Row by row, over the columns that each has."""
    found = np.tile(np.log(mixture.weights), (len(X), 1))
    for j, (mean, covariance) in enumerate(zip(mixture.means, np.asarray(mixture.covariances))):
        for i, (x, seen) in enumerate(zip(X, ~np.isnan(X))):
            if seen.any():
                marginal = stats.multivariate_normal(mean[seen], covariance[np.ix_(seen, seen)])
                found[i, j] += marginal.logpdf(x[seen])
    return found


def student_log_joint(mixture, X, df):
    """By SciPy, with the marginal density of each row's observed columns."""
    found = np.zeros((len(X), len(mixture.weights)))
    for j, (mean, scale) in enumerate(
        zip(np.asarray(mixture.means), np.asarray(mixture.covariances))
    ):
        for seen in np.unique(~np.isnan(X), axis=0):
            rows = (seen != np.isnan(X)).all(1)
            if seen.any():
                law = stats.multivariate_t(mean[seen], scale[np.ix_(seen, seen)], df=df)
                found[rows, j] = law.logpdf(X[rows][:, seen])
    return found + np.log(mixture.weights)


def heavy_blobs(n=240, df=3.0, seed=0):
    """Three t groups in four columns."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % 3
    offsets = rng.normal(size=(n, 4)) * np.sqrt(df / rng.chisquare(df, (n, 1)))
    return 9 * np.eye(4)[labels] + offsets, labels


def skewed_blobs(n=240, seed=0):
    """Three log-normal groups in four columns."""
    rng, labels = np.random.default_rng(seed), np.arange(n) % 3
    return np.exp(3 * np.eye(4)[labels] + rng.normal(size=(n, 4)) / 2), labels


def deviance(covariances, counts, scatters):
    traces = np.trace(np.linalg.solve(covariances, scatters), axis1=1, axis2=2)
    return counts @ (np.linalg.slogdet(covariances)[1] + traces)


def assert_feasible(mixture, model):
    shapes, volumes = np.asarray(mixture.shapes), np.asarray(mixture.volumes)
    assert all(np.isfinite(part).all() for part in mixture)
    identities = np.swapaxes(mixture.rotations, 1, 2) @ np.asarray(mixture.rotations)
    assert np.abs(identities - np.eye(shapes.shape[1])).max() < 1e-9
    if model.rotation == "V":
        shapes = np.sort(shapes, 1)
    values = volumes[:, None] * shapes
    within, volume = (shapes.max(1) / shapes.min(1)).max(), volumes.max() / volumes.min()
    ratios = {"c": values.max() / values.min(), "c_sh": within, "c_shw": within, "c_vol": volume}
    ratios |= {"c_det": volume ** shapes.shape[1], "c_shb": (shapes.max(0) / shapes.min(0)).max()}
    for name, bound in model.constants.items():
        assert ratios[name] <= bound * (1 + 1e-8), name
    if model.rotation in ("I", "E"):
        common = np.eye(shapes.shape[1]) if model.rotation == "I" else mixture.rotations[0]
        assert np.abs(mixture.rotations - common).max() < 1e-12


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=cp.FitWarning):
        return function(*arguments, **options)
