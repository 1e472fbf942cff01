import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import IRIS, assert_feasible, blobs, log_density, quietly

import cpmbc_jax as cp
from cpmbc_jax._models.parsimonious import with_traced_rotation

pytestmark = pytest.mark.usefixtures("x64")

KEY = jax.random.key(0)
CELLS = list(itertools.product((1, 8), (1, 4, 64), (1, 4), "IEV"))
MODELS = [cp.Parsimonious(*cell) for cell in CELLS]


@pytest.mark.slow
def test_mapped_over_tables_and_k_no_cell_is_below_a_nested_one_or_far_below_sweep():
    def grid(X, active):
        return cp.solve_grid(KEY, X, 4, MODELS, 16, active=active)

    tables, ks = np.stack([IRIS, blobs(150, gap=2)[0]]), np.array([2, 4, 5])
    mixtures, info = jax.vmap(jax.vmap(grid, (None, 0)), (0, None))(tables, ks)
    assert (info.status[:, 2] == cp.Status.COLLAPSED).all()
    assert info.converged[0, :2].all()
    numbers = np.array([[*cell[:3], "IEV".index(cell[3])] for cell in CELLS])
    nested = (numbers <= numbers[:, None]).all(2)
    for values in np.asarray(info.log_likelihood[:, :2]).reshape(4, -1):
        assert (values[:, None] >= values)[nested].all()
    for i, model in enumerate(MODELS):
        mixture = jax.tree.map(lambda a, i=i: a[0, 1, i], mixtures)
        assert_feasible(mixture, model)
        assert info.log_likelihood[0, 1, i] == pytest.approx(log_density(mixture, IRIS).sum())
    swept = [fit.log_likelihood for fit in quietly(cp.sweep, IRIS, 4, MODELS, resolution=None)]
    assert np.mean(info.log_likelihood[0, 1] > np.array(swept) - 0.1) >= 0.95


@pytest.mark.slow
def test_families_may_be_mixed_and_an_invalid_bound_fails_alone():
    def grid(c):
        models = [cp.EigenRatio(c), cp.GroupedCPC(2, 4, 8), cp.EigenRatio(1), cp.EigenRatio(c - 4)]
        return cp.solve_grid(KEY, IRIS, 3, models, 16)[1]

    info = jax.jit(grid)(4.0)
    assert list(info.status) == [cp.Status.CONVERGED] * 3 + [cp.Status.COLLAPSED]
    models = cp.EigenRatio(4), cp.GroupedCPC(2, 4, 8), cp.EigenRatio(1)
    expected = [quietly(cp.fit, IRIS, 3, one, resolution=None).log_likelihood for one in models]
    np.testing.assert_allclose(info.log_likelihood[:3], expected, atol=1e-4)


@pytest.mark.parametrize("k", [1, 3])
def test_traced_bounds_imply_what_known_ones_do(k):
    for model in [*MODELS[::5], cp.EigenRatio(np.inf), cp.GroupedProportional(1, 4, 8)]:
        traced = jax.jit(lambda model, k: jnp.array(model.implied_bounds(k, 4)))
        np.testing.assert_allclose(
            traced(with_traced_rotation(model), k), model.implied_bounds(k, 4)
        )


@pytest.mark.parametrize(
    ("models", "message"),
    [
        ([], "at least one"),
        (cp.EigenRatio(2), "use multistart"),
        (["VEV"], "Parsimonious.named"),
        ([cp.EigenRatio(np.array([2.0, 3]))], "must be scalars"),
        ([cp.GroupedCPC(4)], "4 classes"),
    ],
)
def test_bad_models(models, message):
    with pytest.raises(ValueError, match=message):
        cp.solve_grid(KEY, IRIS, 3, models, 8)
