import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from cpmbc_jax._search.uniforms import seed_of, uniforms


def test_they_are_the_same_in_jax_in_float32_and_with_padding():
    theirs = jax.jit(lambda seed, i: uniforms(jnp, seed, i, (9, 5, 3), "float32"))(seed_of(7), 2)
    np.testing.assert_array_equal(uniforms(np, seed_of(7), 2, (6, 4, 3), float), theirs[:6, :4])


def test_they_are_uniform_and_uncorrelated():
    batches = [uniforms(np, seed_of(s), i, (200, 300), float) for s in (0, 1) for i in (0, 1)]
    assert stats.kstest(np.ravel(batches), "uniform").pvalue > 1e-3
    shifted = [np.roll(batches[0], 1, axis) for axis in (0, 1)]
    correlations = np.corrcoef(np.reshape(batches + shifted, (6, -1)))
    assert np.abs(correlations - np.eye(6)).max() < 4 / 60_000**0.5
