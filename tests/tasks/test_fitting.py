import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import (
    IRIS,
    SPECIES,
    blobs,
    group_mixture,
    log_density,
    log_joint,
    quietly,
)

import cpmbc_jax as cp

RATIO = cp.EigenRatio(128)


@pytest.fixture(scope="module")
def iris():
    return cp.fit(cp.dataset("iris")[0], 3, RATIO)


def test_starting_from_labels_or_a_mixture(iris):
    for init in (
        SPECIES,
        np.array(list("abc"))[SPECIES],
        group_mixture(IRIS, SPECIES),
        iris.mixture,
    ):
        assert cp.fit(IRIS, 3, RATIO, init=init).log_likelihood == pytest.approx(
            -180.185477, abs=1e-4
        )


def test_standardizing_reports_in_the_users_units():
    spreads, model = IRIS.std(0, ddof=1), cp.EigenRatio(6)
    direct = quietly(cp.fit, (IRIS - IRIS.mean(0)) / spreads, 3, model, n_starts=64)
    fit = quietly(cp.fit, IRIS, 3, model, n_starts=64, standardize=True)
    assert fit.log_likelihood == pytest.approx(direct.log_likelihood - 150 * np.log(spreads).sum())
    np.testing.assert_allclose(
        fit.covariances, direct.covariances * np.outer(spreads, spreads), atol=1e-5
    )
    np.testing.assert_allclose(fit.mixture.covariances, fit.covariances, atol=1e-12)


def test_the_default_shape_bound_follows_the_units():
    X = IRIS * [1, 1000, 1, 1]
    fit = cp.fit(X, 3, n_starts=64)
    wanted = 2 ** np.ceil(np.log2(128 * np.linalg.cond(np.cov(X.T))))
    assert fit.model == cp.Parsimonious(128, wanted, 128, "V")
    assert fit.log_likelihood == pytest.approx(-180.185477 - 150 * np.log(1000), abs=1e-3)


def test_one_column():
    rng = np.random.default_rng(0)
    X = np.append(rng.normal(size=100), rng.normal(9, 2, size=50))[:, None]
    fits = cp.sweep(
        X, 2, [cp.Parsimonious.named(name, 100) for name in cp.CLASSICAL_NAMES], n_starts=16
    )
    assert len({fit.bic for fit in fits}) == 2
    np.testing.assert_allclose(fits[1].means[:, 0], [X[:100].mean(), X[100:].mean()], atol=0.02)


@settings(max_examples=6)
@given(st.integers(0, 999), st.sampled_from([RATIO, cp.Parsimonious(2, 3, 1.2, "E")]))
def test_a_fit_transforms_with_its_data(seed, model):
    rng, (X, _) = np.random.default_rng(seed), blobs(seed=seed)
    rows, columns = rng.permutation(len(X)), rng.permutation(4)
    shift, scale = 100 * rng.normal(size=4), 10 ** rng.uniform(-3, 3)
    plain, moved = (
        cp.fit(Y, 3, model, n_starts=16) for Y in (X, (scale * (X + shift))[rows][:, columns])
    )
    np.testing.assert_array_equal(moved.labels, plain.labels[rows])
    np.testing.assert_array_equal(plain.labels, plain.predict(X))
    np.testing.assert_allclose(moved.means / scale, (plain.means + shift)[:, columns], atol=1e-5)
    expected = plain.covariances[:, columns][:, :, columns]
    np.testing.assert_allclose(moved.covariances / scale**2, expected, atol=1e-4)
    assert moved.log_likelihood == pytest.approx(plain.log_likelihood - X.size * np.log(scale))


@settings(max_examples=6)
@given(st.integers(0, 999))
def test_an_integer_weight_equals_repeated_rows(seed):
    weights = np.random.default_rng(seed).integers(0, 4, 150)
    weighted = quietly(cp.fit, IRIS, 3, RATIO, n_starts=16, sample_weight=weights)
    repeated = quietly(cp.fit, np.repeat(IRIS, weights, 0), 3, RATIO, n_starts=16)
    assert weighted.bic == pytest.approx(repeated.bic)
    np.testing.assert_allclose(weighted.covariances, repeated.covariances, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "likelihood"),
    [
        (RATIO, "mixture"),
        (RATIO, "classification"),
        ("VVE", "mixture"),
        ("2-PROP", "classification"),
    ],
)
def test_trimming_leaves_out_the_outliers(model, likelihood):
    X, truth = blobs()
    outliers = np.random.default_rng(1).normal(size=(10, 4)) * 300
    fit = cp.fit(np.vstack([X, outliers]), 3, model, trim=0.075, likelihood=likelihood, n_starts=64)
    np.testing.assert_array_equal(fit.labels, np.append(truth, [-1] * 10))
    np.testing.assert_array_equal(fit.predict(outliers), -1)
    scores = log_density(fit, X) if likelihood == "mixture" else log_joint(fit, X).max(1)
    assert fit.bic == pytest.approx(-2 * scores.sum() + fit.n_parameters * np.log(120))
    np.testing.assert_allclose(fit.means[0], X[truth == 0].mean(0), atol=1e-6)


def test_progress_is_reported(capsys):
    stages = []
    cp.fit(IRIS, 3, RATIO, n_starts=16, progress=lambda stage, done: stages.append(stage))
    assert stages[0].startswith("comparing 16 starts")
    assert stages[-1].startswith(
        "running the best starts to convergence; best log-likelihood -180.1"
    )
    cp.fit(IRIS, 3, RATIO, n_starts=16, progress=True)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert "best log-likelihood -180.19" in printed.err.rpartition("\r")[2]
