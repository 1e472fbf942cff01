import jax
import numpy as np
import pytest

from cpmbc_jax._numerics.elementary import log_of_normal


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("x64")
def test_it_is_the_logarithm(dtype):
    x = np.r_[
        np.exp(np.random.default_rng(0).uniform(-80, 80, 999)), np.linspace(1, 9, 999), np.nan
    ]
    x = x.astype(dtype)
    np.testing.assert_allclose(jax.jit(log_of_normal)(x), np.log(x), rtol=8 * np.finfo(dtype).eps)
