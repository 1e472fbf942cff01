import json

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import IRIS, REFERENCE, SPECIES, assert_feasible, deviance, group_statistics, log_joint
from scipy import optimize

import cpmbc_jax as cp
from cpmbc_jax._models.parsimonious import _better_shapes

pytestmark = pytest.mark.usefixtures("x64")

PROBLEMS = json.loads((REFERENCE / "eigenvalue_problems.json").read_text())
FROM_LABELS = pd.read_csv(REFERENCE / "mclust_from_labels.csv").query("data == 'iris'")
STATISTICS = group_statistics(IRIS, SPECIES)


@pytest.mark.parametrize("problem", PROBLEMS, ids=lambda p: p["data"] + p["rotation"])
def test_constrain_reaches_the_convex_minimum(problem):
    counts = np.array(problem["counts"])
    scatters = np.array([np.diag(row) for row in problem["variances"]])
    for solution in problem["solutions"]:
        constants = (solution[name] or np.inf for name in ("c_det", "c_shw", "c_shb"))
        found = cp.constrain(scatters, counts, cp.Parsimonious(*constants, problem["rotation"]))
        assert deviance(found, counts, scatters) / 2 == pytest.approx(solution["minimum"], abs=1e-4)


@pytest.mark.parametrize("row", list(FROM_LABELS.itertuples()), ids=list(FROM_LABELS.model))
def test_one_step_from_the_known_groups(row):
    model = cp.Parsimonious.named(row.model)
    mixture = cp.m_step(STATISTICS, model)
    assert_feasible(mixture, model)
    complete = log_joint(mixture, IRIS)[np.arange(150), SPECIES].sum()
    assert complete > row.complete_loglik_after_m_step - 1e-3


def test_parameter_counts_equal_mclust():
    columns = {"iris": 4, "faithful": 2, "crabs": 5, "olive": 8}
    for row in pd.read_csv(REFERENCE / "mclust_grid.csv").itertuples():
        assert cp.Parsimonious.named(row.model).n_parameters(row.k, columns[row.data]) == row.df
    assert cp.EigenRatio(2).n_parameters(3, 2) == 6 + 2 + 3 + 5 / 2 + 1
    assert cp.Parsimonious(4, 1, 8, "V").n_parameters(3, 2) == 6 + 2 + 2 / 2 + 1


CONSTANTS = st.sampled_from([1, 1 + 1e-9, 1 + 1e-5, 1.5, 20, 1e6])


@given(st.integers(0, 999), CONSTANTS, CONSTANTS, CONSTANTS, st.sampled_from("IEV"))
def test_feasible_for_singular_and_empty_groups(seed, c_det, c_shw, c_shb, rotation):
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(3, 4, 1 + seed % 5)) * np.exp(2 * rng.normal(size=(3, 4, 1)))
    counts = np.array([50.0, seed % 3, 10.0 ** (seed % 7 - 4)])
    model = cp.Parsimonious(c_det, c_shw, c_shb, rotation)
    statistics = cp.Statistics(counts, STATISTICS.means, roots @ roots.swapaxes(1, 2))
    assert_feasible(cp.m_step(statistics, model), model)


@pytest.mark.parametrize("constants", [(1, 3, 1 + 1e-9), (1 + 1e-9, 1.5, 1.01), (50, 40, 1 + 1e-5)])
def test_constants_next_to_one_agree_with_a_general_solver(constants):
    counts, variances = STATISTICS.counts, np.einsum("kpp->kp", STATISTICS.scatters)

    def margins(x):
        x = x.reshape(3, 4)
        shapes, dets = x - x.mean(1, keepdims=True), x.sum(1)
        gaps = (dets - dets[:, None], x[:, None] - x[:, :, None], shapes - shapes[:, None])
        return np.concatenate([np.log(c) - gap.ravel() for c, gap in zip(constants, gaps)])

    def objective(x):
        return np.mean(x + variances.ravel() * np.exp(-x))

    bounds = {"type": "ineq", "fun": margins}
    general = optimize.minimize(objective, np.zeros(12), constraints=bounds, tol=1e-13)
    found = cp.constrain(STATISTICS.scatters, counts, cp.Parsimonious(*constants, "I"))
    assert objective(np.log(np.einsum("kpp->kp", found)).ravel()) == pytest.approx(
        general.fun, abs=1e-7
    )


@pytest.mark.slow
def test_a_component_of_almost_no_weight_does_not_spoil_the_solver():
    rng, model = np.random.default_rng(0), cp.Parsimonious(50, 1e4, 1.7, "I")
    variances = np.exp(2 * rng.normal(size=(2048, 3, 2)))
    counts = np.exp(rng.normal(size=(2048, 3))) * [1, 1, 1e-14]
    found = np.asarray(jax.vmap(model.eigenvalues)(variances, counts))
    without = np.asarray(jax.vmap(model.eigenvalues)(variances[:, :2], counts[:, :2]))
    np.testing.assert_allclose(found[:, :2], without, 1e-4, equal_nan=False)


@pytest.mark.slow
def test_an_empty_component_among_very_unlike_ones_does_not_stop_the_solver():
    rng, model = np.random.default_rng(0), cp.Parsimonious(3000, 20, 20, "I")
    variances = np.exp(6 * (rng.normal(size=(256, 9, 8)) + rng.normal(size=(256, 9, 1))))
    counts = np.exp(4 * rng.normal(size=(256, 9))) * (np.arange(9) > 0)

    def minimum(variances, counts):
        found = np.asarray(jax.jit(jax.vmap(model.eigenvalues))(variances, counts))
        return (counts * (np.log(found) + variances / found).sum(2)).sum(1) / counts.sum(1)

    without = minimum(variances[:, 1:], counts[:, 1:])
    np.testing.assert_allclose(minimum(variances, counts), without, 1e-6, equal_nan=False)


def test_shapes_with_nan_lose_to_finite_ones():
    finite, counts, widths = np.array([[2, 0.5], [0.5, 2]]), np.ones(2), np.full(3, np.inf)
    spoiled = finite * [[1, 1], [1, np.nan]]
    for new, previous in ((spoiled, finite), (finite, spoiled)):
        np.testing.assert_allclose(_better_shapes(new, finite, counts, previous, widths), finite)


def test_models_are_pytrees_of_their_constants():
    assert jax.tree.leaves(cp.Parsimonious(1, 2, np.inf, "E")) == [1, 2, np.inf]
    assert jax.tree.leaves(cp.GroupedCPC(2, 3, 4)) == [3, 4]
    assert jax.tree.map(lambda c: 2 * c, cp.GroupedProportional(2)) == cp.GroupedProportional(
        2, 200, 200
    )
    assert [cp.Parsimonious.named(name, 9).name for name in cp.CLASSICAL_NAMES] == list(
        cp.CLASSICAL_NAMES
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cp.EigenRatio(0.5), "c bounds a ratio.*at least 1"),
        (lambda: cp.Parsimonious(1, np.nan, 1), "c_shw"),
        (lambda: cp.Parsimonious(1, "2", 1), "c_shw must be a number"),
        (lambda: cp.Parsimonious(1, 1, 1, "X"), "rotation"),
        (lambda: cp.Parsimonious.named("XYZ"), "unknown model 'XYZ'"),
        (lambda: cp.GroupedCPC(0), "n_classes"),
        (lambda: cp.m_step(STATISTICS, cp.GroupedCPC(4)), "more than the 3 components"),
        (lambda: cp.constrain(np.eye(3)[None], np.ones(2), cp.EigenRatio(2)), "shapes"),
    ],
)
def test_bad_models(make, message):
    with pytest.raises(ValueError, match=message):
        make()
