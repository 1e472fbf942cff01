import json
import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from oracles import heavy_blobs, quietly, skewed_blobs, with_gaps

import cpmbc_jax as cp
from cpmbc_jax._cli.main import main
from cpmbc_jax._policy.number_of_groups import Candidate, chosen_k

pytestmark = pytest.mark.usefixtures("optimized")

HEAVY, GROUPS = heavy_blobs()
SKEWED, _ = skewed_blobs()


@pytest.mark.parametrize(
    ("gains", "expected", "on_components"),
    [
        ([0, -0.1, -0.2], 1, 1),
        ([0, 0.1, 0.05], 2, 2),
        # Further components add little, and overlap. Only the fourth repays its charge of 0.13.
        ([0, 3, 4.9, 5.1, 5.2, 5.25, 5.2], 3, 4),
        ([0, 2, 3.5, 4.5, 5, 5.3, 5.6, 5.9, 5.88], 8, 8),  # the last add little, and lie apart
        ([0, 2, 3.5, 4.5, 5, 5.3, 5.6, 5.605], 7, 7),
        ([0, 4, 6, 7, 7.5, 8, 8.3, 8.6, 8.9, 9.1, 9.3, 9.5], 7, 12),  # BIC never turns
    ],
)
def test_the_rule_for_k(gains, expected, on_components):
    candidates = {k: Candidate(-1000 * g, np.full(k, 1000 / k)) for k, g in enumerate(gains, 1)}
    assert chosen_k(candidates) == expected
    assert chosen_k(candidates, is_projected=True) == on_components


@pytest.mark.slow
@pytest.mark.parametrize(
    ("X", "has_tails", "has_powers"),
    [(np.log(SKEWED), False, False), (HEAVY, True, False), (SKEWED, False, True)],
    ids=["Gaussian", "t", "log-normal"],
)
def test_it_finds_the_kind_and_the_groups_and_one_population_alone(X, has_tails, has_powers):
    best = cp.cluster(X, 6).best
    assert (best.k, best.df < np.inf, best.powers is not None) == (3, has_tails, has_powers)
    assert best.converged and best.compare(GROUPS).ari > 0.95
    assert best.log_density(X).sum() == pytest.approx(best.log_likelihood)
    # One of these rows of the t group is 2.5 times as far out in a column as any other.
    with pytest.warns(cp.FitWarning, match="row 0 .* set aside") if has_tails else nullcontext():
        assert cp.cluster(X[GROUPS == 0], 6).best.k == 1


@pytest.mark.slow
def test_the_summary_shows_the_choice_and_bics_own_winner():
    selection = pickle.loads(pickle.dumps(cp.cluster(SKEWED, 6)))
    table, text = selection.table, selection.summary()
    assert text.startswith("Chose 3 groups, with Gaussian components on power-transformed columns.")
    assert "chosen; lowest BIC" in text and "alternatives" in selection._repr_html_()
    assert len({*zip(table.df < np.inf, table.transformed)}) == 4
    assert selection.ranked()[0].fit is selection.best
    assert cp.plots.criterion(selection).axes[0].get_title().startswith("Chosen")
    plain = quietly(cp.cluster, SKEWED, 6, df=None, transform=None)
    assert (plain.table.df == np.inf).all() and not plain.table.transformed.any()


@pytest.mark.slow
def test_a_pile_of_zeros_and_small_counts_do_not_become_clusters():
    rng = np.random.default_rng(0)
    X = np.c_[SKEWED[:, :2], rng.poisson(3, 240), np.round(np.exp(rng.normal(1.5, 0.7, 240)))]
    assert quietly(cp.cluster, X, 6).best.compare(GROUPS).ari > 0.9
    X[:, 3] = rng.gamma(4, size=240) * (rng.random(240) > 0.3)
    best = quietly(cp.cluster, X, 6).best
    assert best.compare(GROUPS).ari > 0.9 and best.powers[3] == 1


@pytest.mark.slow
def test_a_shifted_skewed_population_and_a_few_rows_are_one_group():
    rng = np.random.default_rng(0)
    assert cp.cluster(100 - np.exp(rng.normal(2, 0.6, (500, 4))), 6).best.k == 1
    assert max(fit.k for fit in quietly(cp.cluster, rng.normal(size=(12, 4))).fits) == 3


@pytest.mark.slow
def test_with_gaps_weights_and_trimming():
    X, weights = with_gaps(SKEWED, 0.03), 1 + np.arange(240) % 2
    X[:4] = 1e4
    options = {"missing": "marginalize", "sample_weight": weights, "trim": 0.03}
    best = quietly(cp.cluster, X, 4, n_starts=200, **options).best
    assert best.k == 3 and (best.labels[:4] == -1).all() and best.compare(GROUPS).ari > 0.85


@pytest.mark.slow
def test_a_large_table_is_chosen_for_on_a_sample_and_fitted_whole():
    X, groups = skewed_blobs(15000)
    selection = cp.cluster(X, 4)
    assert selection.best.compare(groups).ari > 0.99 and np.abs(selection.best.powers).max() < 0.03
    assert {fit.n_samples for fit in selection.fits} == {15000}


@pytest.mark.slow
def test_a_table_just_longer_than_the_sample_gets_fair_estimates_for_the_other_k():
    selection = cp.cluster(skewed_blobs(6146)[0], 4)
    np.testing.assert_allclose(selection.table.bic, [f.bic for f in selection.fits], rtol=1e-3)


@pytest.mark.slow
def test_given_logarithms_are_kept_on_all_the_rows():
    X, groups = skewed_blobs(15000)
    best = cp.cluster(X, 4, df=None, transform="log").best
    assert best.compare(groups).ari > 0.99 and not best.powers.any()
    assert best.log_density(X).sum() == pytest.approx(best.log_likelihood)


@pytest.mark.slow
def test_the_command(tmp_path, capsys):
    pd.DataFrame(SKEWED, columns=[*"abcd"]).to_csv(path := tmp_path / "in.csv", index=False)
    assert main(["cluster", str(path), "-k", "6", "--json", "--out", str(tmp_path / "out")]) == 0
    record = json.loads(capsys.readouterr().out)
    assert (record["k"], record["df"], len(record["powers"])) == (3, None, 4)
    assert cp.load(tmp_path / "out" / "model.json").predict(SKEWED).tolist() == record["labels"]
    assert main(["fit", str(path), "-k", "3", "--df", "4", "--transform", "-0.5,0,0,1"]) == 0
    assert "-0.5, 0, 0, 1 (given" in capsys.readouterr().out
