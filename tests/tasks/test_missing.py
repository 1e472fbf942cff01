import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from oracles import IRIS, SPECIES, blobs, observed_log_joint, quietly, with_gaps
from scipy import optimize, special
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp
from cpmbc_jax._runtime.compilation import Call

X, NAMES = with_gaps(IRIS, 0.15), list("abcd")
GAPS, RATIO = {"missing": "marginalize", "n_starts": 32}, cp.EigenRatio(128)


@pytest.fixture(scope="module")
def fit():
    return cp.fit(pd.DataFrame(X, columns=NAMES), 3, RATIO, **GAPS)


def test_the_likelihood_is_that_of_what_was_observed(fit):
    joint = observed_log_joint(fit, X)
    assert fit.log_likelihood == pytest.approx(special.logsumexp(joint, 1).sum(), rel=1e-11)
    np.testing.assert_allclose(fit.predict_proba(X), special.softmax(joint, 1), atol=1e-10)
    np.testing.assert_array_equal(fit.predict(X), fit.labels)
    assert adjusted_rand_score(SPECIES, fit.labels) > 0.75
    assert cp.plots.clusters(fit, X).axes
    assert cp.plots.uncertainty(fit, X).axes


def test_one_component_is_the_direct_maximum():
    patterns = [(m, X[(np.isnan(X) != m).all(1)][:, m]) for m in np.unique(~np.isnan(X), axis=0)]

    def loss(values):
        root = np.zeros((4, 4))
        root[np.tril_indices(4)] = values[4:]
        found = 0
        for seen, rows in patterns:
            own, far = 2 * np.pi * root[seen] @ root[seen].T, rows - values[:4][seen]
            found += len(rows) * np.linalg.slogdet(own)[1] / 2
            found += np.pi * np.sum(far.T * np.linalg.solve(own, far.T))
        return found

    start = np.r_[IRIS.mean(0), np.linalg.cholesky(np.cov(IRIS.T))[np.tril_indices(4)]]
    direct, fit = optimize.minimize(loss, start), cp.fit(X, 1, cp.EigenRatio(1e4), **GAPS)
    assert fit.log_likelihood == pytest.approx(-direct.fun, abs=1e-6)
    np.testing.assert_allclose(fit.means[0], direct.x[:4], atol=1e-4)


def test_without_gaps_it_is_the_ordinary_fit():
    ours, plain = cp.fit(IRIS, 3, RATIO, **GAPS), cp.fit(IRIS, 3, RATIO, n_starts=32)
    np.testing.assert_array_equal(ours.covariances, plain.covariances)
    assert len(ours.predict(X)) == 150
    for refused in (plain.predict, lambda rows: cp.fit(rows, 3)):
        with pytest.raises(ValueError, match='missing="marginalize"'):
            refused(X)


def test_the_patterns_do_not_drive_compilation(monkeypatch):
    asked, run = set(), Call.run
    monkeypatch.setattr(Call, "run", lambda call: asked.add(call.key) or run(call))
    for share in (0.1, 0.15, 0.2):
        quietly(cp.fit, with_gaps(IRIS, share, 1), 3, RATIO, **GAPS)
    assert len(asked) == 2


def test_imputing(fit):
    row = np.array([[6.0, np.nan, 4.8, np.nan]])
    seen, expected = ~np.isnan(row[0]), 0
    for chance, mean, covariance in zip(fit.predict_proba(row)[0], fit.means, fit.covariances):
        slopes = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)])
        expected += chance * (mean + slopes @ (row[0] - mean)[seen])
    np.testing.assert_allclose(fit.impute(row)[0], expected)
    draws, sample = fit.impute(np.repeat(row, 20_000, 0), draw=True), fit.sample(2_000_000)
    near = sample[(np.abs(sample - row)[:, seen] < 0.05).all(1)]
    np.testing.assert_allclose(draws.mean(0), expected, atol=0.01)
    np.testing.assert_allclose(np.cov(draws.T), np.cov(near.T), atol=0.008)
    assert (fit.impute(row, draw=True, seed=1) != fit.impute(row, draw=True)).sum() == 2


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, pa.table])
def test_an_imputed_frame_keeps_its_kind_and_its_other_columns(fit, kind):
    given = kind({"name": ["x"] * 150} | {name: X[:, j] for j, name in [*enumerate(NAMES)][::-1]})
    filled = fit.impute(given)
    assert (type(filled), filled.shape) == (type(given), given.shape)
    np.testing.assert_array_equal(np.c_[*(filled[name] for name in NAMES)], fit.impute(X))
    assert np.isnan(np.asarray(given["a"])).any()


def test_an_empty_row_is_counted_and_predicted_by_the_weights(fit):
    rows = np.vstack([X, np.full((2, 4), np.nan)])
    with pytest.warns(cp.FitWarning, match="nothing is observed in 2 of the rows"):
        found = cp.fit(rows, 3, RATIO, **GAPS)
    assert (found.n_unobserved, found.n_samples, found.bic) == (2, 150, pytest.approx(fit.bic))
    np.testing.assert_allclose(found.predict_proba(rows)[-1], found.weights)


def test_columns_that_say_nothing_are_named():
    frame = pd.DataFrame(IRIS, columns=NAMES)
    with pytest.raises(ValueError, match="nothing is observed in column 'c'"):
        cp.fit(frame.assign(c=np.nan), 3, **GAPS)
    frame.loc[::2, "a"] = frame.loc[1::2, "d"] = np.nan
    with pytest.warns(cp.FitWarning) as caught:
        cp.fit(frame, 3, RATIO, **GAPS)
    assert "('a', 'd') are never observed together" in str(caught[0].message)


def test_the_units_do_not_decide_what_is_trimmed():
    rows, truth = blobs(150)
    rows[:5] += 7 * np.eye(4)[3]
    rows[5:] = with_gaps(rows[5:], 0.15)
    for factor in (1e-4, 1e4):
        found = cp.fit(rows * factor, 3, RATIO, trim=5 / 150, **GAPS)
        np.testing.assert_array_equal(found.labels < 0, np.arange(150) < 5)
        np.testing.assert_array_equal(found.predict(rows * factor), found.labels)
        assert adjusted_rand_score(truth[5:], found.labels[5:]) > 0.9


def test_a_selection_with_automatic_bounds_and_standardizing():
    rows, truth = blobs(240)
    rows = with_gaps(rows * [1, 1e3, 1, 1e-3], 0.1)
    options = {"family": "eigenratio", "standardize": True} | GAPS
    best = quietly(cp.select, rows, [2, 3], **options).best
    assert adjusted_rand_score(truth, best.labels) > 0.9
    estimator = quietly(cp.ConstrainedMixture([2, 3], **options).fit, rows)
    assert estimator.bic(rows) == pytest.approx(best.bic)


@pytest.mark.slow
def test_discriminant_analysis():
    rule = cp.discriminant(X, SPECIES, cp.EigenRatio(1e4), missing="marginalize")
    alone = quietly(cp.fit, X[SPECIES == 1], 1, cp.EigenRatio(1e4), **GAPS)
    np.testing.assert_allclose(rule.covariances[1], alone.covariances[0], atol=1e-5)
    assert rule.training_error <= rule.leave_one_out().error < 0.1
