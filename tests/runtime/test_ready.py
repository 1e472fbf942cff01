"""Outside a `jit`, the pure level runs padded kernels, and gives what it gives inside one."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import IRIS, SPECIES, group_mixture

import cpmbc_jax as cp
from cpmbc_jax._runtime import compilation

pytestmark = pytest.mark.usefixtures("x64")

KEY, START = jax.random.key(0), group_mixture(IRIS, SPECIES)


def assert_alike(found, expected):
    def compared(part):
        return (*part[:2], part.covariances) if isinstance(part, cp.Mixture) else part

    assert jax.tree.map(jax.typeof, found) == jax.tree.map(jax.typeof, expected)
    both = jax.tree.map(compared, (found, expected), is_leaf=lambda a: isinstance(a, cp.Mixture))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9), *both)


def test_any_nesting_gives_the_single_calls():
    rng = np.random.default_rng(0)
    tables, weights = IRIS + rng.normal(size=(3, 150, 4)) / 10, rng.integers(3, size=(150, 5))

    def one(X, weights, c):
        return cp.solve(X, START, cp.EigenRatio(c), weights, max_iter=7)

    mapped = jax.vmap(jax.vmap(jax.vmap(one, (None, None, 0)), (2, None, None)), (None, 1, None))
    found = mapped(np.moveaxis(tables, 0, 2), weights, np.array([2.0, 64]))
    assert found[0].means.shape == (5, 3, 2, 3, 4)
    for i, j, m in [(0, 0, 0), (4, 1, 1), (2, 2, 0)]:
        alone = one(tables[j], weights[:, i], [2.0, 64][m])
        assert_alike(jax.tree.map(lambda a, at=(i, j, m): a[at], found), alone)
    assert_alike(alone, jax.jit(one)(tables[2], weights[:, 2], 2.0))


def test_other_numbers_of_starts_bounds_and_rows_compile_nothing():
    def grid(n_rows, n_starts, n_bounds):
        starts = cp.random_starts(KEY, IRIS[:n_rows], 3, n_starts)

        def one(c, start):
            return cp.solve(IRIS[:n_rows], start, cp.EigenRatio(c), max_iter=3)[1]

        return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(1.0 + np.arange(n_bounds), starts)

    first, kernels = grid(150, 7, 3), set(compilation._compiled)
    assert grid(101, 40, 11).n_iter.shape == (11, 40)
    assert_alike(jax.tree.map(lambda a: a[:3, :7], grid(150, 90, 5)), first)
    assert set(compilation._compiled) == kernels


def test_padding_leaves_the_random_starts_alone():
    def draw(key):
        return cp.random_starts(key, IRIS, 3, 10)

    keys = jax.random.split(KEY, 2)
    assert_alike(jax.tree.map(lambda a: a[1], jax.vmap(draw)(keys)), jax.jit(draw)(keys[1]))


@pytest.mark.slow
def test_padding_leaves_a_search_alone():
    def search(c):
        return cp.multistart(KEY, IRIS[::2], 4, cp.EigenRatio(c), 11, trim=0.03, n_best=2)

    bounds = jnp.array([4.0, 32, 256])
    assert_alike(jax.vmap(search)(bounds), jax.jit(jax.vmap(search))(bounds))


@pytest.mark.slow
def test_a_new_process_compiles_nothing(tmp_path):
    code = """import sys, jax, numpy as np, cpmbc_jax as cp
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append(name))
X, key = cp.dataset("iris")[0].to_numpy(), np.zeros(2, np.uint32)
starts = cp.random_starts(key, X, 3, int(sys.argv[1]))
info = jax.vmap(cp.solve, (None, 0, None))(X, starts, cp.EigenRatio(16))[1]
print(sum("backend_compile" in name for name in compiled), np.max(np.array(info.log_likelihood)))"""
    environment = os.environ | {"CPMBC_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.check_output([sys.executable, "-c", code, n], env=environment).split()
        for n in ("20", "27")
    )
    assert (int(first[0]) > 0, int(second[0])) == (True, 0)
    assert float(second[1]) == pytest.approx(float(first[1]), abs=1e-2)


def test_an_error_has_the_shapes_that_were_given():
    with pytest.raises(ValueError, match=r"shape \(150,\), not \(149,\)"):
        cp.solve(IRIS, START, cp.EigenRatio(2), np.ones(149))
