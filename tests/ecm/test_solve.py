import chex
import jax
import numpy as np
import pandas as pd
import pytest
from oracles import (
    IRIS,
    REFERENCE,
    SPECIES,
    assert_feasible,
    group_mixture,
    log_density,
    log_joint,
)
from scipy import special

import cpmbc_jax as cp

pytestmark = pytest.mark.usefixtures("x64")

START = group_mixture(IRIS, SPECIES)
FROM_LABELS = pd.read_csv(REFERENCE / "mclust_from_labels.csv").query("data == 'iris'")
solve = jax.jit(lambda X, start, model, max_iter: cp.solve(X, start, model, max_iter=max_iter))


@pytest.mark.parametrize("row", list(FROM_LABELS.itertuples()), ids=list(FROM_LABELS.model))
def test_em_from_the_known_groups(row):
    mixture, info = solve(IRIS, START, cp.Parsimonious.named(row.model), 2000)
    assert info.converged
    assert float(info.log_likelihood) == pytest.approx(log_density(mixture, IRIS).sum(), abs=1e-8)
    assert info.log_likelihood > row.loglik_after_em - 1e-3


@pytest.mark.parametrize(
    "model",
    [
        *(cp.Parsimonious(2, 8, c_shb, rotation) for c_shb in (1, 1.3) for rotation in "IEV"),
        cp.EigenRatio(5),
        cp.GroupedProportional(2, 1.5, 8),
    ],
    ids=str,
)
def test_the_objective_never_falls(model):
    start = group_mixture(IRIS, np.random.default_rng(0).integers(3, size=150))
    values = []
    for n_iter in range(25):
        mixture, info = solve(IRIS, start, model, n_iter)
        assert_feasible(mixture, model)
        values.append(info.log_likelihood)
    assert np.diff(values).min() > -1e-8
    assert values[-1] > values[0] + 10
    assert info.status == (cp.Status.CONVERGED if info.converged else cp.Status.MAX_ITER)


def test_a_collapse_is_reported():
    X = np.where(SPECIES[:, None] == 0, IRIS[0], IRIS)
    mixture, info = solve(X, START, cp.EigenRatio(np.inf), 2000)
    assert info.status == cp.Status.COLLAPSED
    assert not info.converged
    assert np.isfinite(mixture.covariances).all()


@pytest.mark.parametrize("likelihood", ["mixture", "classification"])
def test_e_step_with_weights_and_trimming(likelihood):
    weights = np.random.default_rng(0).random(150)
    joint = log_joint(START, IRIS)
    scores, shares = special.logsumexp(joint, 1), special.softmax(joint, 1)
    if likelihood == "classification":
        scores, shares = joint.max(1), np.eye(3)[joint.argmax(1)]
    order, kept = np.argsort(scores), np.empty(150)
    kept[order] = np.clip(np.cumsum(weights[order]) - 0.1 * weights.sum(), 0, weights[order])
    found, objective = cp.e_step(IRIS, START, weights, likelihood=likelihood, trim=0.1)
    assert objective == pytest.approx(kept @ scores)
    for j, masses in enumerate(kept * shares.T):
        np.testing.assert_allclose(found.counts[j], masses.sum())
        np.testing.assert_allclose(found.means[j], np.average(IRIS, 0, masses))
        np.testing.assert_allclose(found.scatters[j], np.cov(IRIS.T, aweights=masses, bias=True))


def test_many_tiles_of_rows():
    X = np.random.default_rng(0).normal(size=(20_001, 4)) + IRIS.mean(0)
    expected = log_density(START, X)
    np.testing.assert_allclose(cp.log_density(START, X), expected, rtol=1e-10)
    assert cp.e_step(X, START)[1] == pytest.approx(expected.sum())


def test_constants_are_traced_and_dtype_follows_the_input():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def steps(X, models):
        return jax.vmap(lambda model: cp.ecm_step(X, START, model))(models)

    for constants in ([2.0, 4.0], [1.0, np.inf]):
        mixtures, _ = steps(IRIS.astype(np.float32), cp.EigenRatio(np.array(constants)))
    assert {part.dtype for part in mixtures} == {np.dtype("float32")}
    np.testing.assert_allclose(mixtures.shapes[0], 1, atol=1e-5)
    assert mixtures.shapes[1].max() > 5


def test_random_starts():
    draw = jax.jit(lambda key: cp.random_starts(key, IRIS, 3, 10))
    starts = draw(jax.random.key(0))
    assert starts.covariances.shape == (10, 3, 4, 4)
    assert np.linalg.eigvalsh(starts.covariances).min() > 0
    np.testing.assert_array_equal(starts.means, draw(jax.random.key(0)).means)
    assert len(np.unique(starts.means, axis=0)) == 10
    with pytest.raises(ValueError, match="vmap"):
        cp.solve(IRIS, starts, cp.EigenRatio(2))
