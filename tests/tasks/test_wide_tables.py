"""Subspaces, diagonal fits of many columns, and the importance of the columns."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from oracles import IRIS, ROOT, SPECIES, blobs, log_density, quietly, with_gaps

import cpmbc_jax as cp
from cpmbc_jax._data import memory
from cpmbc_jax._data.options import Options
from cpmbc_jax._policy.reduction import reduced

RATIO = cp.EigenRatio(128)


def embedded(p, n=120, seed=0):
    """Three groups in four directions of p columns."""
    (Z, labels), rng = blobs(n, seed), np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(p, 4))).Q
    return 5 + Z @ axes.T + rng.normal(size=(n, p)) * rng.uniform(0.1, 0.3, p), labels


def among_useless(seed, n=400):
    """Five useful columns, and then plain, correlated, skewed, uniform and binary ones."""
    rng = np.random.default_rng(seed)
    labels = rng.integers(0, 3, n)
    means = 2.2 * np.array([[0, 0, 0, 0, 0], [1, 1, 0, 0, 1], [0, 1, 1, 1, 0]])
    correlated = 0.8 * rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, 5))
    others = rng.lognormal(0, 0.6, (n, 3)), rng.uniform(0, 4, (n, 2)), rng.integers(0, 2, n)
    parts = means[labels] + rng.normal(size=(n, 5)), rng.normal(size=(n, 5)), correlated
    return np.c_[*parts, *others], labels


def four_columns(p):
    rng, labels = np.random.default_rng(1), np.arange(120) % 3
    X = rng.normal(size=(120, p)) * rng.uniform(0.5, 2, p)
    X[:, [1, 3, 4, 6]] = (
        rng.normal(size=(120, 4)) + 3 * np.array([[0, 0, 1, 2], [1, 2, 0, 0], [2, 0, 2, 0]])[labels]
    )
    return X + 30, labels


def fitted(X, subspace, **options):
    return quietly(cp.fit, X, 3, RATIO, n_starts=16, subspace=subspace, **options)


@pytest.mark.parametrize(
    ("table", "subspace", "options"),
    [
        (embedded(12), 4, {}),
        (embedded(90), 4, {"standardize": True}),
        (embedded(4), 4, {}),
        (four_columns(9), "columns", {}),
        (four_columns(70), "columns", {}),
    ],
)
def test_it_is_the_density_of_its_own_means_and_covariances(table, subspace, options, tmp_path):
    (X, labels), fit = table, fitted(table[0], subspace, **options)
    assert fit.compare(labels).ari > 0.95
    assert fit.subspace.shape == (4, X.shape[1])
    np.testing.assert_allclose(fit.log_density(X), log_density(fit, X), rtol=1e-9)
    np.testing.assert_allclose(fit.mixture.covariances, fit.covariances, atol=1e-5)
    assert fit.log_likelihood == pytest.approx(log_density(fit, X).sum())
    np.testing.assert_allclose(fit.weights @ fit.means, X.mean(0), atol=1e-5)
    rows, drawn = fit.sample(30_000, return_labels=True)
    for j, (mean, covariance) in enumerate(zip(fit.means, fit.covariances)):
        white = np.linalg.solve(np.linalg.cholesky(covariance), (rows[drawn == j] - mean).T)
        assert np.abs(white @ white.T / white.shape[1] - np.eye(fit.p)).max() < 0.08
    fit.save(tmp_path / "m")
    for loaded in (cp.load(tmp_path / "m"), pickle.loads(pickle.dumps(fit))):
        np.testing.assert_array_equal(loaded.log_density(X), fit.log_density(X))
        np.testing.assert_array_equal(loaded.predict(X), fit.labels)
        assert loaded.summary() == fit.summary()


def test_the_directions_are_the_principal_components():
    X, _ = embedded(12)
    axes = np.linalg.svd(X - X.mean(0))[2][:4]
    np.testing.assert_allclose(np.abs(fitted(X, 4).subspace @ axes.T), np.eye(4), atol=1e-9)


def test_one_component_is_the_gaussian_of_all_the_columns():
    X, _ = embedded(12)
    fit = cp.fit(X, 1, cp.EigenRatio(np.inf), subspace=4)
    np.testing.assert_allclose(fit.covariances[0], np.cov(X.T, bias=True), atol=1e-9)
    assert fit.n_parameters == 12 + 12 * 13 / 2


def test_sections_and_imputation_are_those_of_the_whole_mixture():
    X, _ = embedded(12)
    fit = fitted(X, 4)
    whole = cp.Mixture.from_covariances(fit.weights, fit.means[:, :3], fit.covariances[:, :3, :3])
    joint = fit.marginal([0, 1, 2]).log_density(X[:5, :3])
    np.testing.assert_allclose(joint, log_density(whole, X[:5, :3]), rtol=1e-4)
    given = fit.conditional(dict(enumerate(X[0, :11])))
    filled = fit.impute(np.where(np.arange(12) < 11, X[:1], np.nan))
    assert filled[0, 11] == pytest.approx(given.weights @ given.means[:, 0])
    inside = fit.log_density(fit.sample(4000, seed=99)) > fit.log_density_level(0.8)
    assert inside.mean() == pytest.approx(0.8, abs=0.03)


def test_weights_count_as_repeated_rows():
    (X, _), weights = embedded(12), np.arange(120) % 3
    weighted, repeated = fitted(X, 4, sample_weight=weights), fitted(X.repeat(weights, 0), 4)
    assert weighted.bic == pytest.approx(repeated.bic)


@pytest.mark.slow
def test_trimmed_rows_leave_the_likelihood_and_the_directions():
    X, labels = embedded(12)
    X[:3] += 500 * np.random.default_rng(0).normal(size=(3, 12))
    fit = fitted(X, 4, trim=0.025)
    assert (fit.labels < 0).nonzero()[0].tolist() == [0, 1, 2]
    assert fit.log_likelihood == pytest.approx(fitted(X[3:], 4).log_likelihood, rel=1e-6)
    assert fit.compare(np.where(fit.labels < 0, np.nan, labels)).ari == 1


@pytest.mark.slow
def test_standard_errors_agree_with_the_bootstrap():
    fit = fitted(four_columns(9)[0], "columns")
    spreads = fit.bootstrap(n_replicates=200).replicates.means.std(0)
    np.testing.assert_allclose(fit.standard_errors().means, spreads, rtol=0.25)


@pytest.mark.parametrize("seed", [0, 1])
def test_useless_columns_are_not_chosen(seed):
    table = reduced(among_useless(seed)[0], Options(transform="auto"), "columns", [1, 2, 3, 4])
    assert table.columns == (0, 1, 2, 3, 4)
    assert table.directions.subspace.units.powers.values[15:18].tolist() == [0, 0, 0]


@pytest.mark.slow
def test_useless_columns_do_not_hide_the_groups():
    X, groups = among_useless(0)
    best = cp.cluster(X, 5, subspace="columns").best
    assert best.k == 3
    assert best.compare(groups).ari > 0.7


def test_powers_apply_to_the_columns():
    X, labels = four_columns(9)
    skewed = pd.DataFrame(np.exp(X - 30), columns=list("abcdefghi"))
    fit = fitted(skewed, "columns", transform="log")
    assert fit.compare(labels).ari > 0.95
    assert "4 of the 9 columns ('b', 'd', 'e', 'g')" in fit.summary()
    expected = log_density(fit, X - 30) - (X - 30).sum(1)
    np.testing.assert_allclose(fit.log_density(skewed), expected, rtol=1e-9)


def test_a_selection_is_of_whole_rows():
    X, _ = embedded(12)
    selection = quietly(cp.select, X, 3, models=[RATIO], subspace=4, n_starts=16)
    assert selection.table.bic.is_monotonic_increasing
    for fit in selection.fits:
        assert fit.log_likelihood == pytest.approx(log_density(fit, X).sum())


def test_only_a_wide_table_is_reduced_unasked():
    def width(X, **options):
        return reduced(X, Options(**options), "auto", [2]).X.shape[1]

    assert [width(embedded(p)[0]) for p in (20, 21, 3000)] == [20, 10, 10]
    assert width(with_gaps(embedded(30)[0], 0.1), missing="marginalize") == 30


@pytest.mark.parametrize(
    ("subspace", "options", "message"),
    [
        (0, {}, "number of principal components"),
        (True, {}, "number of principal components"),
        ("pca", {}, "number of principal components"),
        (5, {}, "at most 4"),
        (2, {"missing": "marginalize"}, "cannot be combined with missing"),
        (2, {"fixed": {"means": IRIS[:3]}}, "fixed means"),
        (2, {"noise": 10.0}, "volume of noise"),
        (2, {"resolution": 0.1}, "a resolution"),
        ("columns", {"init": SPECIES}, "init"),
    ],
)
def test_what_a_subspace_refuses(subspace, options, message):
    with pytest.raises(ValueError, match=message):
        cp.fit(IRIS, 3, subspace=subspace, **options)


def importance_by_inverses(fit):
    offsets = fit.means - fit.weights @ fit.means
    total = np.tensordot(fit.weights, fit.covariances, 1) + fit.weights * offsets.T @ offsets
    within = np.log(np.diagonal(np.linalg.inv(fit.covariances), 0, 1, 2))
    return (fit.weights @ within - np.log(np.diag(np.linalg.inv(total)))) / 2


def test_importance():
    X, labels = four_columns(9)
    fits = [fitted(X, "columns"), fitted(embedded(90)[0], 4), fitted(IRIS, None)]
    for fit in (*fits, cp.discriminant(X[:, :4], labels, cp.EigenRatio(128, "I"))):
        np.testing.assert_allclose(fit.importance, importance_by_inverses(fit), atol=1e-9)
    assert np.flatnonzero(fits[0].importance > 1e-9).tolist() == [1, 3, 4, 6]


def test_what_cannot_fit_in_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 2e9)
    with pytest.raises(ValueError, match=r"with 5000 columns.*VVI.*subspace=10"):
        cp.fit(np.random.default_rng(0).normal(size=(30, 5000)), 2, "VVV")


@pytest.mark.slow
def test_a_diagonal_fit_holds_no_matrix_of_the_columns(tmp_path):
    X, labels = embedded(3000, 60)
    X[:, :400] += 2 * labels[:, None]
    tracemalloc.start()
    fit = cp.fit(X, 3, cp.EigenRatio(100, "I"), n_starts=8)
    fit.save(tmp_path / "m")
    loaded = cp.load(tmp_path / "m")
    uses = [loaded.summary(), loaded.sample(10), loaded.importance, cp.plots.clusters(loaded, X)]
    largest = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert len(uses) == 4
    assert largest < 3 * 8 * 3000**2
    assert loaded.compare(labels).ari == 1


@pytest.mark.slow
def test_a_rule_on_many_columns_has_the_classes_own_covariances():
    X, labels = embedded(70, 900)
    scatters = np.array([np.cov(X[labels == j].T, bias=True) for j in range(3)])
    rule = cp.discriminant(X, labels, cp.Parsimonious.named("VVV", np.inf))
    np.testing.assert_allclose(rule.covariances, scatters, atol=1e-9)
    chosen = cp.discriminant(X, labels)
    assert (chosen.model.name, len(chosen.table), chosen.training_error) == ("EEE", 11, 0)
    pooled = np.tensordot(chosen.weights, scatters, 1)
    np.testing.assert_allclose(chosen.covariances[0], pooled, atol=1e-9)


def test_version_4_files_open():
    for name, X in {"subspace": embedded(12)[0], "diagonal": IRIS}.items():
        fit = cp.load(ROOT / "tests" / "saved" / f"{name}_v4.json")
        np.testing.assert_array_equal(fit.predict(X), fit.labels)
        assert fit.log_likelihood == pytest.approx(log_density(fit, X).sum())
