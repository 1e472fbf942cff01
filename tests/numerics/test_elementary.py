import jax
import numpy as np
import pytest

from cpmbc_jax._numerics.elementary import (
    exp_of_negative,
    inverse_root,
    log_of_normal,
    log_of_one_plus,
)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("x64")
def test_it_is_the_logarithm(dtype):
    x = np.r_[
        np.exp(np.random.default_rng(0).uniform(-80, 80, 999)), np.linspace(1, 9, 999), np.nan
    ]
    x = x.astype(dtype)
    np.testing.assert_allclose(jax.jit(log_of_normal)(x), np.log(x), rtol=8 * np.finfo(dtype).eps)
    np.testing.assert_allclose(
        jax.jit(log_of_one_plus)(x), np.log1p(x), rtol=8 * np.finfo(dtype).eps
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("x64")
def test_it_is_the_exponential_and_underflows_to_zero(dtype):
    x = -np.r_[np.geomspace(1e-20, 700, 4000), 0, 746, 1e3, 1e31, np.inf, np.nan].astype(dtype)
    found, info = jax.jit(exp_of_negative)(x), np.finfo(dtype)
    np.testing.assert_allclose(found, np.exp(x), rtol=8 * info.eps, atol=info.tiny)
    np.testing.assert_array_equal(found[-6:-1], [1, 0, 0, 0, 0])


def test_it_is_the_inverse_root():
    x = np.r_[np.geomspace(1, 1e30, 99), np.nan].astype(np.float32)
    np.testing.assert_allclose(inverse_root(x), x**-0.5, rtol=1e-6)
