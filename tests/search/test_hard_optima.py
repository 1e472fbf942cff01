"""What the search finds where there are many optima, and what it says of that."""

import numpy as np
import pytest
from oracles import IRIS

import cpmbc_jax as cp
from cpmbc_jax._ecm.starts import spread_seeds
from cpmbc_jax._search import schedule

pytestmark = pytest.mark.filterwarnings("ignore::cpmbc_jax.FitWarning")


def separated(k, size):
    """Groups of unequal sizes on a grid, twelve standard deviations apart."""
    rng = np.random.default_rng(0)
    labels = np.repeat(np.arange(k), rng.integers(size // 2, 2 * size, k))
    return 12 * np.column_stack(np.divmod(labels, 10)) + rng.normal(size=(len(labels), 2)), labels


def test_some_starts_have_a_seed_in_each_of_a_hundred_groups():
    (X, labels), uniforms = separated(100, 12), np.random.default_rng(1).random((16, 100))
    seeds, _ = spread_seeds(np, X, np.full(len(X), 1 / len(X)), uniforms, None)
    assert sum(len(set(labels[one])) == 100 for one in seeds) >= 4


def test_twenty_separated_groups_are_found_from_few_starts():
    (X, labels), model = separated(20, 20), cp.EigenRatio(8)
    truth = cp.fit(X, 20, model, init=labels).log_likelihood
    for seed in range(5):
        assert cp.fit(X, 20, model, n_starts=12, seed=seed).log_likelihood > truth - 1e-3


def test_more_starts_buy_a_wider_and_a_longer_search():
    usual, more = (schedule.halving(n, n, schedule.MAX_GENERATIONS) for n in (1000, 8000))
    assert more.n_generations == 2 * usual.n_generations
    assert more.most_patience >= 2 * usual.most_patience
    assert schedule.n_children(8000) == 4 * schedule.n_children(1000)


def test_children_do_not_count_as_independent_runs():
    """Of three finalists no more than three can agree, however many children join them."""
    for seed in range(4):
        fit = cp.fit(IRIS, 3, cp.EigenRatio(128), n_starts=96, seed=seed)
        assert 1 <= sum(one.n_finalists for one in fit.optima) <= 3 + (fit.optima[0][1] == 1)


def test_the_summary_says_when_the_optimum_was_reached_once():
    once, often = (cp.fit(IRIS, 3, cp.EigenRatio(128), n_starts=n).summary() for n in (1, 1000))
    assert "reached only once; another seed may do better, so raise n_starts" in once
    assert "another seed" not in often + cp.fit(IRIS, 1).summary()


@pytest.mark.slow
def test_fit_many_tries_the_candidates_of_fit():
    """Four groups in random rows of iris have many optima, and two seeds seldom agree."""
    rng, model = np.random.default_rng(0), cp.EigenRatio(128)
    tables = [rng.choice(IRIS, 60, replace=False) for _ in range(20)]
    many = cp.fit_many(tables, 4, model, n_starts=16)
    each = [cp.fit(table, 4, model, n_starts=16) for table in tables]
    assert sum(a.log_likelihood < b.log_likelihood - 1e-3 for a, b in zip(many, each)) <= 2


def test_any_number_of_starts_has_a_schedule_that_fits_32_bits():
    steps = schedule.halving(4096, 10**30, schedule.MAX_GENERATIONS)
    counts, _ = steps.parents(np.array([8192], np.int32), np.int32(0))
    assert counts == 2048
    assert max(steps.n_generations, steps.of_children[0].keep) < 2**31
