"""Tables as users hand them over in Python."""

import itertools
import multiprocessing
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from oracles import IRIS, SPECIES, group_mixture
from sklearn.base import clone

import cpmbc_jax as cp
from cpmbc_jax._data import checksum
from cpmbc_jax._data.labels import encode
from cpmbc_jax._data.options import Options
from cpmbc_jax._data.outliers_and_codes import codes
from cpmbc_jax._data.preparation import prepare
from cpmbc_jax._data.validation import as_table

RATIO, FEW = cp.EigenRatio(128), {"n_starts": 16}


@pytest.mark.parametrize(
    ("names", "kind"),
    [([*"abcd"], pa.table), ([0, 1, 2, 3], pd.DataFrame), ([450, 500, 7, 2], pd.DataFrame)],
)
def test_reordered_columns_are_matched_by_name(names, kind, tmp_path):
    frame = pd.DataFrame(IRIS, columns=names)
    estimator = cp.ConstrainedMixture(3, model=RATIO, **FEW).fit(kind(frame))
    estimator.result_.save(tmp_path / "m")
    assert estimator.result_.columns == (tuple(names) if kind is pa.table else None)
    for model in (estimator, cp.load(tmp_path / "m")):
        for rows in (kind(frame[names[::-1]]), kind(frame)):
            np.testing.assert_array_equal(model.predict(rows), estimator.labels_)
    assert estimator.result_.predict(frame.iloc[60][::-1]).tolist() == [estimator.labels_[60]]


def test_names_match_across_the_kinds_of_table():
    numbered, worded = pd.DataFrame(IRIS), pd.DataFrame(IRIS, columns=[*"abcd"])
    for frame in (numbered, worded):
        estimator = cp.ConstrainedMixture(3, model=RATIO, **FEW).fit(frame)
        reordered = frame.iloc[:, [3, 1, 0, 2]]
        kinds = [pa.table(reordered), reordered.to_records(False), reordered.rename(columns=str)]
        for rows, model in itertools.product(kinds, (estimator, estimator.result_)):
            np.testing.assert_array_equal(model.predict(rows), estimator.labels_)
    spelled = cp.fit(pa.table(numbered), 3, RATIO, **FEW)
    np.testing.assert_array_equal(spelled.predict(numbered[[3, 1, 0, 2]]), spelled.labels)


def test_the_index_that_arrow_keeps_for_pandas_is_no_column():
    frame = pd.DataFrame(IRIS, pd.Index(np.arange(150) ** 2, name="z"), [*"abcd"])
    estimator = cp.ConstrainedMixture(3, model=RATIO, **FEW).fit(pa.table(frame))
    fit = cp.fit(pa.table(frame), 3, RATIO, **FEW)
    assert fit.columns == estimator.result_.columns == tuple("abcd")
    frame.iloc[0, 3] = np.nan
    filled = fit.impute(pa.table(frame).select([4, 0, 1, 2, 3])).to_pandas()
    pd.testing.assert_frame_equal(filled, fit.impute(frame))
    assert fit.impute(frame.to_records(False))["d"][0] == filled.d.iloc[0]


def test_a_series_goes_by_its_index_or_its_name():
    frame = pd.DataFrame(IRIS, columns=[*"abcd"])
    estimator = cp.ConstrainedMixture(3, model=RATIO, **FEW).fit(frame)
    assert estimator.predict(frame.iloc[60][::-1]).tolist() == [estimator.labels_[60]]
    with pytest.raises(ValueError, match="lacks the columns 'b', 'c', 'd'"):
        estimator.result_.predict(frame.a[:4])
    estimator.set_params(n_components=2).fit(frame.c)
    np.testing.assert_array_equal(estimator.predict(frame.c), estimator.labels_)


def test_the_pure_level_takes_a_frame_and_explains_the_rest():
    fit = cp.fit(IRIS, 3, RATIO, **FEW)
    found = cp.log_density(fit.mixture, pd.DataFrame(IRIS))
    np.testing.assert_allclose(found, fit.log_density(IRIS), atol=1e-3)
    with pytest.raises(ValueError, match=r"pass fit\.mixture"):
        cp.solve(IRIS, fit, RATIO)
    with pytest.raises(ValueError, match="not 'VVV'; pass a model such as"):
        cp.solve(IRIS, fit.mixture, model="VVV")


def test_one_dimension_is_a_column_or_else_a_row():
    column = pd.Series(IRIS[:, 2], name="length")
    fit = cp.fit(column, 2, RATIO, **FEW)
    assert (fit.p, fit.columns, fit.predict([1.5, 5.0]).tolist()) == (1, ("length",), [1, 0])
    assert fit.summary().splitlines()[0].endswith("2 components, on 150 rows and 1 column")
    assert 2 < fit.cut_points().item() < 3
    assert cp.plots.clusters(fit, column).axes[0].get_xlabel() == "length"
    assert cp.fit(IRIS, 3, RATIO, **FEW).predict_proba(IRIS[0]).shape == (1, 3)


@pytest.mark.parametrize(
    ("name", "values", "role"), [("id", range(150), "row numbers"), ("sex", SPECIES, "class codes")]
)
def test_a_frames_column_that_is_no_measurement_gets_a_warning(name, values, role):
    with pytest.warns(cp.FitWarning) as caught:
        cp.fit(pd.DataFrame(IRIS[:, :3]).assign(**{name: values}), 1, cp.EigenRatio(1e6))
    assert any(f"column {name!r} seems to hold {role}" in str(one.message) for one in caught)


RNG = np.random.default_rng(0)
MASSES, RATINGS = RNG.uniform(2700, 6300, 150).round(), RNG.integers(1, 6, 150)


@pytest.mark.parametrize(
    ("column", "value", "is_code"),
    [
        (MASSES, 9999, True),
        (MASSES, -1, True),
        (IRIS[:, 3], -1, True),
        (RATINGS, 99, True),
        (RATINGS - 1, -1, False),
        (RNG.integers(0, 40, 150), -1, False),
        (RNG.integers(20, 98, 150), 99, False),
        (RNG.uniform(-0.9, 1, 150), -1, False),
    ],
)
def test_a_code_for_missing_is_told_from_a_value(column, value, is_code):
    X = np.c_[IRIS[:, 0], np.where(np.arange(150) % 30, column, value)]
    found = codes(prepare(X, None, Options(), rescale=True, may_trim=False))
    assert [(code.value, len(code.rows)) for code in found] == [(value, 5)] * is_code


@pytest.mark.slow
def test_a_table_that_changes_in_place_changes_no_result(monkeypatch):
    rows = IRIS.copy()
    small = cp.fit(rows, 3, cp.EigenRatio(16), init=SPECIES)
    monkeypatch.setattr(checksum, "_MOST_COPIED", 0)
    large, before = cp.fit(rows, 3, small.model, init=SPECIES), small.standard_errors()
    rows[77, 1] *= 2
    np.testing.assert_array_equal(small.standard_errors().means, before.means)
    with pytest.raises(ValueError, match="changed in place"):
        large.standard_errors()
    np.testing.assert_array_equal(large.standard_errors(IRIS).means, before.means)


def test_a_score_is_trimmed_and_weighted():
    estimator = cp.ConstrainedMixture(3, model=RATIO, trim=0.02, **FEW).fit(IRIS)
    rows, weights = np.vstack([IRIS[3:], 1e3 * np.eye(4)[:3]]), np.arange(150) % 2 + 1
    assert estimator.score(rows) == pytest.approx(estimator.score_samples(IRIS[3:]).mean())
    repeated = np.repeat(rows, weights, 0)
    assert estimator.score(rows, sample_weight=weights) == pytest.approx(estimator.score(repeated))
    assert estimator.aic(IRIS) == pytest.approx(estimator.result_.aic)
    np.testing.assert_allclose(estimator.precisions_, np.linalg.inv(estimator.covariances_))


def test_the_classifier_has_the_criteria_of_its_rule():
    estimator = cp.ConstrainedDiscriminant(RATIO).fit(IRIS, SPECIES)
    rule = estimator.result_
    assert (estimator.aic(IRIS), estimator.bic(IRIS)) == pytest.approx((rule.aic, rule.bic))
    np.testing.assert_allclose(estimator.precisions_, np.linalg.inv(estimator.covariances_))


def test_a_peers_parameter_in_a_grid_gets_ours():
    with pytest.raises(ValueError, match="pass n_starts=3"):
        cp.ConstrainedMixture().set_params(n_init=3)


@pytest.mark.parametrize("model", [RATIO, "eigenratio", None])
def test_a_models_constants_are_parameters(model):
    estimator = clone(cp.ConstrainedMixture(3, model=model, **FEW).set_params(model__c=99))
    assert estimator.get_params()["model__c"] == estimator.fit(IRIS).model_.c == 99


def in_a_worker(queue, function, arguments):
    try:
        function(*arguments)
    except RuntimeError as error:
        queue.put(str(error))


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("fit", (IRIS, 3, RATIO)),
        ("constrain", (np.stack([np.eye(7)] * 2), np.ones(2), RATIO)),
        ("optimal_truncation", (np.ones((7, 11)), 4.0)),
    ],
)
def test_a_forked_worker_raises_at_once(name, arguments):
    cp.fit(IRIS, 3, RATIO, **FEW)
    context = multiprocessing.get_context("fork")
    work = (queue := context.Queue(), getattr(cp, name), arguments)
    context.Process(target=in_a_worker, args=work, daemon=True).start()
    assert '"spawn"' in queue.get(timeout=30)


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_worker_raises_only_once_its_parent_has_started_jax():
    program = """
import multiprocessing, numpy, jax, cpmbc_jax as cp
def work():
    return float(cp.optimal_truncation(numpy.ones((1, 2)), 4.0).sum())
for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(work).get(60))
    jax.devices()
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "2.0\n" and '"spawn"' in done.stderr


def test_it_all_works_where_rank_promotion_is_an_error():
    def value(c, start):
        return cp.solve(IRIS, start, cp.EigenRatio(c), max_iter=50)[1].log_likelihood

    starts = jax.tree.map(lambda a: np.stack([a, a]), group_mixture(IRIS, SPECIES))
    before = jax.config.jax_numpy_rank_promotion
    jax.config.update("jax_numpy_rank_promotion", "raise")
    try:
        assert (jax.vmap(jax.grad(value), (None, 0))(8.0, starts) > 0).all()
        assert cp.fit(IRIS, 3, RATIO, memory_budget=1 << 16, **FEW).converged
    finally:
        jax.config.update("jax_numpy_rank_promotion", before)


def test_masks_and_nulls_are_missing_values():
    coded = pa.array([1.5, None, 2.5]).dictionary_encode()
    for X in (pa.table({"x": coded}), coded, np.ma.masked_equal([1.5, -9999, 2.5], -9999)):
        np.testing.assert_array_equal(as_table(X, gaps=True)[0].ravel(), [1.5, np.nan, 2.5])
    words = pa.array(["a", None, "b"])
    for y in (
        words,
        pa.chunked_array([words.dictionary_encode()]),
        np.ma.masked_less([1, -1, 2], 0),
    ):
        assert encode(y, 3)[1].tolist() == [0, -1, 1]
    X, y = np.ma.masked_greater(np.arange(24.0).reshape(12, 2) ** 2, 500), np.arange(12) % 2
    with pytest.raises(ValueError, match="NaN at row 11"):
        cp.ConstrainedDiscriminant(cp.EigenRatio(128)).fit(X, y)
    with pytest.raises(ValueError, match="row 0 has nan"):
        cp.fit(X.data, 2, sample_weight=np.ma.masked_equal(y, 0))
