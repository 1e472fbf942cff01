"""Components of no weight or of almost none, and traced values outside their range."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import IRIS, SPECIES, group_mixture, log_density, log_joint

import cpmbc_jax as cp

pytestmark = pytest.mark.usefixtures("x64")

START, RATIO = group_mixture(IRIS, SPECIES), cp.EigenRatio(16)


@pytest.mark.parametrize(
    ("dtype", "model", "df"),
    [
        ("float32", RATIO, None),
        ("float64", RATIO, None),
        pytest.param("float32", cp.Parsimonious(4, 8, 1.2, "V"), 1e6, marks=pytest.mark.slow),
    ],
)
def test_a_dying_component_leaves_the_gradient_finite(dtype, model, df):
    X, start = jax.tree.map(lambda a: a.astype(dtype), (IRIS, START))

    @jax.jit
    @jax.value_and_grad
    def loss(given):
        X, mixture = given
        return cp.log_density(cp.ecm_step(X, mixture, model, df=df)[0], X).mean()

    counts = []
    for shift in np.geomspace(1, 30, 200):
        mixture = start._replace(means=(start.means + np.eye(3, 4, -2) * shift).astype(dtype))
        counts.append(cp.e_step(X, mixture, df=df)[0].counts[2])
        assert all(np.isfinite(a).all() for a in jax.tree.leaves(loss((X, mixture)))), counts[-1]
    assert counts[0] > 1
    assert counts[-1] == 0


def test_responsibilities_of_any_size_have_their_derivative():
    def pooled_mean(shares):
        first, second = (
            cp.Statistics.from_responsibilities(IRIS, own[:, None]) for own in shares.T
        )
        return first.merge(second).means.sum() + second.merge(second).counts.sum()

    slope = jax.jit(jax.grad(pooled_mean))
    for small in (1e-20, 1e-200, 1e-300):
        found = slope(np.column_stack([np.ones(150), np.full(150, small)]))
        np.testing.assert_allclose(found[:, 1], (IRIS - IRIS.mean(0)).sum(1) / 150 + 2)


def test_the_derivative_by_a_mixing_weight_of_zero_is_lindsays_gradient():
    weights = np.array([0.5, 0.5, 0])
    others = jax.tree.map(lambda a: a[:2], START._replace(weights=weights))
    densities = log_joint(START._replace(weights=np.ones(3)), IRIS[:100])
    expected = np.exp(densities - log_density(others, IRIS[:100])[:, None]).sum(0)
    for value in (
        lambda mixture: cp.log_density(mixture, IRIS[:100]).sum(),
        lambda mixture: cp.e_step(IRIS[:100], mixture)[1],
    ):
        found = jax.jit(jax.grad(lambda w, value=value: value(START._replace(weights=w))))(weights)
        np.testing.assert_allclose(found, expected, rtol=1e-9)


def test_whole_weights_trim_whole_rows():
    counts, scores = np.arange(150) % 3, log_density(START, IRIS)
    rows = np.sort(np.repeat(scores, counts))
    padded = np.r_[IRIS, IRIS[:10]], START, np.r_[np.ones(150), np.zeros(10)]
    assert cp.e_step(*padded, trim=0.05)[1] == pytest.approx(np.sort(scores)[8:].sum())
    assert cp.e_step(IRIS, START, counts, trim=0.05)[1] == pytest.approx(rows[8:].sum())
    exact = (rows[8:].sum() + rows[7] / 2) / 4
    assert cp.e_step(IRIS, START, counts / 4, trim=0.05)[1] == pytest.approx(exact)
    plain, ones = (cp.solve(IRIS, START, RATIO, w, trim=0.05)[1] for w in (None, np.ones(150)))
    assert plain.log_likelihood == ones.log_likelihood


def test_a_traced_bound_below_one_fails():
    bounds, statistics = jnp.array([jnp.nan, -2, 0.5, 1]), cp.e_step(IRIS, START)[0]
    info = jax.vmap(lambda c: cp.solve(IRIS, START, cp.EigenRatio(c))[1])(bounds)
    assert list(info.status) == [cp.Status.COLLAPSED] * 3 + [cp.Status.CONVERGED]
    for function in (
        lambda c: cp.m_step(statistics, cp.EigenRatio(c)).covariances,
        lambda c: cp.optimal_truncation(np.array([[1.0, 2, 9]]), c),
    ):
        found = jax.vmap(function)(bounds)
        assert np.isnan(found[:3]).all()
        assert np.isfinite(found[3]).all()


def test_labels_and_shares_to_trim_outside_their_range_fail():
    with pytest.raises(ValueError, match=r"value 3.*numbered from 0"):
        cp.solve(IRIS, START, RATIO, labels=SPECIES + 1)
    given = {"labels": np.stack([SPECIES + 1, *[SPECIES] * 3]), "trim": np.array([0, -0.1, 1, 0])}
    info = jax.vmap(lambda given: cp.solve(IRIS, START, RATIO, **given)[1])(given)
    assert list(info.status) == [cp.Status.COLLAPSED] * 3 + [cp.Status.CONVERGED]
    values = jax.vmap(lambda given: cp.e_step(IRIS, START, **given)[1])(given)
    assert list(np.isnan(values)) == [True, True, True, False]


def test_one_row_gets_its_own_advice():
    with pytest.raises(ValueError, match=r"X\[None\] for one row"):
        jax.vmap(lambda x: cp.log_density(START, x))(IRIS)


def test_a_conditional_m_step_is_that_of_ecm_step():
    model, statistics = cp.Parsimonious(4, 8, 1, "I"), cp.e_step(IRIS, START)[0]
    found = cp.m_step(statistics, model, START, conditional=True)
    expected = cp.ecm_step(IRIS, START, model, conditional=True)[0]
    np.testing.assert_allclose(found.covariances, expected.covariances, rtol=1e-9)
    with pytest.raises(ValueError, match="previous"):
        cp.m_step(statistics, model, conditional=True)
