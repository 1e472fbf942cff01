import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads

import cpmbc_jax as cp
from cpmbc_jax._numerics import truncation

pytestmark = pytest.mark.usefixtures("x64")


def by_enumeration(values, c, weights):
    """Try the stationary point of every interval, and keep the best."""
    d, w = values.ravel(), np.repeat(weights, values.shape[1])
    points = np.unique(np.concatenate([d, d / c]))
    candidates = []
    for m in (points[1:] + points[:-1]) / 2:
        below, above = d < m, d > c * m
        if w[below | above].sum():
            m = (w[below] @ d[below] + w[above] @ d[above] / c) / w[below | above].sum()
        candidates.append(np.clip(d, m, c * m))
    candidates = [found for found in candidates if found.min() > 0]
    return min(w @ (np.log(found) + d / found) for found in candidates)


@pytest.mark.parametrize("shape", [(3, 4), (5, 8), (20, 9)])
@given(st.integers(0, 999), st.sampled_from([1, 1.001, 3, 1e4]), st.sampled_from([0.1, 2, 12]))
def test_reaches_the_minimum(shape, seed, c, spread):
    rng = np.random.default_rng(seed)
    values = np.exp(spread * rng.normal(size=shape).round(1)) * (rng.random(shape) > seed % 2 / 5)
    weights = np.append(1, rng.integers(0, 4, shape[0] - 1)).astype(float)
    values[0, 0] = 1
    found = np.asarray(cp.optimal_truncation(values, float(c), weights))
    assert found.max() <= c * found.min() * (1 + 1e-12)
    objective = weights @ (np.log(found) + values / found).sum(1)
    assert objective == pytest.approx(by_enumeration(values, c, weights), rel=1e-10, abs=1e-10)


@pytest.mark.parametrize("length", [8, 60])
def test_the_quick_route_equals_the_sort_and_scan(length):
    rng = np.random.default_rng(0)
    values = jnp.asarray(np.exp(rng.normal(size=(length, 500)) * rng.choice([0.1, 1, 12], 500)))
    problem = (
        values,
        values / rng.choice([1, 2, 100], 500),
        jnp.asarray(rng.random((length, 500))),
    )
    routes = (truncation.negative_directly, truncation.negative_by_sorting)
    np.testing.assert_array_equal(*(jax.jit(route)(*problem) for route in routes))


def test_edge_cases():
    values = np.arange(1.0, 13).reshape(3, 4)
    for c in (12.0, 50.0, np.inf):
        np.testing.assert_array_equal(
            cp.optimal_truncation(values, c, np.array([1.0, 1, 0])), values
        )
    np.testing.assert_allclose(cp.optimal_truncation(values, 1.0, np.array([1.0, 0, 3])), 8.5)
    np.testing.assert_array_equal(cp.optimal_truncation(0 * values, 2.0, np.ones(3)), 0)
    assert cp.optimal_truncation(values.astype(np.float32), 2).dtype == np.float32
    with pytest.raises(ValueError, match=r"shape \(J, L\)"):
        cp.optimal_truncation(values[0], 2)


@pytest.mark.parametrize("c", [3.0, 1e3, np.inf])
def test_derivatives(c):
    values = np.array([[1.0, 1, 4, 9], [2.5, 30, 30, 7], [0.5, 6, 3.3, 11]])
    if np.isfinite(c):
        check_grads(cp.optimal_truncation, (values, c, np.array([1.0, 2, 3])), 1, eps=1e-6)
    gradient = jax.grad(lambda c: cp.optimal_truncation(values, c, np.ones(3)).sum())(c)
    assert (gradient == 0) == (c > 60)
