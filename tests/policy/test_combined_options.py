"""Options in combination, where a value in the wrong units would give a silent wrong answer."""

import itertools

import numpy as np
import pytest
from oracles import quietly, skewed_blobs, with_gaps
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp

GROUPS = np.arange(200) % 2
ROUND = np.random.default_rng(0).normal(size=(200, 2)) + 20 + 6 * GROUPS[:, None]
SKEWED = np.exp((ROUND - 20) / 2)


def in_common_units(fit, X, unit, weights):
    """The BIC, less what the unit adds for each value that counts."""
    counted = (fit.labels >= 0) | (not fit.trim)
    return fit.bic - 2 * np.log(unit) * (weights * counted) @ np.isfinite(X).sum(1)


@pytest.mark.slow
def test_units_do_not_change_the_choice_with_missing_values():
    X, bics = with_gaps(skewed_blobs()[0].round(2), 0.05), []
    for unit in (1, 1e6):
        options = {"missing": "marginalize", "resolution": 0.01 * unit, "n_starts": 64}
        best = quietly(cp.cluster, X * unit, 4, df=None, **options).best
        bics.append(in_common_units(best, X, unit, np.ones(len(X))))
    assert bics[0] == pytest.approx(bics[1], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_given_volume_of_noise_is_in_the_units_of_the_data(unit):
    X = np.r_[ROUND, np.random.default_rng(3).uniform(5, 40, (20, 2))] * unit
    best = quietly(cp.cluster, X, 4, noise=(35 * unit) ** 2, n_starts=200).best
    assert best.k == 2 and best.noise_weight < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("code", [-999, -50, 99999])
def test_trimming_takes_the_bad_rows_and_not_good_ones(code):
    X = np.where(np.arange(200)[:, None] < 3, code, SKEWED)
    best = quietly(cp.cluster, X, 4, trim=0.02, n_starts=200).best
    assert best.k == 2 and (best.labels[:3] == -1).all()


def test_cluster_with_a_df_of_numpys_can_be_saved(tmp_path):
    best = quietly(cp.cluster, SKEWED, 3, df=np.float64(4), n_starts=64).best
    assert best.k == 2 and best.compare(GROUPS).ari > 0.95
    best.save(tmp_path / "model.json")
    assert cp.load(tmp_path / "model.json").df == 4


@pytest.mark.slow
def test_a_fixed_mean_rules_out_only_a_transformation_that_nobody_asked_for():
    fixed = {"means": [[0, 0], [np.nan, np.nan]]}
    best = quietly(cp.cluster, SKEWED, 3, fixed=fixed, n_starts=64).best
    assert best.k == 2 and best.powers is None
    with pytest.raises(ValueError, match="fixed means must be positive"):
        cp.cluster(SKEWED, 3, fixed=fixed, transform="auto")


@pytest.mark.slow
def test_trim_is_not_refused_for_a_k_that_is_never_tried():
    assert quietly(cp.cluster, ROUND[:12], trim=0.1, n_starts=64).best.k <= 3


@pytest.mark.slow
@pytest.mark.parametrize("transform", ["log", -0.5, 0.2])
def test_a_fit_scores_its_own_sample(transform):
    fit = quietly(cp.fit, SKEWED, 2, df=1, transform=transform, n_starts=16)
    assert np.isfinite(fit.log_density(fit.sample(10_000))).all()


def test_two_distinct_rows_give_no_warning_of_numpys():
    assert quietly(cp.cluster, np.repeat([[1.0, 2], [3, 4]], 30, 0), n_starts=64).best.k == 1


def options_in(unit, order):
    return {
        "missing": "marginalize",
        "trim": 0.05,
        "noise": (100 * unit) ** 2,  # the rows lie within that
        "resolution": 0.01 * unit,
        "sample_weight": 1 + order % 2,
        "fixed": {"weights": "equal"},
        "df": "auto",
        "transform": "auto",
        "standardize": True,
    }


NAMES = list(options_in(1, np.arange(0)))
PAIRS = list(itertools.combinations(NAMES, 2))
# Each pair compiles kernels of its own. These are drawn, beside those in which units enter twice.
DRAWN = [PAIRS[i] for i in np.random.default_rng(0).choice(len(PAIRS), 3, replace=False)]
CHOSEN = sorted({*DRAWN, ("missing", "trim"), ("noise", "transform"), ("trim", "transform")})


@pytest.mark.slow
@pytest.mark.parametrize("pair", CHOSEN, ids="+".join)
def test_neither_units_nor_the_order_of_the_rows_change_the_result(pair):
    X = with_gaps(SKEWED.round(2), 0.04 * ("missing" in pair), seed=1)
    X, found = X[np.isfinite(X).any(1)], {cp.fit: [], cp.cluster: []}
    for unit, order in (
        (1, np.arange(len(X))),
        (1e4, np.random.default_rng(0).permutation(len(X))),
    ):
        options = {name: options_in(unit, order)[name] for name in pair}
        weights = options.get("sample_weight", np.ones(len(X)))
        for function, k in ((cp.fit, 2), (cp.cluster, 3)):
            result = quietly(function, X[order] * unit, k, n_starts=64, **options)
            fit = getattr(result, "best", result)
            bic = in_common_units(fit, X[order], unit, weights)
            found[function].append((fit.labels[np.argsort(order)], bic))
    for (labels, bic), (other_labels, other_bic) in found.values():
        assert adjusted_rand_score(labels, other_labels) == 1
        assert bic == pytest.approx(other_bic, abs=0.01)
