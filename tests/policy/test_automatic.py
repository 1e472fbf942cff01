"""What the defaults do: bounds that follow the clusters, ties, and wild values."""

import re
import warnings

import numpy as np
import plain_groups
import pytest
from oracles import IRIS, assert_feasible, blobs, data, group_statistics, log_density, quietly
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp

X, TRUTH = blobs(600)
FEW = {"n_starts": 64}


def with_messages(function, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        return function(*arguments, **options), [str(one.message) for one in caught]


def spread_by(*factors):
    rng = np.random.default_rng(1)
    return rng.normal(size=X.shape) * np.take(factors, TRUTH)[:, None] + 200 * np.eye(4)[TRUTH]


@pytest.mark.parametrize("model", [None, "VVI", "eigenratio", "2-CPC"])
def test_bounds_widen_to_what_the_clusters_call_for(model):
    rows = spread_by(20, 1, 0.05)
    fit = cp.fit(rows, 3, model, **FEW)
    assert_feasible(fit.mixture, fit.model)
    own = np.einsum("kpp->k", group_statistics(rows, TRUTH).scatters)
    np.testing.assert_allclose(np.einsum("kpp->k", fit.covariances), own, rtol=0.02)
    name = next(iter(fit.model.constants))
    assert fit.ratios[name] <= fit.model.constants[name] < 2 * fit.ratios[name]


def test_bounds_stay_where_no_cluster_calls_for_more():
    model = cp.fit(X, 3, **FEW).model
    assert (model.c_det, model.c_shb) == (128, 128)


def test_an_explicit_bound_holds_and_its_distortion_is_told():
    model = cp.Parsimonious(128, 128, 128)
    with pytest.warns(
        cp.FitWarning, match="limited by its bound c_det = 128.*; cluster . comes out"
    ):
        fit = cp.fit(spread_by(20, 1, 0.05), 3, model, **FEW)
    assert fit.model == model
    assert_feasible(fit.mixture, model)


def test_a_bound_that_binds_harmlessly_is_no_warning():
    assert cp.fit(X, 3, cp.EigenRatio(3), **FEW).binding == ("c",)


@pytest.mark.slow
def test_the_other_tasks_widen_too():
    rows = spread_by(20, 1, 0.05)
    wanted = cp.fit(rows, 3, **FEW).model.c_det
    assert cp.discriminant(rows, TRUTH, "VVV").model.c_det == wanted
    assert cp.ConstrainedMixture(3, **FEW).fit(rows).result_.model.c_det == wanted
    assert quietly(cp.select, rows, [3], c_max=128, **FEW).best.model.c_det == 128


def test_selection_does_not_answer_unequal_spread_with_more_clusters():
    rows, truth = plain_groups.unequal_spread(0, p=4)
    best = cp.select(rows, 3, **FEW).best
    assert (best.k, adjusted_rand_score(truth, best.labels)) == (2, 1)


def unrelated(kind):
    rng = np.random.default_rng(2)
    values = {
        "flag": rng.random(600) < 0.5,
        "zeros": np.where(rng.random(600) < 0.4, 0, rng.lognormal(1, 0.5, 600)),
        "detection limit": np.maximum(rng.normal(size=600), -0.2),
        "ceiling": np.minimum(rng.normal(size=600), 0.1),
        "counts": rng.poisson(0.6, 600),
    }
    return np.c_[2.5 * TRUTH[:, None] + rng.normal(size=(600, 3)) * 0.8, values[kind]]


@pytest.mark.parametrize("kind", ["flag", "zeros", "detection limit", "ceiling", "counts"])
def test_ties_do_not_decide_the_fit(kind):
    rows = unrelated(kind)
    fit = cp.fit(rows, 3, **FEW)
    assert adjusted_rand_score(TRUTH, fit.labels) > 0.93
    assert fit.log_likelihood == pytest.approx(log_density(fit.mixture, rows).sum())
    assert "values count as rounded" in fit.summary()


def test_a_rounded_total_does_not_decide_the_fit():
    parts = 2.5 * TRUTH[:, None] + np.random.default_rng(2).normal(size=(600, 3)) * 0.8
    fit = quietly(cp.fit, np.c_[parts, parts.sum(1)].round(1), 3, **FEW)
    assert adjusted_rand_score(TRUTH, fit.labels) > 0.93


def test_with_an_explicit_model_ties_only_warn():
    rows, model = unrelated("zeros"), cp.Parsimonious(1e6, 1e6, 1e6)
    fit, messages = with_messages(cp.fit, rows, 3, model, **FEW)
    assert fit.resolution is None
    assert any(re.search(r"columns.*\(3\).*resolution", message) for message in messages)
    assert (
        fit.log_likelihood == quietly(cp.fit, rows, 3, model, resolution=None, **FEW).log_likelihood
    )


def test_a_given_resolution_adds_its_variance(tmp_path):
    steps, rows = np.array([1, 0, 0.5, 2]), blobs(gap=40)[0]
    exact, fit = (cp.fit(rows, 3, resolution=one, **FEW) for one in (None, steps))
    np.testing.assert_allclose(
        fit.covariances, exact.covariances + np.diag(steps**2 / 12), atol=1e-9
    )
    assert fit.log_likelihood == pytest.approx(log_density(fit.mixture, rows).sum())
    fit.save(tmp_path / "fit.json")
    np.testing.assert_array_equal(cp.load(tmp_path / "fit.json").resolution, steps)


@pytest.mark.parametrize("resolution", ["fine", -1, [1, 2], {"width": 1}, np.nan, True])
def test_a_bad_resolution(resolution):
    with pytest.raises(ValueError, match="resolution"):
        cp.fit(X, 3, resolution=resolution)


@pytest.mark.parametrize(("rows", "k"), [(IRIS, 3), (IRIS, 2), (data("crabs")[0][:, :4], 3)])
def test_ordinary_rounded_data_keep_their_likelihood(rows, k):
    fit = cp.fit(rows, k, **FEW)
    assert fit.resolution is None
    explicit = cp.fit(rows, k, fit.model, resolution=None, init=fit.labels)
    assert fit.log_likelihood == pytest.approx(explicit.log_likelihood, abs=1e-4)


def test_selection_passes_over_clusters_that_the_bounds_hold_up():
    rows = np.random.default_rng(0).normal(size=(40, 4))
    rows = np.vstack([rows, 2 + 1e-3 * rows[:4], 1e-3 * rows[:4] - 2])
    selection = quietly(cp.select, rows, 3, **FEW)
    table = selection.table
    assert table.held_up[0] == ""
    assert set(table.held_up[table.bic < selection.best.bic]) <= {"few rows"}
    assert (table.held_up == "few rows").any()
    np.testing.assert_allclose(
        table.bic, -2 * table.log_likelihood + table.n_parameters * np.log(48)
    )
    capped = quietly(cp.select, rows, 3, c_max=128, **FEW)
    assert capped.table.bic.is_monotonic_increasing


@pytest.mark.slow
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("wild", [1e3, -1e9, 9.97e36])
def test_a_trimmed_wild_value_moves_nothing(wild, standardize):
    rows = np.vstack([X, [0, wild, 0, 0]])
    fit = cp.fit(rows, 3, trim=1 / 601, standardize=standardize, **FEW)
    clean = cp.fit(X, 3, standardize=standardize, **FEW)
    assert fit.model == clean.model
    assert fit.log_likelihood == pytest.approx(clean.log_likelihood)


@pytest.mark.parametrize(
    ("wild", "cause"),
    [
        (9.97e36, r"9.97e\+36 in column 1 looks like a code.*rows 7, 300.*trim=0.0033"),
        (-999, "-999 in column 1 looks like a code.*rows 7, 300.*trim=0.0034"),
        (7301.5, "rows 7, 300 .* far from all others.*trim=0.0034"),
    ],
)
def test_wild_values_are_named_with_their_remedy(wild, cause):
    rows = X.copy()
    rows[[7, 300], 1] = wild
    fit, messages = with_messages(cp.fit, rows, 3, **FEW)
    assert len(messages) == 1
    assert re.search(cause, messages[0])
    if wild < 1e15:
        fit = cp.fit(rows, 3, trim=0.0034, **FEW)
    assert adjusted_rand_score(TRUTH, fit.labels) > 0.98


@pytest.mark.parametrize(
    ("name", "meaning"),
    [
        ("VEE", "equal shape and orientation, unequal size"),
        ("EII", "spherical, equal size"),
        ("VVV", "unequal size, shape and orientation"),
    ],
)
def test_a_summary_says_what_its_model_means(name, meaning):
    assert meaning in cp.fit(X, 3, name, **FEW).summary()
