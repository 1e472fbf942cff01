"""Blemished tables, in which groups could be lost or invented, and the stability of groups."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from oracles import IRIS, blobs, quietly, skewed_blobs, with_gaps

import cpmbc_jax as cp

X, GROUPS = blobs()
RATIO = cp.EigenRatio(128)
slow = pytest.mark.slow


def two_groups(n):
    """In four columns, as the other tests have."""
    labels = np.arange(n) % 2
    return np.random.default_rng(0).normal(size=(n, 4)) + 20 + 6 * labels[:, None], labels


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]])
def test_components_keep_the_order_of_their_starts(order):
    fit = cp.fit(X, 3, RATIO, init=8 * np.eye(4)[order], order="start")
    np.testing.assert_array_equal(np.array(order)[fit.labels], GROUPS)
    with pytest.raises(ValueError, match="give init"):
        cp.fit(X, 3, RATIO, order="start")


def test_a_warm_start_keeps_the_meaning_of_the_labels():
    estimator = cp.ConstrainedMixture(3, model=RATIO, n_starts=16, warm_start=True).fit(X)
    later = np.r_[X[40:], X[100:], X[100:]]  # the last group is now the heaviest
    assert estimator.fit(later).predict(X).tolist() == GROUPS.tolist()
    with pytest.raises(ValueError, match="warm_start goes on with 3"):
        estimator.set_params(n_components=2).fit(X)


def test_equal_starts_are_warned_of():
    with pytest.warns(cp.FitWarning, match="components 0, 1, 2 are copies"):
        cp.fit(
            X, 3, RATIO, init=cp.Mixture.from_covariances([1 / 3] * 3, X[[0] * 3], [np.eye(4)] * 3)
        )


@slow
def test_df_at_the_low_end_is_warned_of():
    rows = np.random.default_rng(0).standard_t(0.5, 2000)
    with pytest.warns(cp.FitWarning) as said:
        cp.fit(rows, 1, df="auto")
    assert any("df is at the low end" in str(one.message) for one in said)


@slow
def test_importance_weights_are_told_their_effective_size():
    rows = np.random.default_rng(1).uniform(-6, 6, (1500, 2))
    weights = sum(np.exp(-((rows - mean) ** 2).sum(1) / 2) for mean in ([-3, 0], [3, 2]))
    effective = weights.sum() ** 2 / (weights**2).sum()
    for total in (1, 1500):
        with pytest.warns(cp.FitWarning) as said:
            cp.select(rows, 3, models=["VII"], sample_weight=total * weights / weights.sum())
        assert any(f"effective sample size, {effective:.0f}" in str(one.message) for one in said)
    scaled = effective * weights / weights.sum()
    assert cp.select(rows, 3, models=["VII"], sample_weight=scaled).best.k == 2


@slow
def test_scattered_far_values_that_take_a_component_are_warned_of():
    rng = np.random.default_rng(0)
    tissues = rng.choice(3, 60_000, p=[0.15, 0.45, 0.4])
    x = rng.normal(np.array([70, 160, 240])[tissues], np.array([22, 22, 14])[tissues])
    x[:60] = rng.uniform(500, 1500, 60)
    with pytest.warns(cp.FitWarning, match=r"is spent on that.*trim=0.001"):
        cp.fit(np.round(x), 3, n_starts=64)


@slow
def test_means_of_answers_give_no_cluster_on_one_value():
    counts = {1: 317, 1.2: 39, 1.4: 53, 1.5: 4, 1.6: 43, 1.8: 85, 2: 498, 2.2: 234, 2.25: 3}
    counts |= {2.4: 309, 2.5: 19, 2.6: 419, 2.75: 27, 2.8: 575, 3: 1550, 3.2: 246, 3.25: 7}
    counts |= {3.4: 194, 3.5: 5, 3.6: 153, 3.75: 3, 3.8: 177, 4: 555}
    means = pd.Series(np.repeat([*counts], [*counts.values()]))
    rows = np.c_[means, np.random.default_rng(0).normal(size=len(means))]
    fit = quietly(cp.select, rows, [8], models=["VVI", "EEI"], n_starts=200).best
    assert fit.resolution[0] == pytest.approx(0.2)
    assert means.groupby(fit.labels).value_counts(normalize=True).max() < 0.9


def test_stability():
    clear = cp.fit(X, 3, RATIO, n_starts=16)
    assert clear.stability(n_resamples=8).by_cluster.min() > 0.9
    one = np.random.default_rng(0).normal(size=(150, 4))
    cut = quietly(cp.fit, one, 3, RATIO, n_starts=16)
    found = cut.stability(n_resamples=8)
    assert found.overall < 0.75
    assert found.overall == pytest.approx(found.by_cluster.mean())
    loaded = pickle.loads(pickle.dumps(cut))
    np.testing.assert_allclose(loaded.stability(one, n_resamples=8).by_cluster, found.by_cluster)


@slow
def test_stability_with_every_option_and_in_four_pieces():
    options = {"missing": "marginalize", "trim": 0.02, "noise": True, "df": 8, "transform": "log"}
    fit = quietly(cp.fit, with_gaps(np.exp(X / 4), 0.02), 3, RATIO, init=GROUPS, **options)
    assert fit.stability(n_resamples=8).overall > 0.85
    one = np.random.default_rng(0).normal(size=(400, 4))
    assert quietly(cp.fit, one, 4, n_starts=32).stability().overall < 0.75


@slow
@pytest.mark.usefixtures("optimized")
class TestCluster:
    @pytest.mark.parametrize(
        "column", [lambda Z: 0 * Z[0] + 5, lambda Z: Z[2], lambda Z: Z[0] / Z[1]]
    )
    def test_a_column_that_adds_nothing_changes_nothing(self, column, tmp_path):
        rows = skewed_blobs()[0]
        wider, plain = np.c_[rows, column(rows.T)], cp.cluster(rows, 6).best
        with pytest.warns(cp.FitWarning, match=r"columns \(4\).*play no part"):
            best = cp.cluster(wider, 6).best
        best.save(tmp_path / "m")
        np.testing.assert_array_equal(cp.load(tmp_path / "m").predict(wider), plain.labels)
        assert best.bic == pytest.approx(plain.bic)
        assert best.log_density(wider).sum() == pytest.approx(best.log_likelihood)
        assert (best.sample(3).shape, best.importance[4]) == ((3, 5), 0)

    @pytest.mark.parametrize("factor", [1e-3, -100])
    def test_one_wrong_value_is_set_aside(self, factor):
        rows, labels = two_groups(340)
        rows[90, 0] *= factor
        with pytest.warns(cp.FitWarning, match=r"row 90 \(counting from 0\) lies far.*column 0"):
            selection = cp.cluster(rows, 6)
        best = pickle.loads(pickle.dumps(selection.best))
        assert np.flatnonzero(best.labels < 0).tolist() == [90]
        assert (best.k, best.n_samples) == (2, 339) and best.compare(labels).ari > 0.99
        assert all(fit.predict(rows)[90] == -1 for fit in selection.fits)

    def test_far_rows_outside_the_sample_cost_no_groups(self):
        rows, labels = two_groups(20_000)
        rows[:4, :2] = [[1e4, 20], [20, 2e4], [3e4, 3e4], [-1e4, 5]]
        selection = quietly(cp.cluster, rows, 4)
        assert selection.best.compare(labels).ari > 0.99
        assert all(f.bic > selection.best.bic for f in selection.fits if f.k < selection.best.k)

    def test_a_rare_group_is_found(self):
        rows, _ = two_groups(100_000)
        rows[:40] = np.random.default_rng(1).normal([32, 20, 26, 20], 1, (40, 4))
        best = quietly(cp.cluster, rows, 4).best
        assert np.flatnonzero(best.labels == 2).tolist() == [*range(40)]

    def test_a_flat_population_is_one_group_unless_it_has_a_gap(self):
        rows = np.random.default_rng(0).random((1000, 2))
        assert quietly(cp.cluster, rows, 6).best.k == 1
        assert quietly(cp.cluster, rows @ [[1, 0.7], [-0.7, 1]], 6).best.k == 1
        rows[::2, 0] += 1.3
        assert quietly(cp.cluster, rows, 6).best.k > 1

    def test_the_summary_agrees_with_the_rule_and_the_warnings(self):
        rows = np.round(IRIS * 2) / 2
        with pytest.warns(cp.FitWarning) as said:
            selection = cp.cluster(np.c_[rows, np.ones(150)], 6)
        text = selection.summary()
        lowest = re.search(r"^(\d+) .*lowest BIC", text.split("\nk ")[1], re.MULTILINE)[1]
        assert (lowest == "6") == any("lowest at the largest" in str(w.message) for w in said)
        assert int(re.search(r"(\d+)% +chosen", text)[1]) >= 85
        assert len(re.search("^stability(.*)", text, re.MULTILINE)[1].split()) == selection.best.k
        assert pickle.loads(pickle.dumps(selection)).summary() == text

    def test_a_close_rival_is_named(self):
        assert re.search(r"close rival.*k = 3", cp.cluster(IRIS, 6).summary())
