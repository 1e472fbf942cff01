"""Costly iterations, large tables, the clock, and calls that are out of reach."""

import itertools
import types
import warnings

import numpy as np
import pytest
import threadpoolctl
from oracles import IRIS, blobs, log_density, quietly
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp
from cpmbc_jax._data import options
from cpmbc_jax._runtime import kernel_choice
from cpmbc_jax._runtime.threads import single_threaded_blas
from cpmbc_jax._search import schedule

RATIO = cp.EigenRatio(128)


@pytest.fixture
def ticking(monkeypatch):
    """A clock on which a second passes whenever it is read."""
    monkeypatch.setattr(
        options, "time", types.SimpleNamespace(monotonic=itertools.count().__next__)
    )


@pytest.mark.usefixtures("ticking")
def test_a_time_limit_gives_a_finished_fit_and_says_so():
    stages = []
    with pytest.warns(cp.FitWarning) as caught:
        fit = cp.fit(IRIS, 3, time_limit=1, progress=lambda stage, _: stages.append(stage))
    assert "cut at the time_limit of 1 s" in str(caught[0].message)
    assert not any("improving" in stage for stage in stages)
    assert fit.log_likelihood == pytest.approx(log_density(fit, IRIS).sum())
    with pytest.warns(cp.FitWarning) as caught:
        selection = cp.select(IRIS, 3, n_starts=32, time_limit=1)
    assert "cut at the time_limit" in str(caught[0].message)
    assert len(selection.fits) >= 3 * 14


def test_a_time_limit_that_is_not_reached_changes_nothing():
    fits = [cp.fit(IRIS, 3, RATIO, n_starts=32, time_limit=limit) for limit in (None, 1e6)]
    assert fits[0].optima == fits[1].optima


@pytest.mark.parametrize("limit", [0, -1, "soon", np.nan])
def test_a_bad_time_limit(limit):
    with pytest.raises(ValueError, match="time_limit must be a positive number"):
        cp.fit(IRIS, 3, time_limit=limit)


def test_a_call_out_of_reach_says_so_at_once():
    with pytest.raises(ValueError, match=r"starts would take roughly .* lower n_starts"):
        cp.fit(IRIS, 3, n_starts=10**12)
    wide = np.random.default_rng(0).normal(size=(200, 1500))
    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", ".*would take roughly")
        with pytest.raises(cp.FitWarning, match=r"1500 columns .*subspace=10"):
            cp.fit(wide, 3, "VVV")


def test_costly_iterations_run_few_starts_and_find_the_same(monkeypatch):
    X, truth = blobs(600, gap=5)
    monkeypatch.setattr(schedule, "FULL_WORK", 1e3)
    fit = cp.fit(X, 3, RATIO)
    assert fit.log_likelihood == pytest.approx(cp.fit(X, 3, RATIO, init=truth).log_likelihood)


@pytest.mark.parametrize("name", ["EEE", "VVI"])
def test_a_kernel_for_the_models_structure_finds_the_same(name, monkeypatch):
    model = cp.Parsimonious.named(name, 1e4)
    usual = cp.fit(IRIS, 3, model, n_starts=32)
    monkeypatch.setattr(kernel_choice, "_SPECIAL_WORK", 0)
    special = cp.fit(IRIS, 3, model, n_starts=32)
    np.testing.assert_allclose(special.covariances, usual.covariances, atol=1e-4)


@pytest.mark.usefixtures("optimized")
def test_a_large_selection_reads_all_rows_only_for_the_contenders():
    X, truth = blobs(30_000, gap=6)
    selection = quietly(cp.select, X, [2, 3], family="eigenratio", n_starts=16)
    table, last = selection.table, selection.fits[-1]
    assert adjusted_rand_score(truth, selection.best.labels) > 0.99
    assert not table.rough[0]
    assert table.rough.mean() > 0.5
    assert last.log_likelihood == pytest.approx(log_density(last, X).sum())
    assert table.bic.iloc[-1] == pytest.approx(last.bic, rel=0.02)


def test_the_limit_on_blas_is_lifted_by_the_last_to_end():
    def counts():
        return {one["num_threads"] for one in threadpoolctl.threadpool_info() if "blas" in str(one)}

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = counts()
        with single_threaded_blas():
            with single_threaded_blas():
                pass
            assert counts() == {1}
        assert counts() == before
