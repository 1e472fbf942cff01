import pickle

import numpy as np
import polars as pl
import pytest
from oracles import (
    IRIS,
    log_density,
    log_joint,
)

import cpmbc_jax as cp

RATIO = cp.EigenRatio(128)


@pytest.fixture(scope="module")
def iris():
    return cp.fit(cp.dataset("iris")[0], 3, RATIO)


def test_what_a_fit_reports(iris):
    joint = log_joint(iris, IRIS)
    assert iris.converged
    assert iris.log_likelihood == pytest.approx(-180.185477, abs=1e-4)
    assert iris.log_likelihood == pytest.approx(log_density(iris.mixture, IRIS).sum(), abs=1e-9)
    assert iris.bic == pytest.approx(-2 * iris.log_likelihood + iris.n_parameters * np.log(150))
    assert iris.icl == pytest.approx(-2 * joint.max(1).sum() + iris.n_parameters * np.log(150))
    np.testing.assert_array_equal(iris.labels, joint.argmax(1))
    np.testing.assert_allclose(iris.predict_proba(IRIS), np.exp(joint.T - iris.log_density(IRIS)).T)
    assert (np.diff(iris.weights) < 0).all()
    assert iris.binding == ()
    assert iris.optima[0].log_likelihood == pytest.approx(iris.log_likelihood)
    assert iris.optima[0].n_finalists > 1
    assert "mean Petal.Width" in iris.summary()
    assert iris.means.dtype == np.float64


def test_sampling(iris):
    rows, labels = iris.sample(60_000, return_labels=True)
    np.testing.assert_array_equal(rows, iris.sample(60_000))
    np.testing.assert_allclose(np.bincount(labels) / 60_000, iris.weights, atol=0.01)
    np.testing.assert_allclose(np.cov(rows[labels == 0].T), iris.covariances[0], atol=0.015)


def test_frames_are_matched_by_name(iris):
    frame = cp.dataset("iris")[0]
    shuffled = frame[frame.columns[::-1]].assign(other="text")
    np.testing.assert_array_equal(iris.predict(shuffled), iris.labels)
    polars = pl.DataFrame({name: frame[name].to_numpy() for name in frame.columns[::-1]})
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(iris)).predict(polars), iris.labels)
    assert cp.fit(polars, 3, RATIO, n_starts=8).columns == tuple(frame.columns[::-1])
    with pytest.raises(ValueError, match=r"lacks the columns 'Sepal\.Width'"):
        iris.predict(frame.drop(columns="Sepal.Width"))
