import numpy as np
import pytest
from oracles import assert_feasible, log_joint

import cpmbc_jax as cp


def by_monte_carlo(mixture, n=200_000):
    rng, k = np.random.default_rng(0), len(mixture.weights)
    chances = np.zeros((k, k))
    for i in range(k):
        joint = log_joint(
            mixture, rng.multivariate_normal(mixture.means[i], mixture.covariances[i], n)
        )
        chances[i] = np.mean(joint > joint[:, [i]], 0)
    return chances + chances.T


@pytest.mark.parametrize(
    "model", [cp.EigenRatio(50), *(cp.Parsimonious.named(n, 9) for n in ("EEE", "EVI"))], ids=str
)
def test_the_simulated_overlap(model):
    X, labels, mixture = cp.simulate(500, 3, 4, 0.08, model, weights=[1, 2, 3])
    assert (X.shape, labels.shape) == ((500, 4), (500,))
    assert_feasible(mixture, model)
    assert cp.overlap(mixture).sum() / 6 == pytest.approx(0.08, abs=1e-6)
    np.testing.assert_allclose(cp.overlap(mixture), by_monte_carlo(mixture), atol=0.004)


@pytest.mark.parametrize("variances", [(1, 1), (1, 3), (1, 1e6)])
def test_one_column(variances):
    ones = np.ones((2, 1))
    mixture = cp.Mixture(
        np.array([0.3, 0.7]), ones * [[0], [1]], np.array(variances, float), ones, ones[..., None]
    )
    np.testing.assert_allclose(cp.overlap(mixture), by_monte_carlo(mixture), rtol=0.06, atol=3e-4)
    assert cp.overlap(mixture._replace(means=1e5 * mixture.means)).max() < 1e-12
