import re

import numpy as np
import pytest
from oracles import IRIS, assert_feasible, blobs, group_mixture, quietly
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp

RNG = np.random.default_rng(0)
X, TRUTH = blobs()
LINE = np.where(TRUTH[:, None] == 2, np.linspace(20, 25, 120)[:, None], X)
MODELS = [None, cp.EigenRatio(100), cp.Parsimonious(8, 16, 2, "E"), cp.GroupedCPC(2)]


def check(fit, rows):
    assert fit.converged
    assert np.isfinite([fit.log_likelihood, fit.bic, fit.icl]).all()
    assert_feasible(fit.mixture, fit.model)
    np.testing.assert_array_equal(fit.labels, fit.predict(rows))
    np.testing.assert_allclose(fit.predict_proba(rows).sum(1), 1)


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (np.c_[X[:, :3], np.full(120, 0.1)], r"constant columns \(3\)"),
        (X[:, [0, 1, 2, 0]], r"duplicated or linearly dependent columns \(0, 3\)"),
        (np.vstack([X, np.tile(X[0], (60, 1))]), "identical rows"),
        (RNG.integers(1, 5, (200, 4)), "few distinct values"),
        (RNG.random((200, 4)) < 0.4, "few distinct values"),
        (X * (RNG.random(X.shape) < 0.1), "mostly one value"),
        (LINE, "span 1 of 4 dimensions"),
        (X[[0, 1, 70, 110]], "4 distinct rows cannot span"),
    ],
    ids=["constant", "duplicate", "identical", "integer", "boolean", "zeros", "line", "few rows"],
)
def test_a_finite_feasible_fit_with_a_warning(rows, cause, model):
    with pytest.warns(cp.FitWarning) as caught:
        fit = cp.fit(rows, 3, model or "VVV", n_starts=32)
    assert any(re.search(cause, str(warning.message)) for warning in caught)
    check(fit, rows)


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize(
    ("rows", "scale"),
    [(X + 1e9, 1), (X * 1e-12, 1e-12), (X * 1e12, 1e12), (X.astype(np.float32), 1)],
    ids=["offset", "tiny", "huge", "float32"],
)
def test_extreme_units(rows, scale, model):
    fit, plain = (cp.fit(data, 3, model, n_starts=32) for data in (rows, X))
    check(fit, rows)
    np.testing.assert_array_equal(fit.labels, TRUTH)
    assert fit.log_likelihood == pytest.approx(
        plain.log_likelihood - X.size * np.log(scale), abs=1e-3
    )


@pytest.mark.parametrize("model", MODELS[:2], ids=str)
@pytest.mark.parametrize("gap", [1e6, 1e9])
def test_tight_clusters_far_apart(gap, model):
    rows, _ = blobs(gap=gap)
    fit = quietly(cp.fit, rows, 3, model, n_starts=32)
    check(fit, rows)
    np.testing.assert_allclose(fit.covariances, group_mixture(rows, TRUTH).covariances, atol=1e-6)


def test_float32_screening_hands_over_what_it_cannot_resolve():
    rows, _ = blobs(gap=1e6)
    fit = quietly(cp.fit, rows, 3, cp.EigenRatio(100), n_starts=32, dtype="float32")
    np.testing.assert_allclose(fit.covariances, group_mixture(rows, TRUTH).covariances, atol=1e-6)


@pytest.mark.slow
def test_more_columns_than_rows_in_a_cluster():
    truth = np.arange(250) % 10
    rows = RNG.normal(size=(250, 100)) + 4 * RNG.normal(size=(10, 100))[truth]
    with pytest.warns(cp.FitWarning, match="25 rows of cluster 0 span 24 of 100"):
        fit = cp.fit(rows, 10, cp.EigenRatio(20), n_starts=4)
    check(fit, rows)
    assert adjusted_rand_score(truth, fit.labels) == 1


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_two_hundred_components():
    truth = np.arange(1200) % 200
    rows = RNG.normal(size=(1200, 6)) + 100 * RNG.normal(size=(200, 6))[truth]
    with pytest.warns(cp.FitWarning, match="of the 200 clusters are degenerate"):
        fit = cp.fit(rows, 200, cp.EigenRatio(10), n_starts=4)
    check(fit, rows)
    assert adjusted_rand_score(truth, fit.labels) > 0.95


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_a_component_that_empties(model):
    start = group_mixture(X, TRUTH)
    start = start._replace(means=start.means + np.array([[0], [0], [1e4]]))
    with pytest.warns(cp.FitWarning) as caught:
        fit = cp.fit(X, 3, model, init=start)
    assert "1 of the 3 components have no rows" in str(caught[0].message)
    check(fit, X)
    assert fit.weights[2] == 0


def test_collapsed_starts_are_discarded_and_counted():
    with pytest.warns(cp.FitWarning) as caught:
        fit = cp.fit(IRIS[::4], 3, cp.EigenRatio(np.inf), n_starts=200)
    assert fit.n_collapsed > 0
    assert any(f"{fit.n_collapsed} starts collapsed" in str(warning.message) for warning in caught)
    assert np.linalg.eigvalsh(fit.covariances).min() > 1e-13


def test_if_all_collapse_the_error_names_the_constraints():
    with pytest.raises(ValueError, match="collapsed.*set c_det and c_shw to a finite"):  # noqa: RUF043
        quietly(cp.fit, X[:, [0, 1, 2, 0]], 3, cp.Parsimonious.named("VVV"), n_starts=16)
