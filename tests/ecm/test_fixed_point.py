import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import IRIS, SMALL, SMALL_START, SPECIES, group_mixture

import cpmbc_jax as cp

pytestmark = pytest.mark.usefixtures("x64")

START = group_mixture(IRIS, SPECIES)


def towards(target, rate=0.5):
    return lambda x: (target + rate * (x - target), -jnp.square(x - target).sum())


@pytest.mark.parametrize("target", [[3.0, -1], [0.0, 0], [1e-9, 2e-9], [1e9, 0]])
def test_a_slow_iteration_is_run_to_its_end_in_any_units(target):
    target = np.array(target)
    scale = np.abs(target).max() or 1
    plain, quick = (
        cp.fixed_point(towards(target, 0.98), target + scale, accelerate=one)
        for one in (False, True)
    )
    for state, info in (plain, quick):
        assert info.converged
        np.testing.assert_allclose(state, target, atol=1e-7 * scale)
        assert info.log_likelihood == pytest.approx(-np.square(state - target).sum())
    assert quick[1].n_iter < plain[1].n_iter / 10


def test_the_state_is_the_iterate_that_the_objective_belongs_to():
    state, info = cp.fixed_point(towards(0.0), 8, max_iter=3, tol=0)
    assert (state, info.log_likelihood, info.n_iter) == (1, -1, 3)
    assert info.status == cp.Status.MAX_ITER


@pytest.mark.parametrize("accelerate", [False, True])
def test_a_step_that_lowers_its_objective_or_gives_nan_fails_alone(accelerate):
    def solved(target, sign, limit):
        def step(x):
            following, objective = towards(target)(x)
            return jnp.where(x > limit, jnp.nan, following), sign * objective

        state, info = cp.fixed_point(step, 0.0, accelerate=accelerate)
        return state, (state, info)

    mapped = jax.vmap(jax.grad(solved, has_aux=True), (None, 0, 0))
    slopes, (states, info) = mapped(4.0, np.array([1.0, -1, 1]), np.array([9.0, 9, 2.5]))
    assert list(info.status) == [cp.Status.CONVERGED, cp.Status.COLLAPSED, cp.Status.COLLAPSED]
    np.testing.assert_allclose(states, [4, 2, 2], rtol=1e-7)
    np.testing.assert_allclose(slopes, [1, 0, 0])


def test_within_shard_map_the_closure_may_vary_and_the_start_need_not():
    def both(target):
        step = towards(target)
        return cp.fixed_point(step, 0.0, accelerate=True)[0], cp.best_fixed_point(step, np.ones(5))[
            0
        ]

    mesh, spec = (
        jax.sharding.Mesh(np.array(jax.devices()[:1]), "d"),
        jax.sharding.PartitionSpec("d"),
    )
    sharded = jax.shard_map(jax.vmap(both), mesh=mesh, in_specs=spec, out_specs=spec)
    np.testing.assert_allclose(jax.jit(sharded)(np.array([2.0, 3])), [[2, 3]] * 2, rtol=1e-7)


def test_a_state_may_hold_labels_and_infinite_logarithms():
    x = jnp.array([0.0, 1, 2, 6, 7])

    def step(state):
        labels = jnp.abs(x[:, None] - state["centres"]).argmin(1)
        centres = jnp.bincount(labels, x, length=2) / jnp.bincount(labels, length=2)
        loss = jnp.square(x - state["centres"][labels]).sum()
        return state | {"centres": centres, "labels": labels}, -loss

    start = {"centres": x[:2], "labels": np.zeros(5, int), "logs": np.array([0, -np.inf])}
    state, info = cp.fixed_point(step, start, accelerate=True)
    assert info.converged
    assert (list(state["labels"]), list(state["centres"])) == ([0, 0, 0, 1, 1], [1, 6.5])
    assert list(state["logs"]) == [0, -np.inf]


def test_float32_far_from_the_origin_is_not_called_converged():
    X, start = (SMALL + 1e6).astype("f4"), SMALL_START._replace(means=SMALL_START.means + 1e6)
    assert not cp.fixed_point(lambda m: cp.ecm_step(X, m, cp.EigenRatio(8)), start)[1].converged


@pytest.mark.parametrize(
    ("model", "conditional"),
    [
        (cp.EigenRatio(1), False),
        pytest.param(cp.EigenRatio(16), False, marks=pytest.mark.slow),
        pytest.param(cp.Parsimonious(4, 5, 9, "E"), True, marks=pytest.mark.slow),
    ],
    ids=["spherical", "free axes", "shared axes that truncation ties"],
)
def test_over_ecm_step_it_has_the_optimum_and_the_derivatives_of_solve(model, conditional):
    rng = np.random.default_rng(0)
    shift, probe = rng.normal(size=IRIS.shape), rng.normal(size=(3, 4, 4))

    def own(X):
        def step(mixture):
            new, objective = cp.ecm_step(X, mixture, model, conditional=conditional)
            # The sign and the order of the axes mean nothing.
            turned = {"shapes": new.shapes[:, ::-1], "rotations": -new.rotations[..., ::-1]}
            return new._replace(**turned), objective

        return cp.fixed_point(step, START, accelerate=True)

    def read(solver, t):
        mixture, info = solver(IRIS + t * shift)
        assert isinstance(info.converged, jax.core.Tracer) or info.converged
        return info.log_likelihood + 100 * (probe * mixture.covariances).sum() + mixture.means.sum()

    slope = jax.value_and_grad(lambda t: read(own, t))
    (value, first), (_, second) = jax.jit(lambda t: jax.jvp(slope, (t,), (1.0,)))(0.0)
    low, middle, high = (
        read(lambda X: cp.solve(X, START, model, tol=1e-12), t) for t in (-1e-4, 0, 1e-4)
    )
    assert value == pytest.approx(float(middle), rel=1e-7)
    assert first == pytest.approx(float(high - low) / 2e-4, rel=1e-4)
    assert second == pytest.approx(float(high + low - 2 * middle) / 1e-8, rel=1e-3)


def test_the_best_start_is_judged_by_the_objective_of_the_step():
    def best(tilt, starts):
        def objective(x):
            return jnp.cos(x) + tilt * x

        def step(x):
            return jnp.where(x > 18, jnp.nan, x + jax.grad(objective)(x) / 4), objective(x)

        return cp.best_fixed_point(step, starts)

    tilts, starts = np.array([0.01, -0.01]), np.linspace(-8, 20, 37)
    states, info = jax.jit(jax.vmap(best, (0, None)))(tilts, starts)
    assert info.converged.all()
    np.testing.assert_allclose(states, np.array([4, -2]) * np.pi + np.arcsin(tilts), rtol=1e-7)
    slope = jax.grad(lambda tilt: best(tilt, starts)[0])(0.01)
    assert slope == pytest.approx((1 - 0.01**2) ** -0.5)


def test_dropped_starts_go_on_if_the_leaders_fail():
    def step(state):
        x, fails = state
        return (jnp.where((fails > 0) & (x < 0.01), jnp.nan, 0.95 * x), fails), fails - x

    (x, fails), info = cp.best_fixed_point(step, (np.ones(40), 1.0 * (np.arange(40) < 39)))
    assert info.converged
    assert (x, fails) == pytest.approx((0, 0), abs=1e-8)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cp.fixed_point(lambda x: x, 1.0), "must return a pair"),
        (lambda: cp.fixed_point(lambda x: ((x, x), x), 1.0), "structure of its argument"),
        (lambda: cp.fixed_point(lambda s: ({"a": s["a"][1:]}, 0.0), {"a": IRIS}), r"state\['a'\]"),
        (lambda: cp.fixed_point(lambda x: (x, x), np.ones(3)), "must be a scalar"),
        (lambda: cp.fixed_point(lambda x: (x, None), 1.0), "must be a scalar"),
        (lambda: cp.fixed_point(START, towards(0.0)), "pytree of arrays"),
        (lambda: cp.fixed_point(START, START), "step must come first"),
        (lambda: cp.fixed_point(towards(0.0), 1.0, tol=np.ones(2)), "tol must be a scalar"),
        (lambda: cp.best_fixed_point(towards(0.0), 1.0), "first axis"),
        (lambda: cp.best_fixed_point(towards(0.0), (np.ones(2), np.ones(3))), "first axis"),
    ],
)
def test_a_slip_gets_its_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()
