"""Default calls on kinds of data that users often have."""

import numpy as np
import pytest
from oracles import IRIS, SPECIES, blobs, log_density, quietly

import cpmbc_jax as cp

FEW = {"n_starts": 64}


def test_unlike_units_give_the_standardized_fit_in_the_users_units():
    units = np.array([1e3, 1, 1, 1e-3])
    fit, plain = cp.fit(IRIS * units, 3, **FEW), cp.fit(IRIS, 3, standardize=True, **FEW)
    assert fit.standardized and fit.compare(SPECIES).ari > 0.9
    np.testing.assert_allclose(fit.means, plain.means * units, rtol=1e-4)
    assert fit.log_likelihood == pytest.approx(log_density(plain.mixture, IRIS).sum(), abs=1e-4)
    assert cp.discriminant(IRIS * units, SPECIES, "VVV").training_error < 0.03


@pytest.mark.parametrize("model", [cp.EigenRatio(128), "VII"])
def test_models_that_compare_the_columns_keep_the_users_units(model):
    assert not quietly(cp.fit, IRIS * [1e3, 1, 1, 1e-3], 3, model, **FEW).standardized


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
def test_selection_in_unlike_units():
    best = cp.select(IRIS * [1e3, 1, 1, 1e-3]).best
    assert best.k == 3 and best.compare(SPECIES).ari > 0.85


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("transform", [np.log1p, np.sqrt])
def test_transformed_counts_get_no_spikes(transform):
    rng = np.random.default_rng(0)
    tagged = rng.random(4000) < 0.3
    high, low = rng.poisson(rng.lognormal(5.3, 0.4, 4000)), rng.negative_binomial(4, 2 / 3, 4000)
    best = quietly(cp.select, transform(np.where(tagged, high, low))).best
    assert best.covariances.min() > 0.1**2
    assert best.merged().compare(tagged).ari > 0.9
    assert best.merged(2).compare(tagged).ari > 0.9


def even_ratios():
    rng = np.random.default_rng(0)
    depth = rng.poisson(60, 5000)
    ratios = rng.binomial(depth, rng.uniform(0.1, 0.9, 5000)) / depth
    return ratios[(ratios >= 0.2) & (ratios <= 0.8)]


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize("rows", [even_ratios(), np.random.default_rng(0).uniform(0.2, 0.8, 3000)])
def test_data_without_a_cluster_are_noise(rows):
    fixed = {"means": [[0.25], [0.5], [0.75]], "weights": "equal"}
    assert quietly(cp.fit, rows, 3, noise=True, fixed=fixed).noise_weight > 0.9
    best = quietly(cp.select, rows, noise=True).best
    assert best.k == 1 and best.noise_weight > 0.9


def test_many_clean_clusters_are_no_far_rows():
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(12), [60] * 8 + [5, 5, 6, 7])
    rows = 20 * rng.normal(size=(12, 4))[groups] + rng.normal(size=(len(groups), 4))
    assert cp.fit(rows, 12, init=groups).compare(groups).ari == 1


def test_rows_shifted_far_beyond_the_clusters_are():
    rows, _ = blobs(600)
    rows[:5, 1] += 300
    with pytest.warns(cp.FitWarning, match="rows 0, 1, 2, 3, 4 .* far from all others"):
        cp.fit(rows, 3, **FEW)


def test_more_columns_than_rows_begin_with_a_diagonal_model():
    rng, groups = np.random.default_rng(0), np.arange(48) % 3
    rows = rng.normal(size=(3, 50))[groups] + 0.6 * rng.normal(size=(48, 50))
    fit = cp.fit(rows, 3, n_starts=16)
    assert (fit.model.name, fit.compare(groups).ari) == ("VVI", 1)


@pytest.mark.slow
def test_selection_with_more_columns_than_rows():
    rng, groups = np.random.default_rng(0), np.arange(48) % 3
    rows = rng.normal(size=(3, 50))[groups] + 0.6 * rng.normal(size=(48, 50))
    selection = cp.select(rows, 4, n_starts=16)
    assert {fit.model.rotation for fit in selection.fits} == {"I"}
    assert selection.best.compare(groups).ari == 1
