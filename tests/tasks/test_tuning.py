import numpy as np
import optax
import pytest
from oracles import blobs, quietly

import cpmbc_jax as cp

FEW, FEW_TRUTH = blobs(48, seed=1)


FEW = FEW * [2, 1, 1, 0.5]


FOLDS = np.arange(48) % 4


def cross_validated(model):
    fits = (
        quietly(cp.fit, FEW[f != FOLDS], 3, model, init=FEW_TRUTH[f != FOLDS]) for f in range(4)
    )
    return sum(fit.log_density(FEW[f == FOLDS]).sum() for f, fit in enumerate(fits))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("c", "optimizer"),
    [(np.inf, None), (1, optax.sgd(2.0)), (4, optax.rprop(0.5))],
    ids=["slack", "sgd", "rprop"],
)
def test_tuning_beats_the_powers_of_two(c, optimizer):
    fit, trace = quietly(
        cp.tune, FEW, 3, cp.EigenRatio(c), optimizer=optimizer, folds=FOLDS, n_starts=16
    )
    best = trace.cv_log_likelihood.max()
    assert best == pytest.approx(cross_validated(fit.model), abs=1e-3)
    assert best >= max(cross_validated(cp.EigenRatio(2**i)) for i in range(8))
    assert trace.n_solves.is_monotonic_increasing
