import dataclasses
import itertools

import jax
import numpy as np
import pytest
from oracles import IRIS, SPECIES, blobs, group_mixture, log_density

import cpmbc_jax as cp

pytestmark = pytest.mark.usefixtures("x64")

RNG = np.random.default_rng(0)
PROBE, WEIGHTS = RNG.normal(size=(3, 4, 4)), np.ones(150)
D_X, D_WEIGHTS = RNG.normal(size=(150, 4)) / 10, RNG.normal(size=150)
BINDING = [
    cp.EigenRatio(8),
    cp.Parsimonious(2, 4, 1.2, "I"),
    cp.Parsimonious(2, 8, 1.2, "E"),
    cp.Parsimonious(2, 8, 1.2, "V"),
    cp.GroupedCPC(2, 1.3, 8),
    cp.GroupedProportional(2, 1.3, 8),
]


def probed(X, weights, model, start):
    mixture, info = cp.solve(X, start, model, weights, tol=1e-13)
    value = 10 * (mixture.covariances * PROBE).sum() + (mixture.means * PROBE[:, 0]).sum()
    value += mixture.weights @ PROBE[:, 1, 1] + cp.log_density(mixture, X + 0.1).mean()
    return value + info.log_likelihood / 100, (mixture, info)


differentiate = jax.jit(jax.value_and_grad(probed, (0, 1, 2), has_aux=True))


def check(X, model, start, h=3e-5):
    """Compare the gradient with central differences, and return the fitted mixture."""
    (_, (mixture, info)), (by_x, by_weights, by_model) = differentiate(X, WEIGHTS, model, start)
    assert info.converged
    assert np.isfinite(jax.tree.leaves(by_model)).all()

    def agrees(slope, path):
        ends = [differentiate(*path(t), start)[0][0] for t in (h, -h)]
        assert slope == pytest.approx(float(ends[0] - ends[1]) / (2 * h), rel=1e-4, abs=1e-7)

    agrees((by_x * D_X).sum(), lambda t: (X + t * D_X, WEIGHTS, model))
    agrees(by_weights @ D_WEIGHTS, lambda t: (X, WEIGHTS + t * D_WEIGHTS, model))
    for name, c in model.constants.items():
        if c > 1:
            agrees(
                getattr(by_model, name),
                lambda t, name=name, c=c: (X, WEIGHTS, dataclasses.replace(model, **{name: c + t})),
            )
    return mixture


def spherical():
    """Three distant clusters whose sample covariances are exact multiples of the identity."""
    corners = np.array(list(itertools.product([-1.0, 1], repeat=4)))
    cluster = np.vstack([corners, corners / 2, corners / 4, np.zeros((2, 4))])
    return np.vstack([size * cluster + 50 * j for j, size in enumerate([1, 1.25, 1.5])])


@pytest.mark.slow
@pytest.mark.parametrize("model", BINDING, ids=str)
def test_with_every_constraint_binding(model):
    mixture = check(IRIS, model, group_mixture(IRIS, SPECIES))
    ratios = model.ratios(np.asarray(mixture.volumes[:, None] * mixture.shapes))
    assert ratios == pytest.approx(model.constants, rel=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("model", BINDING, ids=str)
def test_with_infinite_constants(model):
    check(IRIS, jax.tree.map(lambda _: np.inf, model), group_mixture(IRIS, SPECIES))


@pytest.mark.parametrize("rotation", "IEV")
@pytest.mark.parametrize("constants", [(2, 8, 1), (1, 8, 1.2), (2, 1, 1)])
def test_with_equalities(rotation, constants):
    check(IRIS, cp.Parsimonious(*constants, rotation), group_mixture(IRIS, SPECIES))


@pytest.mark.parametrize("model", BINDING, ids=str)
def test_finite_on_exactly_spherical_data(model):
    X = spherical()
    _, gradients = differentiate(X, WEIGHTS, model, group_mixture(X, SPECIES))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradients))


@pytest.mark.parametrize(
    "model",
    [
        cp.EigenRatio(50),
        cp.EigenRatio(1.5),
        cp.Parsimonious(2, 9, 9),
        cp.Parsimonious(2, 9, 1, "E"),
    ],
    ids=str,
)
def test_right_where_eigenvalues_tie(model):
    check(spherical(), model, group_mixture(spherical(), SPECIES))


@pytest.mark.slow
def test_forward_mode_under_vmap_equals_reverse_mode():
    start = group_mixture(IRIS, SPECIES)

    def slope(c):
        return jax.jvp(
            lambda X, c: probed(X, WEIGHTS, cp.EigenRatio(c), start)[0], (IRIS, c), (D_X, 1.0)
        )[1]

    constants = np.array([4.0, 30.0])
    for c, found in zip(constants, jax.jit(jax.vmap(slope))(constants)):
        by_x, _, by_model = differentiate(IRIS, WEIGHTS, cp.EigenRatio(c), start)[1]
        assert found == pytest.approx(float((by_x * D_X).sum() + by_model.c), rel=1e-6)


def test_constrain():
    def value(scatters, counts, c):
        return (cp.constrain(scatters, counts, cp.EigenRatio(c)) * PROBE).sum()

    both = jax.jit(jax.value_and_grad(value, (0, 1, 2)))
    point = (
        np.array([np.eye(4), np.diag([3, 3, 9, 20]), np.eye(4) * 4]),
        np.array([1.0, 2, 3]),
        6.0,
    )
    step = (PROBE[::-1] + PROBE[::-1].swapaxes(1, 2), D_WEIGHTS[:3], 1.0)
    ends = [both(*(a + t * d for a, d in zip(point, step)))[0] for t in (1e-5, -1e-5)]
    slope = sum(np.sum(g * d) for g, d in zip(both(*point)[1], step))
    assert slope == pytest.approx(float(ends[0] - ends[1]) / 2e-5, rel=1e-6)


def test_reverse_mode_over_several_tiles_of_rows():
    rows, truth = blobs(4200)
    start = group_mixture(rows, truth)

    def value(weights):
        return cp.solve(rows, start, cp.EigenRatio(100), weights)[1].log_likelihood

    found = jax.grad(value)(np.ones(4200))
    np.testing.assert_allclose(found, log_density(start, rows), atol=1e-3)
