import numpy as np
import pandas as pd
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
        ({"X": IRIS[:, 0]}, "2-dimensional.*reshape"),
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
