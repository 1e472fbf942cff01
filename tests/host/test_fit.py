import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import (
    EXTERNAL,
    IRIS,
    SPECIES,
    assert_feasible,
    blobs,
    data,
    group_mixture,
    log_density,
    log_joint,
    quietly,
)
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp

RATIO = cp.EigenRatio(128)


@pytest.fixture(scope="module")
def iris():
    return cp.fit(cp.dataset("iris")[0], 3, RATIO)


def test_what_a_fit_reports(iris):
    joint = log_joint(iris, IRIS)
    assert iris.converged
    assert iris.log_likelihood == pytest.approx(-180.185477, abs=1e-4)
    assert iris.log_likelihood == pytest.approx(log_density(iris.mixture, IRIS).sum(), abs=1e-9)
    assert iris.bic == pytest.approx(-2 * iris.log_likelihood + iris.n_parameters * np.log(150))
    assert iris.icl == pytest.approx(-2 * joint.max(1).sum() + iris.n_parameters * np.log(150))
    np.testing.assert_array_equal(iris.labels, joint.argmax(1))
    np.testing.assert_allclose(iris.predict_proba(IRIS), np.exp(joint.T - iris.log_density(IRIS)).T)
    assert (np.diff(iris.weights) < 0).all()
    assert iris.binding == ()
    assert iris.optima[0].log_likelihood == pytest.approx(iris.log_likelihood)
    assert iris.optima[0].n_finalists > 1
    assert "mean Petal.Width" in iris.summary()
    assert iris.means.dtype == np.float64


def test_sampling(iris):
    rows, labels = iris.sample(60_000, return_labels=True)
    np.testing.assert_array_equal(rows, iris.sample(60_000))
    np.testing.assert_allclose(np.bincount(labels) / 60_000, iris.weights, atol=0.01)
    np.testing.assert_allclose(np.cov(rows[labels == 0].T), iris.covariances[0], atol=0.015)


def test_frames_are_matched_by_name(iris):
    frame = cp.dataset("iris")[0]
    shuffled = frame[frame.columns[::-1]].assign(other="text")
    np.testing.assert_array_equal(iris.predict(shuffled), iris.labels)
    polars = pl.DataFrame({name: frame[name].to_numpy() for name in frame.columns[::-1]})
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(iris)).predict(polars), iris.labels)
    assert cp.fit(polars, 3, RATIO, n_starts=8).columns == tuple(frame.columns[::-1])
    with pytest.raises(ValueError, match=r"lacks the columns 'Sepal\.Width'"):
        iris.predict(frame.drop(columns="Sepal.Width"))


@pytest.mark.parametrize(
    ("k", "shift", "dtype", "known"),
    [(6, 0, None, -1990.316), (7, 0, None, -1885.159), (6, 1e6, "float32", -1990.316)],
)
@pytest.mark.usefixtures("optimized")
def test_the_olive_optima(k, shift, dtype, known):
    X = data("olive", standardized=True)[0] + shift
    fit = cp.fit(X, k, RATIO, dtype=dtype)
    assert fit.log_likelihood > known - 1e-3
    assert fit.log_likelihood == pytest.approx(log_density(fit, X).sum(), abs=1e-4)
    assert fit.binding == ("c",)
    assert_feasible(fit.mixture, RATIO)


@pytest.mark.skipif(not EXTERNAL.exists(), reason="the covid data are not distributed")
def test_covid():
    X = pd.read_csv(EXTERNAL / "covid.csv")
    labels = X.pop("covid")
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


def test_the_same_seed_gives_the_same_result():
    X = np.random.default_rng(0).normal(size=(100, 4))
    first, second = (cp.fit(X, 3, cp.EigenRatio(4), n_starts=200, seed=5) for _ in range(2))
    np.testing.assert_array_equal(first.covariances, second.covariances)
    assert first.optima == second.optima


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


def test_exhaustive_search_runs_every_iteration():
    with pytest.warns(cp.FitWarning, match="did not converge; raise max_iter"):
        fit = cp.fit(IRIS, 3, RATIO, search="exhaustive", max_iter=3, tol=0, n_starts=50)
    assert not fit.converged
    assert fit.n_iter == 2 * (3 + 1)
    done = cp.fit(IRIS, 3, RATIO, search="exhaustive", n_starts=50)
    assert done.log_likelihood == pytest.approx(-180.185477, abs=1e-4)


def test_standardizing_reports_in_the_users_units():
    spreads, model = IRIS.std(0, ddof=1), cp.EigenRatio(6)
    direct = cp.fit((IRIS - IRIS.mean(0)) / spreads, 3, model, n_starts=64)
    fit = cp.fit(IRIS, 3, model, n_starts=64, standardize=True)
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
    assert (stages[0].split()[0], stages[-1].split()[0]) == ("screening", "finishing")
    cp.fit(IRIS, 3, RATIO, n_starts=16, progress=True)
    assert capsys.readouterr().out == ""


def spoiled(value):
    X = IRIS.copy()
    X[7, 2] = value
    return X


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": spoiled(np.nan)}, "NaN at row 7, column 2"),
        ({"X": spoiled(-np.inf)}, "infinity at row 7, column 2"),
        ({"X": pd.DataFrame(spoiled(np.nan), columns=list("abcd")).convert_dtypes()}, "column 'c'"),
        ({"X": pd.DataFrame({"a": [1, 2], "b": ["x", "y"]})}, "column 'b' of X does not hold"),
        ({"X": IRIS[:, 0]}, "2-dimensional.*reshape"),
        ({"X": IRIS[:0]}, "not empty"),
        ({"X": [[1, 2], [3]]}, "equal lengths"),
        ({"X": np.tile(IRIS[:2], (9, 1))}, "distinct rows, but X has 2"),
        ({"k": 0}, "k must be an integer"),
        ({"k": 2.5}, "k must be an integer"),
        ({"model": "XYZ"}, "unknown model 'XYZ'"),
        ({"model": cp.EigenRatio(np.array([2.0, 3]))}, "use sweep"),
        ({"sample_weight": -np.ones(150)}, "not negative"),
        ({"sample_weight": np.ones(3)}, "one weight for each row"),
        ({"sample_weight": np.zeros(150)}, "zero"),
        ({"trim": 1}, "trim"),
        ({"trim": 0.99}, "trim less"),
        ({"likelihood": "hard"}, "likelihood"),
        ({"dtype": "float16"}, "dtype"),
        ({"n_starts": 0}, "n_starts"),
        ({"init": SPECIES % 2}, "2 distinct labels"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        cp.fit(**{"X": IRIS, "k": 3, "model": RATIO} | changes)
