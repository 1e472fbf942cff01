import numpy as np
import pytest
from oracles import blobs, quietly

import cpmbc_jax as cp
from cpmbc_jax._data.options import Options
from cpmbc_jax._policy.problem import Problem
from cpmbc_jax._tasks.replicates import Replicates

RATIO = cp.EigenRatio(128)
X, TRUTH = blobs(150)


def test_a_true_gain_is_found_and_a_false_one_is_not():
    real, false = (
        cp.bootstrap_test(rows, 2, RATIO, 19, n_starts=16)
        for rows in (X, blobs(150, seed=1)[0][TRUTH < 2])
    )
    fits = [cp.fit(X, k, RATIO, n_starts=32) for k in (2, 3)]
    assert real.statistic == pytest.approx(2 * (fits[1].log_likelihood - fits[0].log_likelihood))
    assert (real.p_value, real.replicates.shape) == (1 / 20, (19,))
    assert false.p_value == (1 + np.sum(false.replicates >= false.statistic)) / 20 > 0.1


def answers(seed, means=3.0):
    rng = np.random.default_rng(seed)
    scores = means + rng.normal(size=(400, 1)) * 0.6 + rng.normal(size=(400, 5)) * 0.7
    return np.clip(np.round(scores), 1, 5)


@pytest.mark.parametrize("middle", [3, 4.3])
def test_replicates_are_as_coarse_as_the_data_and_have_their_moments(middle):
    rows = answers(0, middle)
    data = Problem.of(rows, Options(), [None]).data.rounded()
    fit = quietly(cp.fit, rows, 1, resolution=1)
    drawn = Replicates(data, fit, data.rounding, 0).draw(50_000).X
    assert set(drawn.ravel()) <= {0, 1, 2, 3, 4, 5} and drawn.max() == 5
    np.testing.assert_allclose(drawn.mean(0), rows.mean(0), atol=0.03)
    np.testing.assert_allclose(np.cov(drawn.T), np.cov(rows.T), atol=0.03)


@pytest.mark.slow
def test_one_population_of_answers_holds_and_two_do_not():
    two = answers(1, np.resize([1.8, 4.2], (400, 1)))
    tests = [quietly(cp.bootstrap_test, rows, 1, n_replicates=19) for rows in (answers(0), two)]
    assert tests[0].p_value > 0.05 == tests[1].p_value


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"n_replicates": 0}, "n_replicates"),
        ({"init": TRUTH}, "takes no init"),
        ({"time_limit": 9}, "takes no time_limit"),
        ({"fixed": {"weights": [0.5, 0.5]}}, "fixed is for 2 components"),
    ],
)
def test_what_the_test_refuses(options, cause):
    with pytest.raises(ValueError, match=cause):
        cp.bootstrap_test(X, 2, RATIO, **options)


def test_intervals_of_separate_clusters_are_the_textbooks():
    fit = cp.fit(X * [1, 1e3, 1, 1], 3, cp.EigenRatio(1e8), init=TRUTH)
    lower, upper, replicates = fit.bootstrap(level=0.9)
    errors = np.sqrt(np.einsum("kpp->kp", fit.covariances) / np.bincount(TRUTH)[:, None])
    np.testing.assert_allclose(upper.means - lower.means, 2 * 1.645 * errors, rtol=0.12)
    errors = np.sqrt(fit.weights * (1 - fit.weights) / 150)
    np.testing.assert_allclose(replicates.weights.std(0), errors, rtol=0.08)
    assert (lower.covariances < fit.covariances).all()
    with pytest.raises(ValueError, match="level must lie strictly between 0 and 1"):
        fit.bootstrap(level=95)
    with pytest.raises(ValueError, match="pass n_replicates=200"):
        fit.bootstrap(200)


@pytest.mark.slow
def test_trim_curves_bend_where_the_outliers_end():
    rows = np.vstack([X, np.random.default_rng(0).uniform(-60, 60, (10, 4))])
    trims = np.arange(4, 17, 3) / 160
    curves = cp.trim_curves(rows, [2, 3], RATIO, trims, n_starts=16, likelihood="mixture")
    alone = quietly(cp.fit, rows, 3, RATIO, trim=10 / 160, n_starts=32)
    assert curves[3].iloc[2] == pytest.approx(alone.log_likelihood)
    assert np.diff(curves[3])[1] > 3 * np.diff(curves[3])[2]
    assert (curves[3] > curves[2]).all()
    assert len(cp.plots.trim_curves(curves).axes[0].lines) == 2
    with pytest.raises(ValueError, match="give them as trims"):
        cp.trim_curves(rows, trim=0.1)
