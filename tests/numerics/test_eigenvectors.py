import jax
import numpy as np
import pytest

from cpmbc_jax._numerics.eigenvectors import eigenvectors

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize(
    ("p", "dtype"), [(2, "float64"), (5, "float64"), (8, "float32"), (16, "float64")]
)
@pytest.mark.parametrize("hint", ["none", "orthogonal", "rounded", "nan"])
def test_across_lanes_for_singular_tied_and_graded_matrices(p, dtype, hint):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    roots = rng.normal(size=(32, p, p + 2))
    roots[8:16] *= 10 ** rng.uniform(-4, 4, (8, p, 1))
    roots[16:20, :, 1:] = roots[20:24, 0] = roots[24] = 0
    roots[25] *= 1e15
    roots[26] = np.eye(p, p + 2)
    matrices = (roots @ roots.swapaxes(1, 2)).astype(dtype)
    matrices[31] = np.nan
    turns = np.linalg.qr(rng.normal(size=(32, p, p)))[0].astype(dtype)
    near = {"none": None, "orthogonal": turns, "rounded": turns.round(3), "nan": turns * np.nan}[
        hint
    ]
    lanes = jax.tree.map(lambda a: np.moveaxis(a, 0, -1)[None], (matrices, near))
    found = np.moveaxis(jax.jit(eigenvectors)(*lanes)[0], -1, 0)
    for vectors, matrix in zip(found[:31], matrices):
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(p), atol=20 * eps)
        values = np.linalg.eigvalsh(matrix.astype(float))[::-1]
        np.testing.assert_allclose(
            vectors.T @ matrix @ vectors, np.diag(values), atol=20 * eps * values[0]
        )
    np.testing.assert_allclose(found[:8], eigenvectors(matrices[:8]), atol=1000 * eps)
