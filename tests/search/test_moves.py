import jax
import numpy as np
import pytest
from oracles import IRIS, SPECIES, group_mixture, group_statistics

from cpmbc_jax._ecm.state import to_components
from cpmbc_jax._runtime.population import padded, starting
from cpmbc_jax._search.moves import Targets, make_children, n_uniforms

pytestmark = pytest.mark.usefixtures("x64")

RNG, EACH = np.random.default_rng(0), np.arange(300)


def copies(labels, X=IRIS, width=5):
    one = (group_statistics(X, labels), to_components(group_mixture(X, labels)).spectrum)
    return starting(0 * EACH, *padded(jax.tree.map(lambda a: np.stack([a] * 300), one), width))


def test_numpy_and_jax_make_the_same_children():
    orders = Targets(EACH % 2, 2 + EACH % 3, EACH % 30 == 1, EACH % 5 == 0)
    parents, uniforms = copies(SPECIES), RNG.random((300, n_uniforms(5, 4)))
    arguments = (parents, copies(np.arange(150) // 60), orders, IRIS, 140, uniforms)
    children = make_children(*arguments)
    for ours, theirs in zip(*map(jax.tree.leaves, (children, jax.jit(make_children)(*arguments)))):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
    np.testing.assert_array_equal(parents.statistics.counts, copies(SPECIES).statistics.counts)

    counts, means, scatters = children.statistics
    np.testing.assert_array_equal((counts > 0).sum(1), orders.k)
    assert (np.diff((counts > 0).astype(int)) <= 0).all()
    np.testing.assert_array_equal(means[orders.unchanged], parents.statistics.means[:10])
    assert np.linalg.eigvalsh(scatters[counts > 0]).min() > 0
    perturbed = (orders.k == 3) & ~orders.unchanged & ~orders.shared
    assert len(np.unique(means[perturbed], axis=0)) == perturbed.sum()


def test_a_merge_keeps_the_moments_of_the_rows():
    orders = Targets(0 * EACH, 2 + 0 * EACH, EACH < 0, EACH < 0)
    parents, uniforms = copies(SPECIES), RNG.random((300, n_uniforms(5, 4)))
    counts, means, scatters = make_children(
        parents, parents, orders, IRIS, 150, uniforms
    ).statistics
    shares = counts / counts.sum(1, keepdims=True)
    moments = np.einsum("sk,skab->sab", shares, scatters + means[..., None] * means[:, :, None])
    np.testing.assert_allclose(moments, np.broadcast_to(IRIS.T @ IRIS / 150, moments.shape))


def test_a_child_can_take_several_components_from_its_donor():
    """Each solution cuts the same twelve groups in two in its own way, and regrouped children are
    not perturbed, so that the donor's means can be recognised."""
    X = np.arange(240)[:, None] // 20 * [20, 0] + RNG.normal(size=(240, 2))
    parents, donors = (copies(np.arange(240) // 20 * 2 + (X[:, 1] > c), X, 24) for c in (-0.2, 0.2))
    orders = Targets(0 * EACH, 24 + 0 * EACH, EACH < 0, EACH >= 0)
    uniforms = RNG.random((300, n_uniforms(24, 2)))
    means = make_children(parents, donors, orders, X, 240, uniforms).statistics.means[..., 1]
    only_theirs = np.setdiff1d(donors.statistics.means[..., 1], parents.statistics.means[..., 1])
    assert {1, 2, 3, 4} <= set(np.isin(means, only_theirs).sum(1))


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
