"""The far rows and the redundant columns that `cluster` leaves out, without any fit."""

import numpy as np
import pytest
from oracles import blobs, skewed_blobs, with_gaps

from cpmbc_jax._data.far_rows import far_rows
from cpmbc_jax._data.options import Options
from cpmbc_jax._data.redundancy import needed_columns
from cpmbc_jax._policy.cleaning import Cleaned

X, SKEWED = blobs(340)[0] + 30, skewed_blobs()[0]


def far(X, weights=None):
    return far_rows(X, np.ones(len(X)) if weights is None else weights).tolist()


@pytest.mark.parametrize("factor", [1e-3, -1, 10, 1e3, 1e30])
@pytest.mark.parametrize("rows", [[90], [0, 7, 339]])
def test_wrong_values_are_far(factor, rows):
    spoiled = X.copy()
    spoiled[rows, 1] *= factor
    assert far(spoiled) == rows
    gaps = np.where(np.isin(np.arange(340), rows)[:, None], spoiled, with_gaps(spoiled, 0.05))
    assert far(gaps) == rows


def test_they_are_looked_for_in_all_the_rows():
    rows = np.random.default_rng(0).normal(size=(300_000, 2))
    rows[[1, 299_998], [0, 1]] = 80, -2000
    assert far(rows) == [1, 299_998]


@pytest.mark.parametrize("law", ["normal", "lognormal", "exponential", "uniform", "poisson"])
def test_ordinary_tails_are_not_far(law):
    tables = getattr(np.random.default_rng(0), law)(size=(10, 400, 4))
    assert not any(map(far, tables))


def test_far_rows_that_lie_together_are_a_group_unless_they_are_one_code():
    rows = np.random.default_rng(0).normal(size=(1000, 2))
    rows[:8] += 100
    assert far(rows) == []
    rows[:8, 0] = -999
    assert far(rows) == [*range(8)]
    assert far(rows, np.where(np.arange(1000) < 8, 30.0, 1)) == []


@pytest.mark.parametrize(
    "column",
    [
        lambda a, b: 0 * a + 5,
        lambda a, b: a,
        lambda a, b: 32 - 1.8 * b,
        lambda a, b: a + 2 * b,
        lambda a, b: a / b,
        lambda a, b: (a * b).round(4),
        lambda a, b: (a / b**2).astype(np.float32),
        lambda a, b: np.log(a),
        lambda a, b: np.arctan(b),
    ],
)
def test_a_function_of_other_columns_is_not_needed(column):
    rows = np.c_[SKEWED[:, :2], column(*SKEWED.T[:2]), SKEWED[:, 2:]]
    assert needed_columns(rows).tolist() == [0, 1, 3, 4]


def test_columns_that_only_distant_groups_make_collinear_are_needed():
    rows = np.random.default_rng(0).normal(size=(200, 3))
    rows[::2] += 1e5
    assert needed_columns(rows).tolist() == [0, 1, 2]


def test_copies_are_found_in_wide_tables_and_with_gaps():
    rows = with_gaps(np.random.default_rng(0).normal(size=(30, 500)), 0.1)
    assert needed_columns(np.c_[rows, 3 * rows[:, 7], np.ones(30)]).tolist() == [*range(500)]


def test_a_wrong_value_does_not_hide_a_copy():
    rows = np.c_[X, X[:, 0]]
    rows[5, 4] *= 1000
    cleaned = Cleaned.of(rows, None, Options())
    assert (cleaned.needed.tolist(), cleaned.aside.tolist()) == ([0, 1, 2, 3], [5])
    assert not Cleaned.of(rows, None, Options(trim=0.01)).aside.size
