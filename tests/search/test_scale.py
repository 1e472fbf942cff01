import tracemalloc

import numpy as np
import pytest
from oracles import IRIS, log_density

import cpmbc_jax as cp

RATIO = cp.EigenRatio(128)


@pytest.mark.usefixtures("optimized")
def test_a_small_cluster_survives_subsampling_of_a_memory_map(tmp_path):
    rng = np.random.default_rng(0)
    truth = np.repeat([0, 1, 2], [60_000, 39_500, 500])
    centres = np.array([[0, 0, 0, 0], [3, 0, 0, 0], [0, 7, 7, 0]])
    np.save(tmp_path / "X.npy", (centres[truth] + rng.normal(size=(100_000, 4))).astype(np.float32))
    X, stages = np.load(tmp_path / "X.npy", mmap_mode="r"), set()
    fit = cp.fit(X, 3, RATIO, n_starts=200, progress=lambda stage, _: stages.add(stage))
    assert any(stage.startswith("checking the best starts on 24576 rows") for stage in stages)
    np.testing.assert_array_equal(fit.labels == 2, truth == 2)
    np.testing.assert_allclose(fit.log_density(X), log_density(fit, X.astype(float)), rtol=1e-10)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_starts():
    def peak(n_starts):
        tracemalloc.start()
        cp.fit(IRIS, 3, RATIO, n_starts=n_starts, search="exhaustive", max_iter=1, tol=1)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    cp.fit(IRIS, 3, RATIO, n_starts=8)
    assert peak(50_000) < 1.5 * peak(10_000)
