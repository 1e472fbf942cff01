"""Rows of weight zero, and lanes that fail, affect nothing else."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import SMALL, SMALL_START, with_gaps

import cpmbc_jax as cp

RATIO, PADDED_WEIGHTS = cp.EigenRatio(2.0), np.r_[np.linspace(1, 2, 60), np.zeros(4)]
EVERY_OPTION = {"trim": 0.05, "noise": True, "missing": "marginalize"}


def total(result):
    mixture, rest = result
    parts = mixture if isinstance(mixture, cp.Statistics) else (*mixture[:2], mixture.covariances)
    return sum(jnp.sin(a).sum() for a in parts) + jax.tree.leaves(rest)[0] / 50


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def step(X, weights, **options):
    return cp.e_step(X, SMALL_START._replace(weights=np.full(2, 0.45)), weights, **options)


def solved(X, weights, **options):
    return cp.solve(X, SMALL_START, RATIO, weights, **options)


def searched(X, weights, **options):
    return cp.multistart(jax.random.key(0), X, 2, RATIO, 8, weights, **options)


@pytest.mark.parametrize(
    ("function", "options", "dtype"),
    [
        (step, {"noise": True}, "float32"),
        (solved, {}, "float32"),
        slow(step, EVERY_OPTION, "float64"),
        slow(solved, EVERY_OPTION, "float32"),
        slow(searched, {"trim": 0.05}, "float64"),
    ],
)
def test_a_row_of_weight_zero_may_hold_anything(function, options, dtype):
    X, largest = with_gaps(SMALL, 0.1 * ("missing" in options)), float(np.finfo(dtype).max)
    both = jax.jit(jax.value_and_grad(lambda *a: total(function(*a, **options)), (0, 1)))
    with jax.enable_x64(dtype == "float64"):
        expected, (by_x, by_weights) = both(np.r_[X, np.zeros((4, 2))], PADDED_WEIGHTS)
        assert np.abs(by_x[:60]).max() > 0.01
        for filler in (np.nan, -np.inf, largest, largest**0.5 / 5, largest**0.3, 999):
            value, gradients = both(np.r_[X, np.full((4, 2), filler)], PADDED_WEIGHTS)
            assert value == pytest.approx(float(expected), abs=1e-4)
            np.testing.assert_allclose(gradients[0], by_x, atol=1e-4)
            np.testing.assert_allclose(gradients[1][:60], by_weights[:60], atol=1e-4)
            assert np.isfinite(gradients[1]).all()
            assert not gradients[0][60:].any()


def test_a_bad_row_fails_just_the_lanes_that_count_it():
    X = np.r_[SMALL, [[np.nan, 0], [4e18, -4e18]]]
    weights = np.c_[np.ones((3, 60)), [[0, 0], [1, 0], [0, 1]]]
    info = jax.vmap(functools.partial(solved, X))(weights)[1]
    assert info.status.tolist()[:2] == [cp.Status.CONVERGED, cp.Status.COLLAPSED]
    assert info.log_likelihood[0] == pytest.approx(float(solved(SMALL, None)[1][0]), rel=1e-5)


def test_truncation_ignores_a_row_of_weight_zero():
    found = cp.optimal_truncation(np.array([[1.0, 16], [np.nan, 99]]), 4, np.array([1.0, 0]))
    np.testing.assert_allclose(found, [[2.5, 10], [np.nan, 10]])


def value_of(name, X, c, start, weights):
    model = cp.EigenRatio(c)
    if name == "log_density":
        return cp.log_density(start, c * X).mean()
    if name == "ecm_step":
        return total(cp.ecm_step(X, start, model, weights, noise=True, trim=0.05))
    mixture, info = cp.solve(X, start, model, weights)
    return total((mixture, info)) + cp.log_density(mixture, X).mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "order"),
    [("log_density", 2), ("solve", 1), slow("ecm_step", 2), slow("solve", 2)],
)
def test_a_failed_lane_spoils_no_derivative_by_a_shared_input(name, order, x64):
    def masked(X, c, starts, weights):
        values = jax.vmap(functools.partial(value_of, name, X, c))(starts, weights)
        return jnp.where(np.arange(4) == 0, values, 0).sum()

    def slope(X, c, *lanes):
        return sum(jnp.sin(part).sum() for part in jax.grad(masked, (0, 1))(X, c, *lanes))

    derivative = jax.jit(jax.grad(masked if order == 1 else slope, (0, 1)))
    start = SMALL_START._replace(weights=np.full(2, 0.45))
    starts, weights = jax.tree.map(lambda a: np.stack([a] * 4), (start, np.linspace(1, 2, 60)))
    expected = jax.device_get(derivative(SMALL, 2.0, starts, weights))
    starts.means[1], starts.volumes[2], weights[3, 5] = np.nan, 0, np.nan
    for found, right in zip(derivative(SMALL, 2.0, starts, weights), expected):
        assert np.abs(right).max() > 1e-6
        np.testing.assert_allclose(found, right, rtol=1e-6, atol=1e-9)
