"""`df` and `transform` at the host level."""

import pickle

import numpy as np
import pytest
from oracles import heavy_blobs, quietly, skewed_blobs, student_log_joint, with_gaps
from scipy import special, stats
from sklearn.base import clone

import cpmbc_jax as cp
from cpmbc_jax._data.options import Clock

HEAVY, GROUPS = heavy_blobs()
SKEWED, _ = skewed_blobs()
RATIO, FEW = cp.EigenRatio(64), {"n_starts": 16}
slow = pytest.mark.slow


def test_a_given_df_has_scipys_likelihood_and_a_large_one_the_gaussian():
    fit = cp.fit(HEAVY, 3, RATIO, df=3, **FEW)
    total = special.logsumexp(student_log_joint(fit, HEAVY, 3), 1).sum()
    assert fit.log_likelihood == pytest.approx(total, abs=1e-8)
    assert fit.compare(GROUPS).ari > 0.95 and "Student t, with 3 degrees" in fit.summary()
    plain, large = (cp.fit(HEAVY, 3, RATIO, df=df, init=GROUPS) for df in (None, 1e12))
    assert (plain.df, plain.powers, plain.n_parameters) == (np.inf, None, fit.n_parameters)
    assert large.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)


@pytest.mark.parametrize("options", [{}, pytest.param({"trim": 0.1, "noise": True}, marks=slow)])
def test_the_logarithm_is_a_fit_of_the_logarithms_with_the_jacobian(options):
    fit = cp.fit(SKEWED, 3, RATIO, transform="log", init=GROUPS, **options)
    other = cp.fit(np.log(SKEWED), 3, RATIO, init=GROUPS, **options)
    logs = np.log(SKEWED).sum(1)
    kept = other.log_density(np.log(SKEWED)) >= other.trim_threshold
    assert fit.log_likelihood == pytest.approx(other.log_likelihood - logs[kept].sum(), abs=1e-6)
    np.testing.assert_allclose(fit.means, other.means, atol=1e-6)
    np.testing.assert_array_equal(fit.predict(SKEWED), other.labels)
    assert "centre column 0" in fit.summary() and "transformed columns" in fit.summary()


def test_one_column_gets_scipys_estimates():
    x = np.random.default_rng(0).gamma(3, size=300)
    power = cp.fit(x[:, None], 1, RATIO, transform="auto").powers
    assert power == pytest.approx([stats.boxcox(x)[1]], abs=1e-3)
    fit = cp.fit(HEAVY[:, 3:], 1, RATIO, df="auto")
    assert fit.df == pytest.approx(stats.t.fit(HEAVY[:, 3])[0], rel=2e-3)


BOTH = np.exp(HEAVY / 6)
WEIGHTS = 1 + np.arange(240) % 4
CASES = {
    "plain": (BOTH, {"sample_weight": WEIGHTS}),
    "standardized": (BOTH, {"standardize": True}),
    "gaps": (with_gaps(BOTH, 0.1), {"missing": "marginalize"}),
    "signed": (BOTH - 1.5, {}),
    "fixed": (BOTH, {"fixed": {"means": [[4, 1, 1, 1.2], [np.nan] * 4, [np.nan] * 4]}}),
    "noise": (BOTH, {"noise": True}),
}


@pytest.mark.parametrize(
    "case", [c if c == "plain" else pytest.param(c, marks=slow) for c in CASES]
)
def test_the_estimates_maximize_the_likelihood(case):
    X, options = CASES[case]
    options = options | {"init": GROUPS}
    fit = quietly(cp.fit, X, 3, cp.EigenRatio(2), df="auto", transform="auto", **options)
    assert fit.converged

    def given(df, powers):
        return quietly(cp.fit, X, 3, cp.EigenRatio(2), df=df, transform=powers, **options)

    same = given(fit.df, fit.powers)
    assert same.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-4)
    assert fit.n_parameters == same.n_parameters + 5
    for step in np.r_[np.eye(5), -np.eye(5)] / 50:
        moved = given(fit.df * (1 + step[0]), np.clip(fit.powers + step[1:], -1, 2))
        assert moved.log_likelihood < fit.log_likelihood + (0.05 if case == "noise" else 1e-4)


def test_estimates_ignore_the_units_and_are_saved_whole(tmp_path):
    fit, other = (
        cp.fit(SKEWED * unit, 3, RATIO, transform="auto", df="auto", **FEW)
        for unit in (1, [1e3, 1, 1e-2, 1])
    )
    np.testing.assert_allclose(fit.powers, other.powers, atol=5e-3)
    assert np.abs(fit.powers).max() < 0.3 and fit.df > 15 and fit.compare(GROUPS).ari > 0.98
    fit.save(tmp_path / "fit.json")
    for copy in (cp.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert (copy.bic, copy.summary()) == (fit.bic, fit.summary())
        np.testing.assert_array_equal(copy.log_density(SKEWED * 50), fit.log_density(SKEWED * 50))
    for figure in (cp.plots.clusters(fit, SKEWED), cp.plots.density(fit, SKEWED, 0)):
        assert figure.axes[0].get_xlim()[1] > SKEWED[:, 0].max() / 2


@slow
def test_select_finds_the_groups_and_the_shared_parameters():
    selection = cp.select(BOTH, 5, df="auto", transform="auto", n_starts=64)
    best = selection.best
    assert best.k == 3 and 2 < best.df < 4.5 and np.abs(best.powers).max() < 0.3
    assert best.log_density(BOTH).sum() == pytest.approx(best.log_likelihood)
    assert selection.table.bic[0] == pytest.approx(best.bic) and selection.table.transformed.all()
    assert cp.select(SKEWED, 5, transform="log", n_starts=64).best.k == 3


@slow
def test_many_tables_get_estimates_of_their_own():
    tables = [HEAVY, np.log(SKEWED)]
    heavy, light = cp.fit_many(tables, 3, RATIO, df="auto", **FEW)
    assert heavy.df == pytest.approx(cp.fit(HEAVY, 3, RATIO, df="auto", **FEW).df, rel=1e-2)
    assert light.df > 15
    logged, plain = cp.fit_many([SKEWED, np.log(SKEWED) + 3], 3, RATIO, transform="auto", **FEW)
    assert abs(logged.powers[0]) < 0.3 < plain.powers[0]


@slow
def test_discriminant_analysis():
    rule = cp.discriminant(BOTH, GROUPS, [RATIO, cp.EigenRatio(1)], df="auto", transform="auto")
    assert 2 < rule.df < 4.5 and np.abs(rule.powers).max() < 0.3
    joint = student_log_joint(rule, rule.transformed(BOTH), rule.df)
    np.testing.assert_allclose(rule.predict_proba(BOTH), special.softmax(joint, 1), atol=1e-10)
    assert rule.leave_one_out().error < 0.03
    assert rule.n_parameters == rule.model.n_parameters(3, 4) - 2 + 5


@slow
def test_standard_errors_and_the_bootstrap_use_the_t_likelihood():
    options = {"df": 3, "transform": "log", "init": GROUPS, "tol": 1e-14}
    fit = cp.fit(BOTH, 3, RATIO, **options)
    moved = cp.fit(BOTH, 3, RATIO, sample_weight=1 + 1e-3 * (np.arange(240) == 7), **options)
    np.testing.assert_allclose(fit.influence().means[7], (moved.means - fit.means) * 1e3, atol=1e-4)
    spreads = fit.bootstrap(n_replicates=200).replicates.means.std(0)
    np.testing.assert_allclose(spreads, fit.standard_errors().means, rtol=0.3)
    again = cp.Fit.from_mixture(BOTH, fit.mixture, RATIO, df=3, transform="log")
    assert again.converged and again.log_likelihood == pytest.approx(fit.log_likelihood)


@slow
def test_the_bootstrap_test_draws_t_rows():
    one = np.exp(HEAVY[GROUPS == 0] / 6).round(2)
    test = quietly(cp.bootstrap_test, one, 1, cp.EigenRatio(4), 39, df=3, transform="log")
    assert test.p_value > 0.05 and np.median(test.replicates) < 30


def test_a_time_limit_ends_the_estimation(monkeypatch):
    monkeypatch.setattr(Clock, "elapsed", 60.0)
    with pytest.warns(cp.FitWarning) as caught:
        fit = cp.fit(HEAVY, 3, RATIO, df="auto", init=GROUPS, time_limit=30)
    assert fit.df == 5 and not fit.converged and "time_limit" in str(caught[0].message)


def test_tasks_that_cannot_estimate_say_what_to_pass():
    for task in (cp.bootstrap_test, cp.trim_curves, cp.tune):
        with pytest.raises(ValueError, match=r"does not estimate df.*df=fit\.df"):
            task(HEAVY, 2, df="auto")


def test_the_estimator_takes_both_and_is_no_transformer():
    estimator = clone(cp.ConstrainedMixture(3, model=RATIO, df=3, transform="log", **FEW))
    assert not hasattr(estimator, "transform") and estimator.get_params()["transform"] == "log"
    estimator = pickle.loads(pickle.dumps(estimator.fit(BOTH)))
    assert (estimator.df_, estimator.powers_.tolist()) == (3, [0] * 4)
    assert estimator.bic(BOTH) == pytest.approx(estimator.result_.bic)
    with pytest.raises(ValueError, match="row 0"):
        estimator.score(-BOTH)
