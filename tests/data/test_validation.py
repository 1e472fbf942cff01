import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from oracles import (
    IRIS,
    SPECIES,
)

import cpmbc_jax as cp

RATIO = cp.EigenRatio(128)


def spoiled(value):
    X = IRIS.copy()
    X[7, 2] = value
    return X


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"X": spoiled(np.nan)}, "NaN at row 7, column 2"),
        ({"X": spoiled(-np.inf)}, "infinity at row 7, column 2"),
        ({"X": pd.DataFrame(spoiled(np.nan), columns=list("abcd")).convert_dtypes()}, "column 'c'"),
        ({"X": pd.DataFrame({"a": [1, 2], "b": ["x", "y"]})}, "column 'b' of X does not hold"),
        ({"X": IRIS[None]}, "2-dimensional.*fit_many"),
        ({"X": "my.csv"}, r"pandas.read_csv\('my.csv'\)"),
        ({"X": {"a": [1, 2]}}, r"pandas.DataFrame\(X\)"),
        ({"X": iter(IRIS)}, r"list\(X\)"),
        ({"X": cp.dataset("iris")}, r"pass X\[0\]"),
        ({"k": "auto"}, r"cp.select\(X\).best"),
        ({"model": "tied"}, "model='EEE'"),
        ({"X": IRIS[:0]}, "not empty"),
        ({"X": [[1, 2], [3]]}, "equal lengths"),
        ({"X": np.tile(IRIS[:2], (9, 1))}, "distinct rows, but X has 2"),
        ({"k": 0}, "k must be an integer"),
        ({"k": 2.5}, "k must be an integer"),
        ({"model": "XYZ"}, "unknown model 'XYZ'"),
        ({"model": cp.EigenRatio(np.array([2.0, 3]))}, "use sweep"),
        ({"sample_weight": -np.ones(150)}, "not negative"),
        ({"sample_weight": np.ones(3)}, "one weight for each row"),
        ({"sample_weight": np.zeros(150)}, "zero"),
        ({"trim": 1}, "trim"),
        ({"X": "data.xlsx"}, r"pandas.read_excel\('data.xlsx'\)"),
        ({"X": io.StringIO("1,2")}, "open file; pass pandas.read_csv"),
        ({"X": [{"a": 1.0}]}, r"pass pandas.DataFrame\(X\)"),
        ({"X": pl.LazyFrame(IRIS)}, r"pass X.collect\(\)"),
        ({"X": None}, "must be a table .* not NoneType"),
        ({"k": np.arange(2, 4)}, r"cp.select\(X, \[2, 3\]\)"),
        ({"model": ["VVV", "EEE"]}, "use cp.sweep"),
        ({"init": "kmeans"}, "drop init='kmeans'"),
        ({"trim": 0.99}, "trim less"),
        ({"likelihood": "hard"}, "likelihood"),
        ({"dtype": "float16"}, "dtype"),
        ({"n_starts": 0}, "n_starts"),
        ({"init": SPECIES % 2}, "2 distinct labels"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        cp.fit(**{"X": IRIS, "k": 3, "model": RATIO} | changes)


@pytest.mark.parametrize(
    ("call", "advice"),
    [
        (lambda: cp.fit(IRIS, 3, n_init=5), "pass n_starts=5"),
        (lambda: cp.select(IRIS, random_state=1), "pass seed=1"),
        (lambda: cp.fit(IRIS, G=3), "pass k=3"),
        (lambda: cp.fit(IRIS, G=[2, 3]), r"cp.select\(X, \[2, 3\]\)"),
        (lambda: cp.select(IRIS, G=3), r"pass max_components=\[3\]"),
        (lambda: cp.select(IRIS, modelNames="VEV"), r"cp.fit\(X, k, 'VEV'\)"),
        (lambda: cp.ConstrainedMixture(3, covariance_type="full"), "pass model='VVV'"),
        (lambda: cp.ConstrainedMixture(G=3), "pass n_components=3"),
        (lambda: cp.fit(IRIS, G=3, modelNames="EEE"), "pass k=3, and pass model='EEE'"),
        (lambda: cp.fit(IRIS, 3, random_state=np.random.RandomState()), "an integer as seed"),
        (lambda: cp.fit(IRIS, 3, init_params="kmeans"), "drop it"),
        (lambda: cp.fit(IRIS, 3, restr_fact=12), r"model=cp.EigenRatio\(12\)"),
        (lambda: cp.tune(IRIS, 3, n_init=2), "pass n_starts=2"),
        (lambda: cp.discriminant(IRIS, SPECIES, modelNames=["EEE"]), r"model=\['EEE'\]"),
    ],
)
def test_a_peers_keyword_gets_the_call_that_works(call, advice):
    with pytest.raises(TypeError, match=advice):
        call()
