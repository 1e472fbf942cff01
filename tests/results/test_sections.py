import pickle

import numpy as np
import pandas as pd
import pytest
from oracles import IRIS, blobs, distribution
from scipy import stats

import cpmbc_jax as cp


@pytest.fixture(scope="module")
def fit():
    frame = pd.DataFrame(IRIS * [1, 100, 1, 1], columns=list("abcd"))
    return cp.fit(frame, 3, cp.EigenRatio(1e3), n_starts=32, standardize=True)


@pytest.fixture(scope="module")
def sample(fit):
    return fit.sample(1_000_000)


def test_a_marginal_keeps_its_blocks(fit):
    found = pickle.loads(pickle.dumps(fit.marginal(["d", 1])))
    assert found.columns == ("d", "b")
    np.testing.assert_allclose(found.means, fit.means[:, [3, 1]])
    np.testing.assert_allclose(found.covariances, fit.covariances[:, [3, 1]][:, :, [3, 1]])


def test_a_conditional_is_the_joint_over_the_marginal(fit, sample):
    found, rows = fit.conditional({"c": 4.9, 0: 6.2}), sample[:9].copy()
    rows[:, [0, 2]] = 6.2, 4.9
    expected = fit.log_density(rows) - fit.marginal(["a", "c"]).log_density(rows[:, [0, 2]])
    np.testing.assert_allclose(found.log_density(rows[:, [1, 3]]), expected)
    near = sample[(np.abs(sample[:, [0, 2]] - [6.2, 4.9]) < 0.05).all(1)]
    np.testing.assert_allclose(found.weights @ found.means, near[:, [1, 3]].mean(0), rtol=0.01)


def test_quantiles_and_levels_agree_with_a_sample(fit, sample):
    line, shares = fit.marginal("b"), np.array([1e-3, 0.3, 0.5, 0.95])
    np.testing.assert_allclose(line.quantile(shares), np.quantile(sample[:, 1], shares), rtol=5e-3)
    np.testing.assert_allclose(line.cdf(line.quantile(shares)), shares, rtol=1e-10)
    inside = fit.log_density(sample)[:, None] > fit.log_density_level(shares)
    np.testing.assert_allclose(inside.mean(0), shares, atol=3e-3)


def test_the_noise_is_part_of_a_marginal():
    rows = np.vstack([blobs(600)[0], np.random.default_rng(1).uniform(-8, 16, (150, 4))])
    fit = cp.fit(rows, 3, cp.EigenRatio(128), noise=True, n_starts=32)
    values = fit.sample(200_000)[:, 3]
    assert stats.kstest(values, fit.marginal(3).cdf).statistic < 5e-3
    assert fit.conditional({3: 12.0}).noise_weight > 0.99


@pytest.mark.parametrize(
    ("weights", "means", "spreads", "count"),
    [([0.5, 0.5], [0, 4], [1, 1], 1), ([0.3, 0.7], [1, 0], [0.2, 3], 2), ([1.0], [2], [1], 0)],
)
def test_cut_points_are_where_the_label_changes(weights, means, spreads, count):
    line = distribution(weights, np.c_[means], np.square(spreads)[:, None, None])
    grid = np.arange(-8, 8, 1e-3) + 1e-4
    labels = line.predict_proba(grid[:, None]).argmax(1)
    assert len(line.cut_points()) == count
    np.testing.assert_allclose(line.cut_points(), grid[1:][np.diff(labels) != 0], atol=1e-3)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fit: fit.marginal("e"), "no column 'e'; give a place from 0 to 3 or one of a, b"),
        (lambda fit: fit.marginal(["a", 0]), "named twice"),
        (lambda fit: fit.conditional(dict.fromkeys("abcd", 1)), "no column is left"),
        (lambda fit: fit.conditional({"a": np.nan}), "finite numbers"),
        (lambda fit: fit.conditional([1]), "must map columns"),
        (lambda fit: fit.quantile(0.5), "for one column"),
        (lambda fit: fit.log_density_level(95), "between 0 and 1"),
    ],
)
def test_bad_input(fit, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(fit)
