"""Mixtures without rotations, against the same ones with identity matrices."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import IRIS, SPECIES, group_statistics, log_joint, with_gaps

import cpmbc_jax as cp

pytestmark = pytest.mark.usefixtures("x64")

RATIO = cp.EigenRatio(8.0, "I")
MATRICES = group_statistics(IRIS, SPECIES)
VARIANCES = np.diagonal(MATRICES.scatters, 0, 1, 2)
VOLUMES = np.exp(np.log(VARIANCES).mean(1))
DIAGONAL = cp.Mixture(np.full(3, 0.3), MATRICES.means, VOLUMES, VARIANCES / VOLUMES[:, None])
FULL = DIAGONAL._replace(rotations=np.tile(np.eye(4), (3, 1, 1)))
EVERY_OPTION = {"missing": "marginalize", "trim": 0.05, "noise": 80.0, "df": 5.0}


@pytest.mark.parametrize("shift", [0, 1e7])
def test_densities_are_scipys_even_where_products_cancel(shift):
    means, X = DIAGONAL.means + shift * np.eye(3)[:, 2:], IRIS + shift * (SPECIES == 2)[:, None]
    found = cp.log_joint(DIAGONAL._replace(means=means), X)
    np.testing.assert_allclose(found, log_joint(FULL._replace(means=means), X), rtol=1e-9)


@pytest.mark.parametrize("options", [{}, pytest.param(EVERY_OPTION, marks=pytest.mark.slow)])
def test_an_e_step_gives_the_diagonals(options):
    X = with_gaps(IRIS, 0.1 * bool(options))
    (ours, value), (full, expected) = (cp.e_step(X, one, **options) for one in (DIAGONAL, FULL))
    np.testing.assert_allclose(value, expected, rtol=1e-12)
    np.testing.assert_allclose(ours.means, full.means)
    np.testing.assert_allclose(ours.scatters, np.diagonal(full.scatters, 0, 1, 2))


def test_an_m_step_gives_back_the_form_that_it_was_given():
    found = cp.m_step(MATRICES._replace(scatters=VARIANCES), RATIO)
    assert found.rotations is None
    expected = cp.optimal_truncation(VARIANCES, 8.0, MATRICES.counts)
    np.testing.assert_allclose(found.covariances, expected[:, None] * np.eye(4))
    shares = np.eye(3)[SPECIES]
    own = cp.Statistics.from_responsibilities(IRIS + 1e6, shares, diagonal=True)
    np.testing.assert_allclose(own.scatters, VARIANCES, rtol=1e-7)


def test_a_model_with_rotations_is_refused():
    with pytest.raises(ValueError, match="rotation"):
        cp.m_step(MATRICES._replace(scatters=VARIANCES), cp.EigenRatio(8.0))
    with pytest.raises(ValueError, match='must be "I" or "V"'):
        cp.EigenRatio(8.0, "E")


@pytest.mark.slow
def test_no_array_of_a_search_grows_with_the_square_of_the_columns():
    def search(X):
        return cp.multistart(jax.random.key(0), X, 2, RATIO, 4, diagonal=True, df=4.0, trim=0.1)

    text = jax.jit(search).lower(jnp.ones((30, 977))).as_text()
    assert "977" in text
    assert "977x977" not in text


@dataclasses.dataclass(frozen=True)
class Floored(cp.EigenRatio):
    floor: float


def test_the_fields_of_a_subclass_still_follow_c():
    model = pickle.loads(pickle.dumps(Floored(8.0, 0.5)))
    assert (model.c, model.floor, model.rotation) == (8, 0.5, "V")
    assert jax.tree.leaves(model) == [8, 0.5]
    assert RATIO.n_parameters(3, 4) == cp.EigenRatio(8.0).n_parameters(3, 4) - 3 * 6
