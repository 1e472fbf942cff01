"""The hook `eigenvalues` can be called on the built-in families, and overridden."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import IRIS, SPECIES, group_mixture, quietly

import cpmbc_jax as cp

pytestmark = pytest.mark.usefixtures("x64")

VARIANCES, COUNTS = np.random.default_rng(0).lognormal(size=(3, 4)), np.array([1.0, 2, 3])


@pytest.mark.parametrize(
    "model",
    [
        cp.EigenRatio(4),
        cp.Parsimonious(2, 4, 1, "I"),
        cp.Parsimonious(2, 4, 1.2, "V"),
        pytest.param(cp.GroupedCPC(3, 1.2, 3), marks=pytest.mark.slow),
        pytest.param(cp.GroupedProportional(2, 1.2, 3), marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_eigenvalues_are_those_of_the_m_step(model):
    best = cp.constrain(VARIANCES[:, None] * np.eye(4), COUNTS, model)
    found = model.eigenvalues(VARIANCES, COUNTS)
    np.testing.assert_allclose(found[:, None] * np.eye(4), best, atol=1e-7)
    assert np.abs(found - VARIANCES).max() > 0.1


def floored(family):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Floored(family):
        floor: float

        def eigenvalues(self, variances, counts):
            return jnp.maximum(super().eigenvalues(variances, counts), self.floor)

    return Floored


@pytest.mark.parametrize(
    ("family", "constants"),
    [
        (cp.EigenRatio, (128,)),
        pytest.param(cp.Parsimonious, (4, 64, 1, "E"), marks=pytest.mark.slow),
        pytest.param(cp.GroupedProportional, (2,), marks=pytest.mark.slow),
    ],
)
def test_an_override_is_used_everywhere(family, constants):
    subclass, start = floored(family), group_mixture(IRIS, SPECIES)
    models = [subclass(*constants, floor=floor) for floor in (0.08, 0.0)]
    bound, free = quietly(cp.sweep, IRIS, 3, models, init=SPECIES)
    plain = quietly(cp.fit, IRIS, 3, family(*constants), init=SPECIES)
    assert free.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-4)
    for found in (
        bound.covariances,
        quietly(cp.fit, IRIS, 3, models[0], n_starts=8).covariances,
        cp.solve(IRIS, start, models[0])[0].covariances,
        cp.constrain(start.covariances, start.weights, models[0]),
    ):
        assert np.linalg.eigvalsh(found).min() == pytest.approx(0.08)


def test_an_override_of_the_wrong_shape():
    @dataclasses.dataclass(frozen=True)
    class Flat(cp.EigenRatio):
        def eigenvalues(self, variances, counts):
            return variances.ravel()

    with pytest.raises(ValueError, match=r"Flat\.eigenvalues must return the shape"):
        cp.constrain(np.eye(2)[None], np.ones(1), Flat(2))
