"""`converged` means that the parameters are near a fixed point, in every precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import IRIS, SMALL, SMALL_START, spheres

import cpmbc_jax as cp

RNG = np.random.default_rng(0)
OVERLAPPING = RNG.normal(size=(5000, 2)) + np.c_[1.5 * (RNG.random(5000) < 0.3), np.zeros(5000)]
ACROSS = spheres([[-0.5, 0.5], [1.0, -0.5]])


def test_a_likelihood_that_float32_cannot_see_rising_is_no_convergence():
    """Its gains vanish in rounding at weights of 0.52 and 0.48."""
    mixture, info = cp.solve(OVERLAPPING, ACROSS, cp.EigenRatio(4), tol=1e-6)
    assert info.status == cp.Status.MAX_ITER
    assert mixture.weights.max() == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize("tol", [1e-2, 1e-4])
def test_one_short_step_of_slow_em_is_no_convergence(tol, x64):
    def run(tol):
        return cp.solve(OVERLAPPING[:500], ACROSS, cp.EigenRatio(1), tol=tol, max_iter=20_000)

    (mixture, info), (limit, last) = run(tol), run(1e-10)
    assert info.converged and 100 < info.n_iter < last.n_iter
    np.testing.assert_allclose(mixture.means, limit.means, atol=3 * tol)


@pytest.mark.slow
@pytest.mark.parametrize("c", [1.0, 128.0])
def test_float32_lanes_converge_and_stay_there_in_float64(c):
    def run(starts):
        return jax.device_get(jax.vmap(lambda s: cp.solve(IRIS, s, cp.EigenRatio(c)))(starts))

    mixtures, low = run(cp.random_starts(jax.random.key(0), IRIS, 3, 32))
    with jax.enable_x64(True):
        ends, high = run(mixtures)
    assert low.converged.mean() > 0.9
    assert (high.log_likelihood - low.log_likelihood)[low.converged].max() < 0.01
    assert np.abs(ends.weights - mixtures.weights)[low.converged].max() < 1e-3


def test_a_distant_origin_costs_no_digits():
    X = np.float32(SMALL + 2e4)
    far, info = cp.solve(X, SMALL_START._replace(means=SMALL_START.means + 2e4), cp.EigenRatio(2))
    assert info.converged
    near = cp.solve(X - 2e4, SMALL_START, cp.EigenRatio(2))[0]
    np.testing.assert_allclose(far.covariances, near.covariances, atol=1e-4)


@pytest.mark.parametrize(("gap", "status"), [(1, cp.Status.STALLED), (9, cp.Status.CONVERGED)])
def test_a_lane_that_cannot_tell_says_so(gap, status):
    """Two groups lie so far from a third that float32 holds their means to three digits."""
    centres = np.array([[0, 0], [1e4, 0], [1e4 + gap, 0]])
    X = OVERLAPPING[:600] + centres[np.arange(600) % 3]
    assert cp.solve(X, spheres(centres), cp.EigenRatio(1))[1].status == status


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_short_floats_are_computed_in_float32(dtype):
    X = jnp.asarray(SMALL, dtype)
    found, expected = (
        cp.solve(rows, SMALL_START, cp.EigenRatio(2)) for rows in (X, X.astype("f4"))
    )
    assert found[1].converged
    jax.tree.map(np.testing.assert_array_equal, found, expected)

    def others():
        return (
            cp.random_starts(jax.random.key(0), X, 2, 4),
            cp.log_density(SMALL_START, X),
            cp.optimal_truncation(X, 2),
            cp.constrain(X[:4].reshape(2, 2, 2), X[0], cp.EigenRatio(2)),
        )

    assert {a.dtype.name for a in jax.tree.leaves(jax.eval_shape(others))} == {"float32"}
