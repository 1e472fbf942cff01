import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import cpmbc_jax as cp
from cpmbc_jax._data.rounding import given_rounding
from cpmbc_jax._data.transform_option import first_powers
from cpmbc_jax._data.units import Units

RNG = np.random.default_rng(0)
X = np.c_[np.exp(2 * RNG.normal(size=200)), RNG.gamma(2, size=200) - 1]
POWERS = st.floats(-2, 3).map(lambda power: round(power, 2))


def powers_of(transform, X=X):
    return first_powers(transform, X, np.ones(len(X)), np.arange(len(X)), None)


@given(POWERS, POWERS.filter(bool))
def test_on_the_fitted_rows_they_are_box_cox_and_yeo_johnson(first, second):
    powers, _ = powers_of([first, second])
    found, ratios = powers.apply(X), X / powers.scales
    np.testing.assert_allclose(
        np.ptp(found[:, 0] - stats.boxcox(ratios[:, 0], first)), 0, atol=1e-7
    )
    np.testing.assert_allclose(found[:, 1], stats.yeojohnson(ratios[:, 1], second), atol=1e-9)


@given(POWERS.filter(lambda power: abs(power) < 2), POWERS.filter(bool))
def test_every_value_has_an_inverse_and_the_slope_is_the_derivative(first, second):
    powers, _ = powers_of([first, second])
    values = np.linspace(-30, 30, 401)[:, None] * np.ones(2)
    rows = powers.invert(values)
    assert (np.diff(rows, axis=0) > 0).all() and (powers.signed[0] or (rows[:, 0] > 0).all())
    np.testing.assert_allclose(powers.apply(rows), values, atol=1e-7)
    step = 1e-6 * np.abs(rows[::7]) + [0, 1e-9]
    slopes = (powers.apply(rows[::7] + step) - powers.apply(rows[::7] - step)) / (2 * step)
    np.testing.assert_allclose(powers.log_slopes(rows[::7]), np.log(slopes), atol=1e-3)


@given(POWERS.filter(lambda power: abs(power) < 2), POWERS.filter(bool))
def test_a_rounding_step_is_stretched_by_the_slope(first, second):
    units = Units(np.array([1.0, -2]), np.array([3.0, 0.5]), powers_of([first, second])[0])
    found = given_rounding([0.1, 2], None, 2).variance(units).of(units.convert(X).T)
    np.testing.assert_allclose(found.T, ([0.1, 2] * np.exp(units.log_slopes(X))) ** 2 / 12, 1e-6)


def test_piles_and_coarse_columns_keep_the_power_one():
    zeros = X[:, 0] * (np.arange(200) % 8 > 0)
    table = np.c_[X, zeros, np.arange(200) % 2, np.ones(200), np.round(X[:, 0] ** 0.3 * 8)]
    assert powers_of("auto", table)[1].tolist() == [True, True, False, False, False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "log"}, r"column 'b' has -0\.\d+ in row \d+.*transform=\"auto\""),
        ({"transform": {"b": 0}}, "logarithm needs positive values, but column 'b'"),
        ({"transform": [1, 1, 1]}, r"3 powers, but X has 2 columns \('a', 'b'\); give one"),
        ({"transform": [1, np.nan]}, "power for column 'b' is nan; give a number"),
        ({"transform": "sqrt"}, 'None, "log", "auto" or a power'),
        ({"transform": True}, 'None, "log", "auto" or a power'),
        ({"transform": {"c": 0}}, "names the column 'c'"),
        ({"transform": [0, 1], "fixed": {"means": [[0, 0], [1, 1]]}}, "positive in column 'a'"),
        ({"df": 0}, "df must be a positive number.*try df=4"),
        ({"df": "t"}, "df must be a positive number"),
    ],
)
def test_bad_options_name_the_column_and_the_remedy(options, message):
    for task in (cp.fit, cp.select, cp.cluster):
        with pytest.raises(ValueError, match=message):
            task(pd.DataFrame(X, columns=["a", "b"]), 2, **options)
