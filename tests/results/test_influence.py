import numpy as np
import pytest
from oracles import blobs

import cpmbc_jax as cp

X, TRUTH = blobs(600, gap=5)
MODEL = cp.EigenRatio(3)


@pytest.fixture(scope="module")
def fit():
    return cp.fit(100 * X, 3, MODEL, n_starts=16)


@pytest.mark.slow
def test_influence_is_the_derivative_by_a_rows_weight(fit):
    influence, change = fit.influence(), 0.05 * (np.arange(600) == 7)
    up, down = (
        cp.fit(100 * X, 3, MODEL, init=TRUTH, sample_weight=1 + d, tol=1e-14)
        for d in (change, -change)
    )
    np.testing.assert_allclose(influence.means[7], (up.means - down.means) / 0.1, atol=1e-4)
    np.testing.assert_allclose(influence.weights[7], (up.weights - down.weights) / 0.1, atol=1e-7)


@pytest.mark.slow
def test_standard_errors_agree_with_a_bootstrap(fit):
    draws = np.random.default_rng(0).multinomial(600, np.full(600, 1 / 600), 300)
    fits = [cp.fit(100 * X, 3, MODEL, init=TRUTH, sample_weight=draw) for draw in draws]
    errors = fit.standard_errors()
    np.testing.assert_allclose(errors.weights, np.std([f.weights for f in fits], 0), rtol=0.15)
    np.testing.assert_allclose(errors.means, np.std([f.means for f in fits], 0), rtol=0.15)
    assert fit.summary(standard_errors=True).count("standard error") == 5
