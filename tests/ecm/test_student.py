"""Student t components at the pure level."""

import jax
import numpy as np
import pytest
from oracles import group_mixture, heavy_blobs, student_log_joint, with_gaps
from scipy import special, stats

import cpmbc_jax as cp
from cpmbc_jax._ecm.student import log_height_ratio

pytestmark = pytest.mark.usefixtures("x64")

X, LABELS = heavy_blobs(120)
START, MODEL = group_mixture(X, LABELS), cp.EigenRatio(3.0)


def test_the_height_at_the_centre():
    df, p = np.geomspace(0.01, 1000, 30)[:, None], np.array([0, 1, 2, 7, 300.0])
    direct = special.gammaln((df + p) / 2) - special.gammaln(df / 2) - p / 2 * np.log(df / 2)
    np.testing.assert_allclose(log_height_ratio(df, p), direct, atol=2e-12, rtol=1e-13)
    assert log_height_ratio(np.array(1e12), np.array(6.0)) == pytest.approx(6e-12, abs=1e-14)


@pytest.mark.parametrize("missing", ["error", "marginalize"])
def test_densities_agree_with_scipy(missing):
    rows = X if missing == "error" else with_gaps(X, 0.2)
    for df in (0.5, 3.0, 200.0):
        expected = student_log_joint(START, rows, df)
        found = cp.log_joint(START, rows, df=df, missing=missing)
        np.testing.assert_allclose(found, expected, atol=1e-10)
        total = cp.e_step(rows, START, df=df, missing=missing)[1]
        assert total == pytest.approx(special.logsumexp(expected, 1).sum(), abs=1e-8)


def test_the_statistics_are_weighted_by_distance():
    shares = special.softmax(student_log_joint(START, X, 4.0), 1)
    offsets = X[:, None] - START.means
    squares = np.einsum("nka,kab,nkb->nk", offsets, np.linalg.inv(START.covariances), offsets)
    weights = shares * 8 / (4 + squares)
    means = weights.T @ X / weights.sum(0)[:, None]
    offsets = X[:, None] - means
    scatters = np.einsum("nk,nka,nkb->kab", weights / shares.sum(0), offsets, offsets)
    for found, expected in zip(cp.e_step(X, START, df=4.0)[0], (shares.sum(0), means, scatters)):
        np.testing.assert_allclose(found, expected, atol=1e-10)


def test_a_map_over_df_reaches_the_gaussian_fit_and_fails_only_where_df_is_invalid():
    dfs = np.array([3.0, 1e12, np.inf, -1.0])
    mixtures, info = jax.vmap(lambda df: cp.solve(X, START, MODEL, df=df))(dfs)
    plain, reference = cp.solve(X, START, MODEL)
    np.testing.assert_allclose(info.log_likelihood[1:3], reference.log_likelihood, atol=1e-7)
    np.testing.assert_allclose(mixtures.means[2], plain.means, atol=1e-7)
    first = jax.tree.map(lambda a: a[0], mixtures)
    total = special.logsumexp(student_log_joint(first, X, 3.0), 1).sum()
    assert info.log_likelihood[0] == pytest.approx(total, abs=1e-8)
    assert info.status.tolist() == [cp.Status.CONVERGED] * 3 + [cp.Status.COLLAPSED]


FIXED = {"means": np.where([[1], [0], [0]], START.means + 2, np.nan)}
OPTIONS = {"trim": 0.05, "noise": 1e7, "missing": "marginalize", "fixed": FIXED}


@pytest.mark.parametrize("options", [{}, pytest.param(OPTIONS, marks=pytest.mark.slow)])
def test_em_is_monotone(options):
    rows, values = with_gaps(X, 0.1) if options else X, []
    mixture = START._replace(weights=START.weights * (0.9 if options else 1))
    for _ in range(30):
        mixture, value = cp.ecm_step(rows, mixture, MODEL, df=2.0, **options)
        values.append(value)
    assert np.diff(values[1:]).min() > -1e-9 and values[-1] > values[1]


@pytest.mark.slow
@pytest.mark.parametrize("mapped", [False, True])
def test_with_gaps_and_a_fixed_mean_the_fit_is_stationary(mapped):
    rows, options = with_gaps(X, 0.15), {"df": 3.0, "missing": "marginalize"}

    def fit(c):
        return cp.solve(rows, START, cp.EigenRatio(c), fixed=FIXED, **options)[0]

    found = jax.tree.map(lambda a: a[0], jax.vmap(fit)(np.full(4, 1e6))) if mapped else fit(1e6)
    slopes = jax.grad(lambda mixture: cp.log_density(mixture, rows, **options).sum())(found)
    for slope in (slopes.means[1:], slopes.volumes, slopes.shapes, slopes.rotations):
        np.testing.assert_allclose(slope, 0, atol=1e-5)


@pytest.mark.parametrize("p", [1, 4])
def test_random_rows_are_t(p):
    mixture = cp.Mixture.from_covariances(np.ones(1), np.zeros((1, p)), np.eye(p)[None])
    rows = np.asarray(cp.sample(jax.random.key(0), mixture, 20000, df=2.5)[0])
    assert stats.kstest((rows**2).mean(1), stats.f(p, 2.5).cdf).pvalue > 1e-3
    assert stats.kstest(rows.sum(1) / p**0.5, stats.t(2.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("df", [0, -2.0, np.nan, "auto"])
def test_a_known_df_must_be_a_positive_number(df):
    with pytest.raises(ValueError, match=r"df.*(try df=4|cp.fit estimates)"):
        cp.solve(X, START, MODEL, df=df)
