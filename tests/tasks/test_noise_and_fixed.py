import pickle

import numpy as np
import pytest
from oracles import IRIS, SPECIES, blobs, log_joint, quietly, with_gaps
from scipy import special
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp

CLEAN, TRUTH = blobs(600)
X = np.vstack([CLEAN, np.random.default_rng(1).uniform(-8, 16, (150, 4))])
RATIO, FEW = cp.EigenRatio(128), {"n_starts": 32}
FREE = [np.nan] * 4


def test_the_share_of_noise_is_estimated():
    fit = cp.fit(X, 3, RATIO, noise=True, **FEW)
    assert fit.noise_weight == pytest.approx(0.2, abs=0.01)
    assert adjusted_rand_score(np.r_[TRUTH, [-1] * 150], fit.labels) > 0.97
    assert fit.noise_volume == pytest.approx(np.ptp(X, axis=0).prod())
    joint = np.c_[log_joint(fit, X), np.full(750, np.log(fit.noise_weight / fit.noise_volume))]
    assert fit.log_likelihood == pytest.approx(special.logsumexp(joint, 1).sum())
    np.testing.assert_allclose(fit.predict_proba(X), special.softmax(joint, 1)[:, :3], atol=1e-12)
    assert fit.n_parameters == RATIO.n_parameters(3, 4) + 2
    rows, labels = fit.sample(20_000, return_labels=True)
    np.testing.assert_allclose(np.ptp(rows[labels < 0], axis=0), np.ptp(X, axis=0), rtol=0.01)
    assert cp.plots.clusters(fit, X).legends[0].get_texts()[-1].get_text() == "noise"


def test_it_is_mclusts_noise_component():
    """The figures are those of `me(X, "VVV", unmap(labels), Vinv = 1 / hypvol(X))`."""
    rows = np.vstack([IRIS, np.arange(1, 13)[:, None] % [5, 4, 7, 3] + [4, 1, 1, 0]])
    fit = cp.fit(rows, 3, cp.EigenRatio(1e10), noise=True, init=np.r_[SPECIES, [-1] * 12])
    assert (fit.noise_volume, fit.log_likelihood) == pytest.approx((204.0000000, -285.2857726))


def test_clean_data_get_no_noise_and_a_wild_row_does_not_thin_it():
    fit = cp.fit(CLEAN, 3, RATIO, noise=1e9, **FEW)
    assert fit.log_likelihood == pytest.approx(cp.fit(CLEAN, 3, RATIO, **FEW).log_likelihood)
    wild = cp.fit(np.vstack([X, [0, 1e9, 0, 0]]), 3, RATIO, noise=True, **FEW)
    assert wild.noise_weight == pytest.approx(0.2, abs=0.01)


def test_fixed_means_come_back_unchanged_and_in_order():
    means = np.array([[0.1, 0.2, 8.3, 0], FREE, [7.7, 0, 0.1, 0]])
    fit = cp.fit(CLEAN, 3, RATIO, fixed={"means": means}, **FEW)
    np.testing.assert_array_equal(fit.means[[0, 2]], means[[0, 2]])
    np.testing.assert_array_equal(fit.labels, 2 - TRUTH)
    about = CLEAN[TRUTH == 2] - means[0]
    np.testing.assert_allclose(fit.covariances[0], about.T @ about / len(about), atol=1e-6)
    assert fit.n_parameters == RATIO.n_parameters(3, 4) - 8
    chosen = quietly(cp.select, CLEAN, family="eigenratio", fixed={"means": means}, **FEW)
    assert set(chosen.table.k) == {3}


def test_fixed_weights_find_their_clusters():
    fit = cp.fit(CLEAN, 3, RATIO, fixed={"weights": [0.15, np.nan, 0.55]}, **FEW)
    assert fit.weights.tolist() == [0.15, pytest.approx(0.3), 0.55]
    np.testing.assert_array_equal(fit.labels, 2 - TRUTH)
    assert fit.n_parameters == RATIO.n_parameters(3, 4) - 2


def test_equal_weights_give_trimmed_k_means():
    centres = start = X[[0, 1, 599]]
    for _ in range(100):
        squares = ((X[:, None] - centres) ** 2).sum(2)
        labels = np.where(squares.min(1) <= np.sort(squares.min(1))[599], squares.argmin(1), -1)
        centres = np.array([X[labels == j].mean(0) for j in range(3)])
    options = {"fixed": {"weights": "equal"}, "likelihood": "classification", "trim": 0.2}
    fit = quietly(cp.fit, X, 3, cp.EigenRatio(1), init=start, **options)
    assert adjusted_rand_score(labels, fit.labels) == 1
    np.testing.assert_allclose(np.sort(fit.means, 0), np.sort(centres, 0))
    del options["likelihood"]
    choices = {"family": "eigenratio", "criterion": "cla", "c_max": 2}
    for cell in quietly(cp.select, X, 3, **choices, **options, **FEW).fits:
        np.testing.assert_array_equal(cell.weights, np.full(cell.k, 1 / cell.k))


@pytest.mark.slow
def test_all_three_at_once_in_a_batch_and_in_a_file(tmp_path):
    fixed = {"means": [FREE, [8, 0, 0, 0], FREE], "weights": [0.14, np.nan, np.nan]}
    rows, options = (
        with_gaps(X[::3], 0.1),
        {"missing": "marginalize", "noise": True, "fixed": fixed},
    )
    fit, _ = cp.fit_many([rows, rows[::2]], 3, RATIO, **options, **FEW)
    assert fit.noise_weight == pytest.approx(0.2, abs=0.03)
    np.testing.assert_allclose(fit.means, 8 * np.eye(4)[[2, 0, 1]], atol=0.4)
    fit.save(tmp_path / "fit.json")
    for again in (cp.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert again.summary() == fit.summary()
        np.testing.assert_array_equal(again.impute(rows, draw=True), fit.impute(rows, draw=True))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"noise": -1}, "noise must be True, False or a positive volume"),
        ({"noise": "yes"}, "noise must be"),
        ({"fixed": "equal"}, "fixed must be a mapping"),
        ({"fixed": {"means": np.zeros((2, 4))}}, "fixed is for 2 components, but k is 3"),
        ({"fixed": {"means": np.zeros((3, 3))}}, r"shape \(k, 4\)"),
        ({"fixed": {"means": [FREE, FREE, [0, 0, 0, None]]}}, "component 2 is partly NaN"),
        ({"fixed": {"weights": [0.5, 0.5, 0.5]}}, "sum to 1.5"),
        ({"fixed": {"weights": [0.5, 0.5, np.nan]}}, "nothing for the free ones"),
        ({"fixed": {"weights": [0.5, 0.25, 0.25]}, "noise": True}, "nothing for the noise"),
        ({"init": np.zeros((3, 3))}, r"means of shape \(3, 4\)"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(ValueError, match=cause):
        cp.fit(X, 3, **options)


def test_what_cannot_be_combined_is_refused_by_name():
    with pytest.raises(ValueError, match="tune takes no noise"):
        cp.tune(X, 3, noise=True)
    with pytest.raises(ValueError, match=r"columns \(3\) are constant"):
        cp.fit(X * [1, 1, 1, 0], 3, noise=True)
