"""Second derivatives in every order of modes, inside loops and batches, and where they end."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from oracles import SMALL, SMALL_START, group_mixture, log_density, spheres

import cpmbc_jax as cp

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
D_X, D_WEIGHTS = RNG.normal(size=SMALL.shape) / 5, RNG.normal(size=60) / 5
MODES = {"forward": jax.jacfwd, "reverse": jax.jacrev}


def profile(t, X=SMALL, start=SMALL_START, c=2.0):
    """The log-likelihood by a change of the data, of the weights and of the constant."""
    model = cp.EigenRatio(c + t[2])
    return cp.solve(X + t[0] * D_X, start, model, 1 + t[1] * D_WEIGHTS)[1].log_likelihood


def second_differences(function, size=3, h=1e-3):
    def entry(a, b):
        corners = itertools.product((1, -1), repeat=2)
        return sum(s * t * function(h * (s * a + t * b)) for s, t in corners) / (4 * h * h)

    return np.array([[entry(a, b) for b in np.eye(size)] for a in np.eye(size)])


def assert_hessian(function, size=3, outer=jax.jacfwd, inner=jax.jacrev, wrap=jax.jit):
    expected = second_differences(jax.jit(function), size)
    assert np.abs(np.diag(expected)).min() > 1e-2
    found = wrap(outer(inner(function)))(np.zeros(size))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("inner", MODES)
@pytest.mark.parametrize("outer", MODES)
def test_every_order_of_modes(outer, inner):
    assert_hessian(profile, 3, MODES[outer], MODES[inner])


@pytest.mark.slow
def test_outside_jit():
    assert_hessian(profile, wrap=lambda function: function)


@pytest.mark.slow
@pytest.mark.parametrize("outer", MODES)
def test_inside_a_loop_and_a_batch(outer):
    """Reverse mode drops the rules of `jax.custom_jvp` from the body of a scan."""
    starts = jax.tree.map(lambda a: np.stack([a, a[::-1]]), SMALL_START)

    def value(t):
        def best(c):
            return jax.vmap(lambda start: profile(t, SMALL, start, c))(starts).mean()

        return jax.lax.map(best, np.array([1.5, 2.0])).sum()

    assert_hessian(value, 3, MODES[outer])


@pytest.mark.slow
def test_through_steps_in_a_scan():
    def value(t):
        def step(mixture, _):
            return cp.ecm_step(SMALL + t[0] * D_X, mixture, cp.EigenRatio(2 + t[1]))

        return jax.lax.scan(step, SMALL_START, length=3)[1][-1]

    assert_hessian(value, 2)


@pytest.mark.slow
def test_a_third_derivative():
    def value(t):
        return profile(t * jnp.ones(3))

    second = jax.jit(lambda t: jax.jvp(jax.jacfwd(jax.grad(value)), (t,), (1.0,)))
    expected = float(second(1e-4)[0] - second(-1e-4)[0]) / 2e-4
    assert second(0.0)[1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_at_tied_variances_the_log_likelihood_has_a_hessian_and_the_axes_say_nan():
    angles = np.arange(30) * 2 * np.pi / 30
    ring = np.c_[np.cos(angles), np.sin(angles)]
    X = np.r_[ring, 1.2 * ring + 30]
    start = group_mixture(X, np.arange(60) // 30)
    for outer in MODES.values():
        assert_hessian(lambda t: profile(jnp.r_[t, 0], X, start, 9.0), 2, outer)

    def spread(t):
        return cp.solve(X + t * D_X, start, cp.EigenRatio(9.0))[0].covariances[0, 0, 1]

    slope, curvature = jax.jit(lambda t: jax.jvp(jax.grad(spread), (t,), (1.0,)))(0.0)
    assert slope == pytest.approx(float(spread(1e-4) - spread(-1e-4)) / 2e-4, rel=1e-5)
    assert np.isnan(curvature)


def test_noise_whose_weight_has_gone_to_zero():
    def value(t):
        weights = np.ones(60) + t
        return cp.solve(SMALL, SMALL_START, cp.EigenRatio(2), weights, noise=1e9)[1].log_likelihood

    found, slope = jax.value_and_grad(value)(0.0)
    assert slope == pytest.approx(float(found), rel=1e-6)


def test_optax_trains_every_leaf_of_a_mixture_to_the_maximum():
    def mixture_of(free):
        positive = {"volumes": jnp.exp(free.volumes), "shapes": jnp.exp(free.shapes)}
        return free._replace(weights=jax.nn.softmax(free.weights), **positive)

    def loss(free):
        return -cp.log_density(mixture_of(free), SMALL).sum()

    def step(state, _):
        updates, memory = optimizer.update(jax.grad(loss)(state[0]), state[1])
        return (optax.apply_updates(state[0], updates), memory), None

    optimizer, free = (
        optax.adam(optax.cosine_decay_schedule(0.03, 1500)),
        spheres(SMALL_START.means),
    )
    free = free._replace(volumes=np.zeros(2), shapes=np.zeros((2, 2)))
    trained = mixture_of(jax.lax.scan(step, (free, optimizer.init(free)), length=1500)[0][0])
    assert np.abs(np.linalg.det(trained.rotations) - 1).max() > 0.05
    found = cp.log_density(trained, SMALL)
    np.testing.assert_allclose(found, log_density(trained, SMALL), rtol=1e-10)
    best = cp.solve(SMALL, trained, cp.EigenRatio(np.inf))[1].log_likelihood
    assert found.sum() == pytest.approx(float(best), abs=1e-3)


def test_axes_that_are_not_orthogonal_in_a_batch_and_as_a_start():
    skewed = SMALL_START._replace(rotations=3 * np.eye(2) + np.tile([[0.0, 2], [0, 0]], (2, 1, 1)))
    both = jax.tree.map(lambda *two: np.stack(two), SMALL_START, skewed)
    values = jax.vmap(lambda mixture: cp.e_step(SMALL, mixture)[1])(both)
    np.testing.assert_allclose(values, [log_density(m, SMALL).sum() for m in (SMALL_START, skewed)])
    axes = cp.ecm_step(SMALL, skewed, cp.Parsimonious(2, 8, 1, "E"), conditional=True)[0].rotations
    np.testing.assert_allclose(axes[0].T @ axes[0], np.eye(2), atol=1e-12)
