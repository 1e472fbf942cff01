import functools
import pickle

import jax
import numpy as np
import pytest
from oracles import IRIS, SPECIES, blobs
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import cpmbc_jax as cp

pytestmark = pytest.mark.filterwarnings(
    "ignore::cpmbc_jax.FitWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)
RATIO = cp.EigenRatio(100)


@pytest.mark.parametrize(
    "estimator",
    [cp.ConstrainedMixture(model=RATIO), cp.ConstrainedDiscriminant(RATIO)],
    ids=["mixture", "discriminant"],
)
def test_the_estimator_contract(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert len(results) > 30
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []


def test_a_pipeline_in_a_grid_search_and_through_pickle():
    X, truth = blobs()
    pipeline = make_pipeline(StandardScaler(), cp.ConstrainedMixture(model=RATIO, n_starts=16))
    grid = {"constrainedmixture__n_components": [1, 2, 3]}
    search = GridSearchCV(pipeline, grid, cv=KFold(3, shuffle=True, random_state=0)).fit(X)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(search)).predict(X), truth)
    rules = GridSearchCV(cp.ConstrainedDiscriminant(), {"model": [cp.EigenRatio(1), RATIO]})
    assert rules.fit(IRIS, SPECIES).best_params_ == {"model": RATIO}


def test_a_selected_k_and_named_columns():
    frame = cp.dataset("iris")[0]
    estimator = cp.ConstrainedMixture("auto", max_components=3, family="eigenratio", n_starts=16)
    labels = estimator.fit_predict(frame)
    assert estimator.n_components_ == 2
    assert estimator.bic(frame) == pytest.approx(estimator.selection_.best.bic)
    np.testing.assert_array_equal(estimator.predict(frame[frame.columns[::-1]]), labels)
    assert estimator.result_.columns == tuple(frame.columns)
    assert [part.shape for part in estimator.sample(5)] == [(5, 4), (5,)]


def test_a_parameter_that_a_pickle_lacks_takes_its_default():
    older = cp.ConstrainedMixture(3, trim=0.1)
    del older.trim
    assert pickle.loads(pickle.dumps(older)).get_params() == cp.ConstrainedMixture(3).get_params()


@pytest.mark.parametrize(
    "make", [functools.partial(cp.ConstrainedMixture, 3, n_starts=16), cp.ConstrainedDiscriminant]
)
def test_devices_survive_cloning_and_pickling(make):
    X, truth = blobs()
    estimator = clone(make(model=RATIO, devices=jax.devices()))
    assert estimator.devices == jax.devices()
    loaded = pickle.loads(pickle.dumps(estimator.fit(X, truth)))
    assert loaded.devices == ["cpu:0"]
    np.testing.assert_array_equal(loaded.fit(X, truth).predict(X), truth)
    with pytest.raises(ValueError, match="no device 'cpu:9'"):
        make(devices="cpu:9").fit(X, truth)
