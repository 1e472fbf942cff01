"""The accelerator's plan, forced on the CPU."""

import itertools

import jax
import numpy as np
import pytest
from oracles import IRIS, SPECIES, assert_feasible, blobs, quietly

import cpmbc_jax as cp
from cpmbc_jax._runtime.board_kernels import on_board
from cpmbc_jax._runtime.compilation import Call

RATIO = cp.EigenRatio(128)
FORMS = [("float32", "expanded"), ("float32", "centred"), ("float64", "either")]


@pytest.fixture(autouse=True)
def calls(monkeypatch):
    made, run = [], Call.run
    monkeypatch.setenv("CPMBC_PLAN", "accelerator")
    monkeypatch.setattr(Call, "run", lambda call: made.append(call) or run(call))
    return made


def screening_forms(calls):
    kernels = (call for call in calls if call.function is on_board)
    screening = (call for call in kernels if call.fixed[0].__name__ == "generations")
    return list(dict.fromkeys((c.dtype, c.fixed[1].methods[0].scheme.form) for c in screening))


def test_few_calls_between_which_only_the_finalists_cross(calls):
    fit = cp.fit(IRIS, 3, RATIO, n_starts=64)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-180.185477, abs=1e-5)
    assert screening_forms(calls) == FORMS[:1]
    assert [len(call.arguments[1][0].means) for call in calls] == [1, 32]
    assert cp.fit(IRIS, 3, RATIO, n_starts=64).optima == fit.optima


def test_given_starts_one_component_and_a_cut_search():
    assert cp.fit(IRIS, 3, RATIO, init=SPECIES).log_likelihood == pytest.approx(-180.185477)
    np.testing.assert_allclose(
        cp.fit(IRIS, 1, cp.EigenRatio(1e3), n_starts=64).covariances[0], np.cov(IRIS.T, bias=True)
    )
    with pytest.warns(cp.FitWarning, match="did not converge"):
        fit = cp.fit(IRIS, 3, RATIO, search="exhaustive", max_iter=3, tol=0, n_starts=50)
    assert fit.n_iter == 2 * (3 + 1)


def test_float32_holds_on_nearly_collinear_raw_columns(calls):
    X, truth = blobs(150, gap=5)
    X = X @ np.array([[1, 0, 0, 1], [0, 1, 0, 1], [0, 0, 1, 1], [0, 0, 0, 0.05]]) * 100 + 1e5
    fit = cp.fit(X, 3, cp.EigenRatio(1e7), n_starts=64)
    assert screening_forms(calls) == FORMS[:1]
    assert np.mean(fit.labels == truth) > 0.98


@pytest.mark.parametrize(("gap", "n_forms"), [(1e4, 2), (4e5, 3)])
def test_tight_distant_clusters_take_the_cheapest_form_that_resolves_them(gap, n_forms, calls):
    X, truth = blobs(150, gap=gap)
    np.testing.assert_array_equal(cp.fit(X, 3, RATIO, n_starts=64).labels, truth)
    assert screening_forms(calls) == FORMS[:n_forms]


def test_collapsed_starts_are_counted():
    X = np.where((np.arange(150) < 40)[:, None], IRIS[0], IRIS)
    with pytest.warns(cp.FitWarning) as caught:
        fit = cp.fit(X, 3, cp.EigenRatio(np.inf), n_starts=64)
    assert any(f"{fit.n_collapsed} starts collapsed" in str(one.message) for one in caught)
    with pytest.raises(ValueError, match="every start"):
        quietly(cp.fit, IRIS * [1, 1, 1, 0], 3, cp.EigenRatio(np.inf), n_starts=64)


def test_a_selection_equals_the_cpus(monkeypatch, calls):
    options = {"c_max": 4, "c_shw_max": 16, "n_starts": 32, "memory_budget": 1 << 20}
    selection = quietly(cp.select, IRIS, 3, **options)
    assert len(calls) <= 60
    for fit in selection.fits:
        assert_feasible(fit.mixture, fit.model)
    for tight, loose in itertools.permutations(selection.fits, 2):
        alike = (tight.k, tight.model.rotation) == (loose.k, loose.model.rotation)
        if alike and np.less_equal(*(jax.tree.leaves(f.model) for f in (tight, loose))).all():
            assert loose.log_likelihood > tight.log_likelihood - 1e-6
    monkeypatch.delenv("CPMBC_PLAN")
    del options["memory_budget"]
    theirs = {(fit.k, fit.model): fit.bic for fit in quietly(cp.select, IRIS, 3, **options).fits}
    assert selection.best.bic == pytest.approx(min(theirs.values()), abs=1e-4)
    assert np.mean([fit.bic < theirs[fit.k, fit.model] + 0.01 for fit in selection.fits]) > 0.95


def test_models_of_several_kinds_share_the_board():
    fits = cp.sweep(IRIS, 3, [RATIO, cp.GroupedProportional(2)], n_starts=32)
    assert [fit.log_likelihood for fit in fits] == pytest.approx([-180.185, -192.114], abs=1e-3)


def test_an_unknown_plan_is_refused(monkeypatch):
    monkeypatch.setenv("CPMBC_PLAN", "gpu")
    with pytest.raises(ValueError, match="CPMBC_PLAN is 'gpu'; set it to"):
        cp.fit(IRIS, 3)
