import numpy as np
import pandas as pd
import pytest
from oracles import (
    EXTERNAL,
    IRIS,
    assert_feasible,
    data,
    log_density,
    quietly,
)
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp

RATIO = cp.EigenRatio(128)


@pytest.mark.parametrize(
    ("k", "shift", "dtype", "known"),
    [(6, 0, None, -1990.316), (7, 0, None, -1885.159), (6, 1e6, "float32", -1990.316)],
)
@pytest.mark.usefixtures("optimized")
def test_the_olive_optima(k, shift, dtype, known):
    X = data("olive", standardized=True)[0] + shift
    fit = quietly(cp.fit, X, k, RATIO, dtype=dtype)
    assert fit.log_likelihood > known - 1e-3
    assert fit.log_likelihood == pytest.approx(log_density(fit, X).sum(), abs=1e-4)
    assert fit.binding == ("c",)
    assert_feasible(fit.mixture, RATIO)


@pytest.mark.skipif(not EXTERNAL.exists(), reason="the covid data are not distributed")
def test_covid():
    X = pd.read_csv(EXTERNAL / "covid.csv")
    labels = X.pop("covid")
    with pytest.warns(cp.FitWarning, match="limited by its bound c_shw = 128"):
        fit = cp.fit(X, 2, cp.Parsimonious(1, 128, 1, "E"))
    assert fit.log_likelihood == pytest.approx(-3504.803, abs=1e-3)
    assert adjusted_rand_score(labels, fit.labels) == pytest.approx(0.5694, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "known", "count"),
    [(cp.GroupedCPC(2), -185.538, 38), (cp.GroupedProportional(2), -192.177, 35)],
)
def test_the_grouped_iris_fits(model, known, count):
    fit = cp.fit(IRIS, 3, model)
    assert fit.log_likelihood > known - 1e-3
    assert fit.n_parameters == count
    assert_feasible(fit.mixture, model)
    a, b = np.flatnonzero(fit.covariance_classes == np.bincount(fit.covariance_classes).argmax())
    np.testing.assert_allclose(fit.mixture.rotations[a], fit.mixture.rotations[b], atol=1e-12)
    assert "covariance class" in fit.summary()


@pytest.mark.parametrize("search", ["race", "exhaustive"])
@pytest.mark.usefixtures("optimized")
def test_float32_screening_does_not_end_on_a_plateau(search):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(1500, 4)) + 1.2 * np.eye(4)[rng.choice(3, 1500, p=[0.5, 0.3, 0.2])]
    low, high = (
        quietly(cp.fit, X, 3, cp.EigenRatio(1), n_starts=32, search=search, dtype=dtype)
        for dtype in ("float32", "float64")
    )
    assert low.converged
    np.testing.assert_allclose(low.weights, high.weights, atol=2e-3)


def test_the_same_seed_gives_the_same_result():
    X = np.random.default_rng(0).normal(size=(100, 4))
    first, second = (cp.fit(X, 3, cp.EigenRatio(4), n_starts=200, seed=5) for _ in range(2))
    np.testing.assert_array_equal(first.covariances, second.covariances)
    assert first.optima == second.optima


def test_exhaustive_search_runs_every_iteration():
    with pytest.warns(cp.FitWarning, match="did not converge.*; raise max_iter"):
        fit = cp.fit(IRIS, 3, RATIO, search="exhaustive", max_iter=3, tol=0, n_starts=50)
    assert not fit.converged
    assert fit.n_iter == 2 * (3 + 1)
    done = cp.fit(IRIS, 3, RATIO, search="exhaustive", n_starts=50)
    assert done.log_likelihood == pytest.approx(-180.185477, abs=1e-4)
