import jax.numpy as jnp
import numpy as np
import pytest

from cpmbc_jax._ecm.starts import spread_seeds


@pytest.mark.parametrize("n", [2, 17, 100])
@pytest.mark.usefixtures("x64")
def test_seeds_are_drawn_by_their_squared_distance_in_both_libraries(n):
    rng = np.random.default_rng(n)
    points, uniforms = rng.normal(size=(n, 3)), rng.random((200, 2))
    weights = rng.random(n) * np.r_[True, True, rng.random(n - 2) < 0.6]

    def drawn(chances, uniform):
        return np.searchsorted(np.cumsum(chances), uniform * chances.sum())

    first = [drawn(weights, u) for u in uniforms[:, 0]]
    chances = weights * ((points[first, None] - points) ** 2).sum(2)
    expected = np.c_[first, [*map(drawn, chances, uniforms[:, 1])]]
    for xp in (np, jnp):
        seeds, left = spread_seeds(xp, *map(xp.asarray, (points, weights, uniforms)), None)
        np.testing.assert_array_equal(seeds, expected)
        np.testing.assert_allclose(left[:, 0], chances.sum(1) / 3)
