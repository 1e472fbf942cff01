import types

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp
from cpmbc_jax._results.agreement import adjusted_rand_index
from cpmbc_jax._results.ranking import rank


def test_ranking_follows_the_worked_example():
    """Section 5.2.1 of the 2018 paper: k = 2 leads from c = 8, and k = 3 then from c = 4."""
    two, three, other = np.arange(60) // 30, np.arange(60) % 3, np.arange(60) // 12
    cells = {
        2: ([9, 8, 7, 2, 1, 1.5], [other, two, two, two, two, two]),
        3: ([6, 5, 3, 2.5, 2.7, 2.8], [three] * 6),
        4: ([4, 4.5, 9, 9, 9, 9], [other, other, three, three, three, three]),
    }
    fits = [
        types.SimpleNamespace(
            df=np.inf, powers=None, k=k, model=cp.EigenRatio(2**i), _labels=labels
        )
        for k, (_, partitions) in cells.items()
        for i, labels in enumerate(partitions)
    ]
    found = rank(fits, np.concatenate([criteria for criteria, _ in cells.values()]), 0.8)
    assert [
        (s.k, s.fit.model.c, s.rank, s.best_interval["c"], s.stable_interval["c"])
        for s in found[:3]
    ] == [
        (2, 16, 1, (8, 32), (2, 32)),
        (3, 8, 2, (4, 32), (1, 32)),
        (4, 1, 3, (1, 32), (1, 2)),
    ]
    assert [s.spurious for s in found[3:]] == [True, True]


def test_the_ari_equals_scikit_learns():
    rng = np.random.default_rng(0)
    for a, b in ((rng.integers(4, size=50), rng.integers(-1, 2, 50)), ([0] * 5, [1] * 5)):
        assert adjusted_rand_index(a, b) == pytest.approx(adjusted_rand_score(a, b))
