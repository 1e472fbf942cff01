"""One search serves every entry point, whether NumPy runs it or JAX traces it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import IRIS

import cpmbc_jax as cp
from cpmbc_jax._ecm.rows import Observed
from cpmbc_jax._ecm.table import Table
from cpmbc_jax._runtime.host_runner import HostRunner
from cpmbc_jax._runtime.population import namespace, no_candidates
from cpmbc_jax._search import candidates, generations
from cpmbc_jax._search.schedule import halving
from cpmbc_jax._search.uniforms import seed_of


class Reached(Exception):
    pass


@pytest.mark.parametrize(
    "call",
    [
        lambda X: cp.fit(X, 2, n_starts=5),
        lambda X: cp.select(X, 2, n_starts=5),
        lambda X: cp.fit_many([X], 2, n_starts=5),
        lambda X: cp.multistart(jax.random.key(0), X, 2, cp.EigenRatio(2), 5),
    ],
    ids=["fit", "select", "fit_many", "multistart"],
)
def test_every_entry_point_runs_the_one_generation(call, monkeypatch):
    def stop(*_):
        raise Reached

    monkeypatch.setattr(generations, "generation", stop)
    monkeypatch.setattr(HostRunner, "compile_ahead", lambda *_, **__: None)
    with pytest.raises(Reached):
        call(IRIS)


def test_numpy_and_jax_run_the_same_search(x64):
    """Both get a score in place of the iterations."""

    def advance(population, stage):
        xp = namespace(population.objective)
        counts, means, _ = population.statistics
        score = 50 * xp.sin(9 * (means * (counts > 0)[..., None]).sum((1, 2)))
        moving = population.moving
        return population._replace(
            objective=xp.where(moving, score, population.objective),
            change=xp.where(moving, 0, population.change),
            status=xp.where(moving, 0, population.status),
        )

    near, counts = np.array([[[1]] * 3, [[0]] * 3]), np.array([[0, 0, 1], [0, 1, 0]])
    cells = candidates.Cells(np.array([2, 3]), np.zeros(2, bool), np.full(2, 10), near, counts)
    rest = (cells, halving(20, 40, 4), generations.Tally.at_first(2), np.full(2, 20))

    def run(xp, source, observed, *rest):
        population = no_candidates(xp, 64, 3, 4)
        return generations.run_generations(advance, observed, population, *rest, source, 99)

    observed = Observed(Table(IRIS, np.ones(150)))
    ours, tally = run(np, seed_of(0), observed, *rest)
    theirs, other = jax.jit(lambda *a: run(jnp, seed_of(0), *a))(observed, *rest)
    assert tally.n_of_children > 0
    jax.tree.map(np.testing.assert_allclose, tally, other)
    np.testing.assert_allclose(
        ours.statistics.means, theirs.statistics.means[: ours.size], atol=1e-9
    )
    assert theirs.sound.sum() == ours.size
