import jax
import numpy as np
import pytest
from oracles import IRIS, assert_feasible, blobs, log_density, spheres

import cpmbc_jax as cp

pytestmark = pytest.mark.usefixtures("x64")


def best(key, X, c, weights):
    mixture, info = cp.multistart(key, X, 3, cp.EigenRatio(c), 40, weights)
    return info.log_likelihood, (mixture, info)


@pytest.mark.slow
def test_mapped_over_keys_data_constants_and_weights_with_a_gradient():
    keys = jax.random.split(jax.random.key(0), 3)
    tables = np.stack([IRIS, blobs(150)[0], np.full((150, 4), np.nan)])
    constants, weights = np.array([4.0, 128]), np.stack([np.arange(150) % 3, np.ones(150)])
    inner = jax.vmap(jax.value_and_grad(best, 2, has_aux=True), (None, None, 0, 0))
    (values, (mixtures, infos)), slopes = jax.jit(jax.vmap(inner, (0, 0, None, None)))(
        keys, tables, constants, weights
    )
    assert values[0, 1] == pytest.approx(-180.185477, abs=1e-5)
    assert infos.converged[:2].all()
    assert (infos.status[2] == cp.Status.COLLAPSED).all()
    for i, j in np.ndindex(2, 2):
        mixture, model = (
            jax.tree.map(lambda a, i=i, j=j: a[i, j], mixtures),
            cp.EigenRatio(constants[j]),
        )
        assert_feasible(mixture, model)
        assert values[i, j] == pytest.approx(weights[j] @ log_density(mixture, tables[i]))
        ends = [
            cp.solve(tables[i], mixture, cp.EigenRatio(model.c + t), weights[j])[1].log_likelihood
            for t in (1e-4, -1e-4)
        ]
        assert slopes[i, j] == pytest.approx(float(ends[0] - ends[1]) / 2e-4, rel=1e-5, abs=1e-7)


@pytest.mark.slow
def test_many_rows_and_trimming_in_float32():
    X, truth = blobs(3600)
    rows = np.vstack([X, np.random.default_rng(0).normal(size=(30, 4)) * 500]).astype(np.float32)
    mixture, info = cp.multistart(jax.random.key(1), rows, 3, cp.EigenRatio(16), 4, trim=30 / 3630)
    assert info.converged
    assert mixture.means.dtype == np.float32
    found = mixture.means[np.argsort(-mixture.weights)]
    np.testing.assert_allclose(found, [X[truth == j].mean(0) for j in range(3)], atol=1e-3)


@pytest.mark.parametrize(("k", "n_starts", "message"), [(0, 8, "k must"), (2, 0, "n_starts must")])
def test_bad_sizes(k, n_starts, message):
    with pytest.raises(ValueError, match=message):
        cp.multistart(jax.random.key(0), IRIS, k, cp.EigenRatio(2), n_starts)


@pytest.mark.slow
def test_the_best_optima_are_distinct_and_a_given_start_is_never_lost():
    model, key = cp.EigenRatio(128), jax.random.key(0)
    known = cp.fit(IRIS, 5, model, resolution=None)

    def search(active):
        return cp.multistart(key, IRIS, 5, model, 4, init=known.mixture, n_best=3, active=active)

    mixtures, info = search(5)
    assert info.converged.all()
    assert info.log_likelihood[0] > known.log_likelihood - 1e-6
    assert (np.diff(info.log_likelihood) < -1e-3).all()
    for i in range(3):
        mixture = jax.tree.map(lambda a, i=i: a[i], mixtures)
        assert info.log_likelihood[i] == pytest.approx(log_density(mixture, IRIS).sum())
    info = search(1)[1]
    assert list(info.status) == [cp.Status.CONVERGED, cp.Status.COLLAPSED, cp.Status.COLLAPSED]
    assert list(info.log_likelihood[1:]) == [-np.inf] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"init": IRIS[:3]}, "init must be a Mixture"),
        ({"init": spheres(IRIS[:2])}, "k = 3 components"),
        ({"n_best": 0}, "n_best must"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        cp.multistart(jax.random.key(0), IRIS, 3, cp.EigenRatio(2), 8, **options)
