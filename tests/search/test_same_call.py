import numpy as np
import pytest
from oracles import IRIS, SPECIES

import cpmbc_jax as cp
from cpmbc_jax._search import driver
from cpmbc_jax._search.same_call import fingerprint

LONG = np.random.default_rng(0).normal(size=(20_000, 4))


@pytest.fixture
def digest(monkeypatch):
    def stop(runner, plan):
        raise StopIteration(fingerprint(runner, plan))

    def of(X=IRIS, **options):
        with pytest.raises(StopIteration) as stopped:
            cp.fit(X, 3, cp.EigenRatio(8), **options)
        return stopped.value.value

    monkeypatch.setattr(driver, "check_same_call", stop)
    return of


def test_whatever_shapes_the_work_is_compared(digest, monkeypatch):
    changes = {
        "n_starts": 9,
        "seed": 1,
        "likelihood": "classification",
        "sample_weight": 1 + SPECIES,
        "trim": 0.1,
        "init": SPECIES,
        "search": "exhaustive",
        "max_iter": 5,
        "tol": 1e-3,
        "standardize": True,
        "dtype": "float32",
        "sharding": "rows",
        "memory_budget": 1 << 20,
    }
    found = [digest(), digest(init=np.arange(150) % 3), digest(LONG)]
    found += [digest(**{name: value}) for name, value in changes.items()]
    found += [digest(np.where(np.arange(20_000)[:, None] == row, 9, LONG)) for row in range(1, 4)]
    assert digest(progress=lambda *_: None) == found[0]
    monkeypatch.setenv("CPMBC_PLAN", "accelerator")
    found.append(digest(dtype="float32"))
    assert len(set(found)) == len(found)
