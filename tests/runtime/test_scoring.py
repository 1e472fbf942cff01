"""A device scores the rows of a large table as NumPy does."""

import jax
import numpy as np
import pytest
from oracles import IRIS, SPECIES, quietly, with_gaps

import cpmbc_jax as cp
from cpmbc_jax._data.density import Density
from cpmbc_jax._data.options import Options
from cpmbc_jax._ecm.state import to_components
from cpmbc_jax._policy.problem import Problem
from cpmbc_jax._runtime import scoring
from cpmbc_jax._runtime.compilation import Call

ABSURD = np.where(np.arange(150)[:, None] == 7, 1e99, IRIS)
CASES = {
    "plain": (IRIS, {}),
    "absurd": (ABSURD, {"trim": 0.1}),
    "all": (
        with_gaps(IRIS, 0.1),
        {"missing": "marginalize", "noise": True, "df": 4, "transform": "log"},
    ),
}


@pytest.fixture(autouse=True)
def calls(monkeypatch):
    """Every table counts as large."""
    made, run = [], Call.run
    monkeypatch.setattr(Call, "run", lambda call: made.append(call) or run(call))
    monkeypatch.setenv("CPMBC_PLAN", "accelerator")
    monkeypatch.setattr(scoring, "_LEAST_WORK", 0)
    return made


@pytest.mark.parametrize(("X", "options"), CASES.values(), ids=CASES)
def test_in_several_tiles(X, options, x64, calls):
    data = Problem.of(X, Options(**options), [None]).data
    labels = np.where(np.nan_to_num(X[:, 0]) < 100, SPECIES, -1)
    counts, means, scatters = data.group_statistics(labels, 3)
    mixture = cp.Mixture.from_covariances(counts / (170 if data.region else 150), means, scatters)
    density = Density.of(jax.device_get(to_components(mixture)), data)
    scores = scoring.scores_of(density, data, Options(memory_budget=20_000))
    assert len(calls) > 1
    for found, expected in zip(scores, density.score(X)):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


def test_a_fit_is_scored_on_the_device(calls):
    fit = quietly(cp.fit, IRIS, 3, cp.EigenRatio(128), init=SPECIES)
    assert calls[-1].function is scoring._score
    assert fit.log_likelihood == pytest.approx(fit.log_density(IRIS).sum(), rel=1e-12)
    np.testing.assert_array_equal(fit.labels, fit.predict(IRIS))


def test_the_host_scores_for_a_cpu(monkeypatch, calls):
    monkeypatch.delenv("CPMBC_PLAN")
    cp.fit(IRIS, 3, cp.EigenRatio(128), init=SPECIES, devices="cpu")
    assert calls[-1].function is not scoring._score
