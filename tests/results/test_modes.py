import numpy as np
import pytest
from oracles import blobs, distribution, quietly
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp
from cpmbc_jax._results.modes import groups_of


def groups(weights, places, spreads, n_clusters=None):
    """Of spheres along a line, seen through a shear."""
    shear = np.array([[1, 0.9], [0, 0.01]])
    covariances = np.square(spreads)[:, None, None] * (shear.T @ shear)
    mixture = distribution(weights, np.outer(places, shear[0]), covariances)
    return groups_of(mixture.working_density, n_clusters)


@pytest.mark.parametrize(("gap", "count"), [(1.5, 1), (2.5, 1), (3, 2), (50, 2)])
def test_a_pair_is_one_cluster_until_the_pass_is_deep(gap, count):
    assert len(groups([0.5, 0.5], [0, gap], [1, 1])) == count


def test_a_broad_component_does_not_tie_two_peaks_together():
    assert groups([0.45, 0.45, 0.1], [0, 8, 2], [1, 1, 9]) == [[0, 2], [1]]


def test_it_goes_on_or_stops_at_a_given_number():
    mixture = ([0.3, 0.25, 0.2, 0.15, 0.1, 0], [0, 0.5, 2, 9, 30, 30], [1] * 6)
    assert [len(groups(*mixture, n)) for n in (None, 1, 2, 5, 6)] == [3, 1, 2, 5, 6]
    assert groups(*mixture, 4) == [[0, 1, 5], [2], [3], [4]]
    assert groups(*mixture, 2) == [[0, 1, 2, 3, 5], [4]]


def test_narrow_peaks_side_by_side_join_before_a_wide_gap_is_crossed():
    mixture = ([0.15, 0.25, 0.2, 0.1, 0.3], [0, 0.7, 1.1, 1.6, 5.3], [0.004] * 3 + [0.2, 0.9])
    assert len(groups(*mixture)) == 5
    assert groups(*mixture, 2) == [[0, 1, 2, 3], [4]]


def test_a_skewed_group_becomes_one_cluster():
    rng, truth = np.random.default_rng(0), np.repeat([0, 1], [600, 200])
    rows = rng.normal(size=(800, 4))
    rows[:, 0] = np.where(truth, rows[:, 0] - 8, rng.lognormal(1, 0.7, 800))
    fit = quietly(cp.fit, rows, 3, n_starts=32)
    clusters = fit.merged()
    assert adjusted_rand_score(truth, fit.labels) < 0.8
    np.testing.assert_array_equal(clusters.labels, truth)
    np.testing.assert_array_equal(clusters.predict(rows), truth)
    np.testing.assert_allclose(clusters.predict_proba(rows).mean(0), clusters.weights, atol=1e-4)
    assert "the 3 components form 2 modes" in fit.summary()
    with pytest.raises(ValueError, match="3 components cannot form 4 clusters"):
        fit.merged(4)


def test_separate_gaussians_are_left_alone():
    fit = cp.fit(blobs(gap=4)[0], 3, n_starts=32)
    assert fit.merged().groups == ((0,), (1,), (2,))
    assert "modes" not in fit.summary()
