import jax
import numpy as np
import pytest
from oracles import IRIS, SPECIES, group_mixture, group_statistics

from cpmbc_jax._ecm.state import to_components
from cpmbc_jax._runtime.population import padded, starting
from cpmbc_jax._search.split_merge import Targets, make_children, n_uniforms

pytestmark = pytest.mark.usefixtures("x64")

RNG, EACH = np.random.default_rng(0), np.arange(300)


def copies(labels):
    one = (group_statistics(IRIS, labels), to_components(group_mixture(IRIS, labels)).spectrum)
    return starting(0 * EACH, *padded(jax.tree.map(lambda a: np.stack([a] * 300), one), 5))


def test_numpy_and_jax_make_the_same_children():
    orders = Targets(EACH % 2, 2 + EACH % 3, EACH % 30 == 1, EACH % 5 == 0)
    parents, uniforms = copies(SPECIES), RNG.random((300, n_uniforms(5, 4)))
    arguments = (parents, copies(np.arange(150) // 60), orders, IRIS, 140, uniforms)
    children = make_children(*arguments)
    for ours, theirs in zip(*map(jax.tree.leaves, (children, jax.jit(make_children)(*arguments)))):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
    np.testing.assert_array_equal(parents.statistics.counts, copies(SPECIES).statistics.counts)

    counts, means, scatters = children.statistics
    whole = orders.shared & (orders.cell == 0)
    np.testing.assert_array_equal((counts > 0).sum(1)[~whole], orders.k[~whole])
    np.testing.assert_array_equal(means[orders.unchanged], parents.statistics.means[:10])
    assert np.linalg.eigvalsh(scatters[counts > 0]).min() > 0
    assert len(np.unique(means, axis=0)) > 150


def test_numpy_and_jax_cull_alike():
    population = copies(SPECIES)._replace(
        cell=EACH % 7,
        objective=RNG.integers(12, size=300) + RNG.random(300) / 100,
        status=RNG.integers(3, size=300),
    )

    def cull(population):
        return population.distinct(0.1).best(5).ranked()[0]

    ours, theirs = cull(population), jax.jit(cull)(population)
    assert ours.size == theirs.sound.sum() == 35
    for a, b in zip(*map(jax.tree.leaves, (ours, theirs))):
        np.testing.assert_array_equal(a, b[:35])
    top = population.sound & (population.cell == 0) & (population.objective >= 11)
    assert ours.hits[0] == top.sum()
