"""Under `vmap` the pure level runs other code, which must give each lane's own result."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import IRIS, SPECIES, assert_feasible, group_mixture, group_statistics

import cpmbc_jax as cp
from cpmbc_jax._numerics.platforms import accelerator_budget, is_plan_forced

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
START, RATIO = group_mixture(IRIS, SPECIES), cp.EigenRatio(8)
PARTITIONS = [
    np.where(RNG.random(150) < 0.6, RNG.integers(3, size=150), SPECIES) for _ in range(21)
]
STARTS = jax.tree.map(lambda *a: np.stack(a), *(group_mixture(IRIS, p) for p in PARTITIONS))
PROBE = RNG.normal(size=(3, 4, 4))


def at(tree, *index):
    return jax.tree.map(lambda a: a[index], tree)


def assert_same(found, expected, tolerance=1e-9):
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "constant"),
    [(RATIO, "c"), (cp.Parsimonious(2, 8, 1.2, "E"), "c_shb"), (cp.GroupedCPC(2), "c_vol")],
    ids=str,
)
def test_solve_over_starts_and_constants(model, constant):
    def one(start, c):
        return cp.solve(IRIS, start, dataclasses.replace(model, **{constant: c}))

    constants = np.array([1, 1.5, np.inf])
    mixtures, infos = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(STARTS, constants)
    assert np.ptp(infos.n_iter) > 24  # so that tiles were packed again
    for i, j in [(0, 0), (3, 1), (11, 2), (20, 1), (20, 2)]:
        mixture, info = one(at(STARTS, i), float(constants[j]))
        found = at(mixtures, i, j)
        assert_same((found[:3], found.covariances), (mixture[:3], mixture.covariances), 1e-7)
        assert infos.log_likelihood[i, j] == pytest.approx(float(info.log_likelihood), abs=1e-8)
        assert infos.status[i, j] == info.status
        assert abs(infos.n_iter[i, j] - info.n_iter) <= 1


@pytest.mark.slow
def test_every_argument_at_once_and_a_failure_among_them():
    tables = np.stack([IRIS, IRIS[::-1] + 1e6, IRIS, IRIS**1.1, IRIS])
    tables[2, 5, 1] = np.nan
    weights = RNG.random((3, 150))
    weights[1, 0] = np.nan
    trims, limits = np.array([0, 0.1, 0.2]), np.array([2, 30, 15])

    def one(X, start, weights, trim, max_iter):
        start = start._replace(means=start.means + X[0] - IRIS[0])
        return cp.solve(X, start, RATIO, weights, trim=trim, max_iter=max_iter, tol=0)

    over_tables = jax.vmap(one, (0, None, None, None, None))
    over_weights = jax.vmap(over_tables, (None, None, 0, 0, 0))
    starts = at(STARTS, slice(3))
    found = jax.vmap(over_weights, (None, 0, None, None, None))(
        tables, starts, weights, trims, limits
    )
    failed = np.asarray(found[1].status == cp.Status.COLLAPSED)
    np.testing.assert_array_equal(failed[0], (np.arange(3) == 1)[:, None] | (np.arange(5) == 2))
    for i, j, m in np.argwhere(~failed):
        mixture, info = one(tables[m], at(starts, i), weights[j], trims[j], limits[j])
        lane = at(found, i, j, m)
        assert_same((lane[0].covariances, lane[1]), (mixture.covariances, info), 1e-7)


@pytest.mark.parametrize(
    ("dtype", "spread", "tolerance"),
    [("float64", 1, 1e-10), ("float64", 1e-5, 1e-10), ("float32", 0.02, 1e-4)],
)
def test_e_step_keeps_its_digits_for_tight_distant_clusters(dtype, spread, tolerance):
    X = START.means[SPECIES] + spread * (IRIS - START.means[SPECIES])
    starts = jax.tree.map(lambda a: np.stack([a] * 40), group_mixture(X, SPECIES))
    labels = np.where(RNG.random((40, 150)) < 0.5, SPECIES, -1)

    def one(start, labels):
        (counts, means, scatters), value = cp.e_step(X.astype(dtype), start, labels=labels)
        return counts, means, scatters / spread**2, value

    assert_same(at(jax.vmap(one)(starts, labels), 39), one(at(starts, 39), labels[39]), tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("model", [RATIO, cp.Parsimonious(2, 8, 1, "E")], ids=str)
def test_constrain(model):
    scatters = np.stack([group_statistics(IRIS, p).scatters for p in PARTITIONS * 2])
    one = functools.partial(cp.constrain, counts=np.array([1.0, 2, 0]), model=model)
    found = jax.vmap(one)(scatters)
    for i in (0, 7, 41):
        assert_same(found[i], one(scatters[i]), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        cp.Parsimonious(2, 8, 1, "V"),
        cp.Parsimonious(2, 8, 1.2, "E"),
        cp.GroupedProportional(2, 1.3, 8),
    ],
    ids=str,
)
def test_a_conditional_step_is_that_of_solve_and_has_its_own_derivative(model):
    start = cp.solve(IRIS, at(STARTS, 0), model, max_iter=0)[0]

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def probed(problem):
        def step(mixture, _):
            return cp.ecm_step(problem[0], mixture, problem[1], conditional=True)

        mixture, values = jax.lax.scan(step, start, length=3)
        return (mixture.covariances * PROBE).sum() + values[-1] / 100, mixture

    (_, mixture), (by_x, by_model) = probed((IRIS, model))
    assert_feasible(mixture, model)
    assert_same(
        mixture.covariances, cp.solve(IRIS, at(STARTS, 0), model, max_iter=3)[0].covariances
    )
    d_x, d_model = RNG.normal(size=(150, 4)) / 10, jax.tree.map(lambda c: c - 1, model)
    ends = [
        probed(jax.tree.map(lambda a, d, t=t: a + t * d, (IRIS, model), (d_x, d_model)))[0][0]
        for t in (1e-5, -1e-5)
    ]
    slope = (by_x * d_x).sum() + np.dot(*map(jax.tree.leaves, (by_model, d_model)))
    assert slope == pytest.approx(float(ends[0] - ends[1]) / 2e-5, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "step",
    [cp.solve, cp.ecm_step, functools.partial(cp.ecm_step, conditional=True)],
    ids=["solve", "whole", "conditional"],
)
def test_derivatives_inside_and_outside(step):
    def value(c, start):
        return (step(IRIS, start, cp.EigenRatio(c))[0].covariances * PROBE).sum()

    starts, over = at(STARTS, slice(3)), functools.partial(jax.vmap, in_axes=(None, 0))
    values = jax.jit(over(value))
    expected = (values(8.001, starts) - values(7.999, starts)) / 0.002
    for derivative in (over(jax.grad(value)), jax.jacrev(values), jax.jacfwd(values)):
        assert_same(jax.jit(derivative)(8.0, starts), expected, 1e-5)


def test_memory_does_not_grow_with_the_batch_times_the_rows():
    def working_bytes(n_tables, n):
        def one(X, start):
            return cp.solve(X, start, RATIO)[1].log_likelihood, cp.e_step(X, start, trim=0.1)[1]

        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct((2000, *a.shape), float), START)
        grid = jax.jit(jax.vmap(jax.vmap(one, (None, 0)), (0, None)))
        compiled = grid.lower(jax.ShapeDtypeStruct((n_tables, n, 4), float), shapes).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    one_number_for_each_lane_and_row = 8 * 4000 * 50_000
    on_a_cpu = jax.default_backend() == "cpu" and not is_plan_forced()
    most = one_number_for_each_lane_and_row / 20 if on_a_cpu else accelerator_budget()
    assert working_bytes(2, 50_000) < most


def test_an_empty_batch():
    values = jax.vmap(lambda start: cp.e_step(IRIS, start)[1])(at(STARTS, slice(0)))
    assert values.shape == (0,)


def test_float32_stays_float32():
    infos = jax.vmap(lambda s: cp.solve(jnp.float32(IRIS), s, cp.EigenRatio(128))[1])(STARTS)
    assert infos.log_likelihood.dtype == np.float32
    assert infos.converged.all()
    assert infos.log_likelihood.max() == pytest.approx(-180.1855, abs=0.01)
