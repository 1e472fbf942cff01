import jax
import numpy as np
import pytest
from oracles import IRIS, SPECIES, group_mixture, group_statistics

from cpmbc_jax._ecm.state import to_components
from cpmbc_jax._runtime.population import join, starting, take
from cpmbc_jax._search.crowding import crowded, signatures

pytestmark = pytest.mark.usefixtures("x64")


def solution(labels):
    one = (group_statistics(IRIS, labels), to_components(group_mixture(IRIS, labels)).spectrum)
    return starting(np.zeros(1, int), *take(jax.device_get(one), None))


def test_solutions_are_alike_by_their_densities_and_not_by_their_order():
    one_row_moved, other = np.where(np.arange(150) == 70, 2, SPECIES), np.arange(150) % 3
    population = join([solution(one) for one in (SPECIES, 2 - SPECIES, one_row_moved, other)])
    vectors = signatures(population, IRIS, 150)
    same, _, near, far = 1 - vectors @ vectors[1]
    assert abs(same) < 1e-9 < near < 0.1
    assert far > 0.5


def test_only_a_better_candidate_of_the_same_cell_crowds_another():
    rng = np.random.default_rng(0)
    kinds, places = rng.integers(96, size=400), np.r_[np.arange(100), np.arange(300)]
    arguments = np.eye(96)[kinds], places, np.full(400, 0.3)
    expected = [kinds[i] in kinds[i - min(places[i], 128) : i] for i in range(400)]
    np.testing.assert_array_equal(crowded(*arguments), expected)
    np.testing.assert_array_equal(jax.jit(crowded)(*arguments), expected)
