import numpy as np
import pytest
from oracles import blobs, quietly

import cpmbc_jax as cp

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
