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
from cpmbc_jax._runtime.scoring import Scorer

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
def every_table_is_large(monkeypatch):
    monkeypatch.setenv("CPMBC_PLAN", "accelerator")
    monkeypatch.setattr(scoring, "_LEAST_WORK", 0)


@pytest.mark.parametrize(("X", "options"), CASES.values(), ids=CASES)
def test_in_several_tiles(X, options, x64):
    data = Problem.of(X, Options(**options), [None]).data
    labels = np.where(np.nan_to_num(X[:, 0]) < 100, SPECIES, -1)
    counts, means, scatters = data.group_statistics(labels, 3)
    mixture = cp.Mixture.from_covariances(counts / (170 if data.region else 150), means, scatters)
    components = to_components(mixture)
    density = Density.of(jax.device_get(components), data)
    scorer = Scorer.worth_using(None, 20_000, 150, 3, 4)
    for found, expected in zip(density.score_on(scorer, data), density.score(X)):
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


def test_a_fit_is_scored_on_the_device(monkeypatch):
    scored, scores = [], Scorer.scores
    monkeypatch.setattr(Scorer, "scores", lambda *given: scored.append(1) or scores(*given))
    fit = quietly(cp.fit, IRIS, 3, cp.EigenRatio(128), init=SPECIES)
    assert scored
    assert fit.log_likelihood == pytest.approx(fit.log_density(IRIS).sum(), rel=1e-12)
    np.testing.assert_array_equal(fit.labels, fit.predict(IRIS))


def test_the_host_scores_for_a_cpu(monkeypatch):
    monkeypatch.delenv("CPMBC_PLAN")
    assert Scorer.worth_using("cpu", None, 10**6, 32, 32) is None
