import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cpmbc_jax as cp
from cpmbc_jax._numerics.derivatives import sparse_jvp, with_derivative
from cpmbc_jax._numerics.tiled_derivatives import in_tiles


def plain(x, y):
    return jnp.sin(x * y).sum(), jnp.cos(x) * y


def tiled(x, y):
    def rule(inputs, value, changes):
        # Room for four lanes in a tile.
        return value, in_tiles(lambda *a: sparse_jvp(plain, *a)[1], inputs, changes, value, 10**7)

    return with_derivative(rule, (x, y), plain(x, y))


def grid(f):
    return jax.vmap(jax.vmap(f, (None, 0)), (0, None))


@pytest.mark.parametrize(
    "transform",
    [
        lambda f: jax.grad(lambda x, y: grid(f)(x, y)[0].max(), (0, 1)),
        lambda f: jax.jacfwd(grid(f), (0, 1)),
        lambda f: grid(jax.jacrev(f, (0, 1))),
        lambda f: jax.hessian(lambda x, y: (grid(f)(x, y)[1] ** 2).sum(), (0, 1)),
        lambda f: jax.jacrev(jax.grad(lambda x, y: jax.vmap(f, (None, 0))(x[0], y)[0].sum())),
    ],
)
def test_any_nesting_gives_the_derivatives_of_jax(transform):
    x, y = np.random.default_rng(0).normal(size=(3, 2)), np.linspace(0.1, 1, 5)
    found, wanted = (jax.tree.leaves(jax.jit(transform(f))(x, y)) for f in (tiled, plain))
    assert all(np.allclose(a, b, atol=1e-5) for a, b in zip(found, wanted, strict=True))


@pytest.mark.slow
def test_the_memory_of_a_gradient_hardly_grows_with_the_starts(x64):
    X = jax.ShapeDtypeStruct((5000, 8), float)

    def best(X, starts):
        return jax.vmap(lambda s: cp.solve(X, s, cp.EigenRatio(8))[1].log_likelihood)(starts).max()

    def needed(n_starts):
        starts = cp.random_starts.eval_shape(jax.random.key(0), X, 5, n_starts)
        return (
            jax.jit(jax.grad(best)).lower(X, starts).compile().memory_analysis().temp_size_in_bytes
        )

    few, many = needed(256), needed(1024)
    assert few < 100e6 and many < 1.5 * few
