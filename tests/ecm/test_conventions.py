"""The pure level follows JAX's conventions, and names the remedy for a likely slip."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import SMALL, SMALL_START, group_statistics, spheres

import cpmbc_jax as cp

X, START, RATIO, KEY = SMALL, SMALL_START, cp.EigenRatio(2), jax.random.key(0)
STARTS = jax.tree.map(lambda a: np.stack([a, a]), START)
STATISTICS = group_statistics(X, np.arange(60) % 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        RATIO,
        pytest.param(cp.Parsimonious(2, 4, 2, "E"), marks=pytest.mark.slow),
        pytest.param(cp.GroupedProportional(2), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_strict_promotion(model):
    options = {"trim": 0.1, "noise": True, "missing": "marginalize", "fixed": {"weights": "equal"}}

    def everything(X, model):
        mixture, info = cp.multistart(KEY, X, 2, model, 8, **options)
        mixture = cp.ecm_step(X, mixture, model, conditional=True, **options)[0]
        values = model.eigenvalues(cp.optimal_truncation(X[:2] ** 2, 3), mixture.weights)
        starts = cp.random_starts(KEY, X, 2, 4).covariances
        parts = (values, cp.log_density(mixture, X), cp.constrain(starts[0], X[0], model))
        return sum(a.sum() for a in parts) + info.log_likelihood + model.n_parameters(2, 2)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        value, _ = jax.eval_shape(jax.value_and_grad(everything, (0, 1)), X, model)
    assert value.dtype == np.float32


def exported(function, *arguments):
    return jax.export.deserialize(jax.export.export(jax.jit(function))(*arguments).serialize()).call


def test_results_and_models_pass_through_export():
    def function(X, start, model):
        return cp.e_step(X, start), cp.solve(X, start, model)

    found = exported(function, X, START, RATIO)(X, START, RATIO)
    expected = function(X, START, RATIO)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    np.testing.assert_allclose(found[1][0].covariances, expected[1][0].covariances, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"missing": "marginalize", "noise": True}], ids=str)
def test_a_density_is_exported_for_any_number_of_rows(options):
    def function(X):
        return cp.log_density(START, X, **options), cp.e_step(X, START, **options)[1]

    call = exported(function, jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), "float32"))
    assert call(np.float32(X[:7]))[0].shape == (7,)
    for found, expected in zip(call(np.float32(X)), function(X)):
        np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    "family",
    [cp.EigenRatio, lambda c: cp.Parsimonious(c, c, c, "E"), lambda c: cp.GroupedCPC(2, c)],
)
def test_the_parameter_count_of_traced_constants(family):
    constants = [1.0, 16.0, np.inf]
    found = jax.vmap(lambda c: family(c).n_parameters(3, 4))(jnp.array(constants))
    expected = [family(c).n_parameters(3, 4) for c in constants]
    assert {type(count) for count in expected} == {float}
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_random_starts_of_a_frame():
    frame = cp.dataset("iris")[0]
    found, expected = (cp.random_starts(KEY, rows, 3, 4) for rows in (frame, frame.to_numpy()))
    np.testing.assert_array_equal(found.means, expected.means)


@pytest.mark.parametrize("leaf", cp.Mixture._fields)
def test_a_leaf_of_the_wrong_shape(leaf):
    mixture = START._replace(**{leaf: getattr(START, leaf)[..., :1]})
    with pytest.raises(ValueError, match=f"the {leaf} of mixture must have shape"):
        cp.log_density(mixture, X)
    with pytest.raises(ValueError, match=f"the {leaf} of start must have shape"):
        cp.solve(X, mixture, RATIO)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cp.log_density(X, START), "log_density takes the Mixture first"),
        (lambda: cp.e_step(START, X), "the steps take X first"),
        (lambda: cp.solve(X, RATIO, START), "start must be a Mixture.*order"),
        (lambda: cp.solve(X, STARTS[0], RATIO), r"must be a Mixture.*jax\.tree\.map"),
        (lambda: cp.solve(X, STARTS, RATIO), "vmap for a batch of mixtures"),
        (lambda: cp.solve(X, START, 8.0), r"not a number.*EigenRatio\("),
        (lambda: cp.solve(X, START, cp.EigenRatio), r"EigenRatio\(128\)"),
        (lambda: cp.solve(X, START, RATIO, trim=np.full(3, 0.1)), "trim must be a scalar.*vmap"),
        (lambda: cp.solve(X, START, RATIO, tol=np.ones(3)), "tol must be a scalar.*vmap"),
        (lambda: cp.solve(X[None], START, RATIO), "vmap for a batch of tables"),
        (lambda: cp.solve(X[:, 0], START, RATIO), r"X\[:, None\]"),
        (lambda: cp.m_step((STATISTICS, 1.0), RATIO), "first of the two results"),
        (lambda: cp.random_starts(0, X, 2, 4), r"jax\.random\.key"),
        (lambda: cp.multistart(KEY, X, jnp.array(2), RATIO, 8), "k is static"),
        (lambda: cp.optimal_truncation(X, np.ones(2)), "c must be a scalar.*vmap"),
    ],
)
def test_a_slip_gets_its_remedy(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_one_numpy_mixture_serves_in_both_precisions():
    mixture, kept = jax.tree.map(np.array, SMALL_START), []
    for dtype in ("float64", "float32", "float64"):
        with jax.enable_x64(dtype == "float64"):
            kept.append(jax.jit(lambda X: cp.log_density(mixture, X)))
            assert kept[-1](SMALL).dtype == dtype


def test_a_solve_keeps_the_precision_and_the_closure_of_the_place_where_it_is_traced():
    X = np.random.default_rng(0).normal(size=(40, 2)).astype(np.float32)
    start = cp.Mixture.from_covariances(np.ones(1), np.zeros((1, 2)), np.eye(2)[None])

    @jax.jit
    def covariance(X, ridge):
        @dataclasses.dataclass(frozen=True)
        class Ridged(cp.CovarianceModel):
            def eigenvalues(self, variances, counts):
                return variances + ridge

        with jax.enable_x64(True):
            return cp.solve(X.astype("float64"), start, Ridged(), max_iter=2)[0].covariances[0]

    expected = np.cov(X.T, bias=True) + np.eye(2) / 4
    np.testing.assert_allclose(covariance(X, 0.25), expected, rtol=1e-12)


def test_a_jit_around_a_transformation_lowers_that_and_not_the_inner_function():
    rows, mixture = np.ones((5, 3, 2), "float32"), spheres(np.eye(2))
    mapped = jax.jit(jax.vmap(cp.log_density, (None, 0)))
    assert mapped.lower(mixture, rows).out_info.shape == (5, 3)
    assert cp.log_density.lower(mixture, rows[0]).out_info.shape == (3,)
    assert pickle.loads(pickle.dumps(cp.solve)) is cp.solve
