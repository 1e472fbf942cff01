import warnings

import numpy as np
import pytest

import cpmbc_jax as cp
from cpmbc_jax._policy import refinement
from cpmbc_jax._runtime.compilation import Call

IRIS = cp.dataset("iris")[0].to_numpy()
pytestmark = pytest.mark.usefixtures("optimized")


def select(X, **options):
    with warnings.catch_warnings(action="ignore"):
        return cp.select(X, 3, **options)


def test_the_cells_that_are_left_out_could_not_have_won(monkeypatch):
    pruned = select(IRIS)
    monkeypatch.setattr(refinement, "could_win", lambda cells, _: cells)
    whole = select(IRIS)
    assert len(pruned.fits) < len(whole.fits)
    assert pruned.best.bic == pytest.approx(whole.best.bic, abs=0.01)


def test_a_small_selection_has_two_kernels_even_if_its_values_come_to_count_as_rounded(monkeypatch):
    keys, run = set(), Call.run
    monkeypatch.setattr(Call, "run", lambda call: keys.add(call.key) or run(call))
    select(IRIS)
    tied = IRIS[:140].copy()
    tied[:, 3] = np.round(tied[:, 3])
    assert select(tied).best.resolution is not None
    assert len(keys) == 2
