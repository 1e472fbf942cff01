"""The accelerator's search: on a card if the tests run on one, and else forced on the CPU."""

import functools
import itertools

import jax
import numpy as np
import pytest
from oracles import (
    IRIS,
    SPECIES,
    assert_feasible,
    blobs,
    group_mixture,
    quietly,
    skewed_blobs,
    with_gaps,
)

import cpmbc_jax as cp
from cpmbc_jax._data.options import check_options
from cpmbc_jax._ecm.arguments import checked_rows
from cpmbc_jax._ecm.expectation import Scheme, expect
from cpmbc_jax._ecm.loop import STRIDE
from cpmbc_jax._ecm.rounding_variance import RoundingVariance
from cpmbc_jax._ecm.rows import as_rows
from cpmbc_jax._ecm.state import to_components
from cpmbc_jax._policy.problem import Problem
from cpmbc_jax._runtime.compilation import Call
from cpmbc_jax._runtime.device_kernel import run_step
from cpmbc_jax._runtime.device_runner import DeviceRunner
from cpmbc_jax._runtime.iterations import Stage
from cpmbc_jax._runtime.population import Cell, starting
from cpmbc_jax._search import effort
from cpmbc_jax._search.generations import run_generations

RATIO = cp.EigenRatio(128)
FORMS = [("float32", "expanded"), ("float32", "centred"), ("float64", "either")]


@pytest.fixture(autouse=True)
def calls(monkeypatch):
    made, run = [], Call.run
    monkeypatch.setenv("CPMBC_PLAN", "accelerator")
    monkeypatch.setattr(Call, "run", lambda call: made.append(call) or run(call))
    return made


def screening_forms(calls):
    kernels = (call for call in calls if call.function is run_step)
    screening = (call for call in kernels if call.fixed.step is run_generations)
    return list(dict.fromkeys((c.dtype, c.fixed.methods[0].scheme.form) for c in screening))


@pytest.mark.slow
def test_few_calls_between_which_only_the_finalists_cross(calls):
    fit = cp.fit(IRIS, 3, RATIO, n_starts=64)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(-180.185477, abs=1e-5)
    assert screening_forms(calls) == FORMS[:1]
    assert [len(call.arguments[1][0].means) for call in calls] == [1, 32]
    assert cp.fit(IRIS, 3, RATIO, n_starts=64).optima == fit.optima


@pytest.mark.slow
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


@pytest.mark.slow
@pytest.mark.parametrize(("gap", "n_forms"), [(1e4, 2), (4e5, 3)])
def test_tight_distant_clusters_take_the_cheapest_form_that_resolves_them(gap, n_forms, calls):
    X, truth = blobs(150, gap=gap)
    np.testing.assert_array_equal(cp.fit(X, 3, RATIO, n_starts=64).labels, truth)
    assert screening_forms(calls) == FORMS[:n_forms]


@pytest.mark.slow
def test_collapsed_starts_are_counted():
    X = np.where((np.arange(150) < 40)[:, None], IRIS[0], IRIS)
    with pytest.warns(cp.FitWarning) as caught:
        fit = cp.fit(X, 3, cp.EigenRatio(np.inf), n_starts=64)
    assert any(f"{fit.n_collapsed} starts collapsed" in str(one.message) for one in caught)
    with pytest.raises(ValueError, match="every start"):
        quietly(cp.fit, IRIS * [1, 1, 1, 0], 3, cp.EigenRatio(np.inf), n_starts=64)


@pytest.mark.slow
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
    options |= {"memory_budget": None, "devices": "cpu"}
    theirs = {(fit.k, fit.model): fit.bic for fit in quietly(cp.select, IRIS, 3, **options).fits}
    assert selection.best.bic == pytest.approx(min(theirs.values()), abs=1e-4)
    assert np.mean([fit.bic < theirs[fit.k, fit.model] + 0.01 for fit in selection.fits]) > 0.95


@pytest.mark.slow
def test_cluster_scores_only_fits_that_are_feasible_in_float64():
    X, groups = skewed_blobs()
    selection = quietly(cp.cluster, X, 4, n_starts=16, df=None, memory_budget=1 << 20)
    assert selection.best.k == 3 and selection.best.compare(groups).ari > 0.95
    for fit in selection.fits:
        assert_feasible(fit.mixture, fit.model)


@pytest.mark.slow
def test_models_of_several_kinds_share_a_population():
    fits = cp.sweep(IRIS, 3, [RATIO, cp.GroupedProportional(2)], n_starts=32)
    assert [fit.log_likelihood for fit in fits] == pytest.approx([-180.185, -192.114], abs=1e-3)


def test_an_unknown_plan_is_refused(monkeypatch):
    monkeypatch.setenv("CPMBC_PLAN", "gpu")
    with pytest.raises(ValueError, match="CPMBC_PLAN is 'gpu'; set it to"):
        cp.fit(IRIS, 3)


class Reached(Exception):
    pass


def first_call(monkeypatch, action):
    """The first call of the search's kernel, which is not run."""
    run = Call.run

    def stop(call):
        if call.function is run_step:
            raise Reached(call)
        return run(call)

    monkeypatch.setattr(Call, "run", stop)
    with pytest.raises(Reached) as reached:
        action()
    return reached.value.args[0]


def test_rows_with_gaps_need_no_wait_for_the_device(monkeypatch):
    rows = with_gaps(IRIS, 0.1)
    call = first_call(monkeypatch, lambda: cp.fit(rows, 3, RATIO, missing="marginalize"))
    setting = call.fixed._replace(target=call.fixed.target._replace(accelerator=True))
    strides = []

    def recorded(lower, upper, body, state, **options):
        if upper is STRIDE:
            strides.append(str(jax.make_jaxpr(body)(0, state)))
        return loop(lower, upper, body, state, **options)

    loop = jax.lax.fori_loop
    monkeypatch.setattr(jax.lax, "fori_loop", recorded)
    jax.jit(functools.partial(run_step, setting)).lower(*call.arguments)
    # A GPU waits at each conditional, and at each turn of a loop of unknown length.
    assert strides
    assert [word for word in ("while[", "cond[") if word in "".join(strides)] == []


def test_lanes_in_lockstep_give_the_same_e_step_with_gaps(x64):
    observed = checked_rows(with_gaps(IRIS, 0.2), None, missing="marginalize")
    rounding = RoundingVariance(np.full(4, 0.01), np.zeros((1, 4)), np.zeros((1, 4)))
    rows = as_rows(observed.under(rounding=rounding))
    mixtures = [to_components(group_mixture(IRIS, labels)) for labels in (SPECIES, SPECIES[::-1])]
    lanes = jax.tree.map(lambda *two: np.stack(two, -1), *mixtures)
    found, expected = (
        jax.jit(functools.partial(expect, scheme=Scheme(lockstep=lockstep)))(rows, lanes)
        for lockstep in (True, False)
    )
    jax.tree.map(functools.partial(np.testing.assert_allclose, atol=1e-9), found, expected)


def test_a_large_selection_finishes_its_few_contenders_in_a_narrow_tile(monkeypatch):
    X = np.random.default_rng(0).normal(size=(200_000, 10))
    options = check_options({"memory_budget": 30 * 2**30 // 8})
    cells, data = [Cell(k, RATIO) for k in range(1, 10)], Problem.of(X, options, [RATIO]).data
    runner = DeviceRunner(data, cells, options, lambda *_: None, [cells[0]._replace(k=9)])
    parts = np.ones((9, 9)), np.zeros((9, 9, 10)), np.tile(np.eye(10), (9, 9, 1, 1))
    known = runner.adopt(starting(np.arange(9), cp.Statistics(*parts)))
    stage = Stage(96, 1e-8)
    call = first_call(monkeypatch, lambda: runner.run_exactly(known, known.sound, stage, len(X)))
    assert call.fixed.target.lanes <= 32
    assert call.arguments[3].size <= 32


def test_the_estimate_of_the_time_counts_the_starts_that_a_device_runs(monkeypatch):
    X, counted, count = np.random.default_rng(0).normal(size=(25_000, 100)), [], effort.n_running
    monkeypatch.setattr(effort, "n_running", lambda *a: counted.append(count(*a)) or counted[-1])
    options = {"memory_budget": 30 * 2**30 // 8}
    call = first_call(monkeypatch, lambda: quietly(cp.fit, X, 10, RATIO, **options))
    assert counted[0] >= call.arguments[3].size >= 256
