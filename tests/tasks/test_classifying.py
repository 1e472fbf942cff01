import numpy as np
import pandas as pd
import pytest
from oracles import (
    EXTERNAL,
    IRIS,
    REFERENCE,
    SPECIES,
    blobs,
    data,
    group_statistics,
    log_joint,
    quietly,
)
from scipy import special
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp

CPC, PROP, named = cp.GroupedCPC, cp.GroupedProportional, cp.Parsimonious.named
MALES, SOUTH = {"BM", "OM"}, {"North-Apulia", "South-Apulia", "Calabria", "Sicily"}
RATIO = cp.EigenRatio(100)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "model", "complete", "mixture", "count", "classes"),
    [
        ("crabs", CPC(2, 1e5, 1e5), -1287.486, -1271.446, 60, [MALES]),
        ("crabs", PROP(2, 1e5, 1e5), -1295.046, -1278.338, 52, [MALES]),
        ("olive", CPC(2, 1e4, 1e4), -20491.904, -20452.551, 200, [SOUTH]),
        ("olive", CPC(3, 1e4, 1e4), -20372.216, -20332.830, 228, [SOUTH, {"Umbria"}]),
        ("olive", PROP(3, 1e4, 1e4), -20547.067, -20504.040, 186, [SOUTH, {"Umbria"}]),
        ("sim_cpc", CPC(2), -2047.422, -1874.838, 26, [{1, 3, 5}]),
        ("sim_prop", PROP(2), -1999.825, -1853.315, 22, [{1, 3, 5}]),
    ],
)
def test_the_covariance_classes_of_the_paper(name, model, complete, mixture, count, classes):
    if not name.startswith("sim"):
        X, y = cp.dataset(name)
    elif EXTERNAL.exists():
        X = pd.read_csv(EXTERNAL / f"{name}.csv")
        y = X.pop("group")
    else:
        pytest.skip("the paper's simulated samples are not distributed")
    rule = cp.discriminant(X, y, model)
    assert rule.complete_log_likelihood > complete - 0.01
    assert rule.log_likelihood == pytest.approx(mixture, abs=0.01)
    assert rule.n_parameters == count
    found = [set(rule.classes[rule.covariance_classes == g]) for g in range(model.n_classes)]
    assert all(members in found for members in classes)


def test_the_classical_models_reach_mclust():
    for row in pd.read_csv(REFERENCE / "mclust_from_labels.csv").itertuples():
        rule = cp.discriminant(*data(row.data, row.standardized), named(row.model))
        assert rule.complete_log_likelihood > row.complete_loglik_after_m_step - 1e-3
    crabs = cp.discriminant(*cp.dataset("crabs"), named("EEV"))
    assert (crabs.log_likelihood, crabs.n_parameters) == pytest.approx((-1247.693, 65), abs=1e-3)
    olive = cp.discriminant(*cp.dataset("olive"), named("VVE"))
    assert olive.log_likelihood > -20595.49
    assert olive.n_parameters == 172


@pytest.mark.parametrize(
    ("family", "n_classes", "name"),
    [(CPC, 1, "VVE"), (PROP, 1, "VEE"), (CPC, 4, "VVV"), (PROP, 4, "VVV")],
)
def test_the_extreme_numbers_of_classes(family, n_classes, name):
    X, y = data("crabs")
    grouped, classical = (
        cp.discriminant(X, y, m) for m in (family(n_classes, 1e9, 1e9), named(name))
    )
    np.testing.assert_allclose(grouped.covariances, classical.covariances, rtol=1e-5)
    assert grouped.n_parameters == classical.n_parameters
    assert len(set(grouped.covariance_classes)) == n_classes


def test_the_model_is_chosen_by_bic():
    rule = cp.discriminant(*cp.dataset("crabs"))
    assert rule.model.name == "2-PROP"
    assert len(rule.table) == 14 + 4
    assert rule.bic == rule.table.bic.min()
    assert "training error" in rule.summary()


@pytest.mark.parametrize(
    "labels", [["a", "b", "c"], [7, -1, 3], [(1, 2), "x", 2.5], [True, False, 2]]
)
def test_any_labels(labels):
    X, truth = blobs()
    y = [labels[j] for j in truth]
    assert cp.discriminant(X, y, RATIO).predict(X).tolist() == y


def test_priors_move_only_the_predictions():
    plain = cp.discriminant(IRIS, SPECIES, RATIO)
    tilted = cp.discriminant(IRIS, SPECIES, RATIO, priors={2: 0.01, 0: 0.01, 1: 0.98})
    assert tilted.bic == plain.bic
    expected = special.softmax(log_joint(plain, IRIS) + np.log([0.01, 0.98, 0.01]), 1)
    np.testing.assert_allclose(tilted.predict_proba(IRIS), expected, atol=1e-12)


def test_a_class_with_fewer_rows_than_columns():
    X, y = IRIS[:102], SPECIES[:102]
    with pytest.warns(cp.FitWarning, match="class '2' has 2 rows for 4 columns"):
        assert cp.discriminant(X, y, cp.Parsimonious(8, 50, 4)).training_error < 0.03
    with pytest.raises(ValueError, match=r"singular.*finite"):
        cp.discriminant(X, y, named("VVV"))


@pytest.mark.slow
def test_missing_labels_are_used_semi_supervised():
    known = np.arange(150) % 6 == 0
    rule = cp.discriminant(IRIS, np.where(known, SPECIES, np.nan), RATIO)
    joint = log_joint(rule, IRIS)
    shares = np.where(known[:, None], np.eye(3)[SPECIES], special.softmax(joint, 1))
    np.testing.assert_allclose(rule.means, shares.T @ IRIS / shares.sum(0)[:, None], atol=1e-6)
    assert np.mean(rule.predict(IRIS) == SPECIES) > 0.95
    assert rule.leave_one_out().error < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("model", [cp.EigenRatio(5), cp.Parsimonious(2, 8, 1.2, "E")], ids=str)
def test_leave_one_out_equals_refitting(model):
    X, y = blobs(60, gap=1.5)
    rule = cp.discriminant(X, y, model)
    refitted = [
        cp.discriminant(np.delete(X, i, 0), np.delete(y, i), model).predict(X[[i]])[0]
        for i in range(60)
    ]
    error, predictions = rule.leave_one_out()
    np.testing.assert_array_equal(predictions, refitted)
    assert error == np.mean(refitted != y) > rule.training_error


def test_cross_validation_equals_refitting():
    X, y = blobs(90, gap=1.5)
    found = cp.discriminant(X, y, RATIO).cross_validate(5, 0.7, seed=3)
    for out, error in zip(np.random.default_rng(3).random((5, 90)) >= 0.7, found.errors):
        assert error == np.mean(cp.discriminant(X[~out], y[~out], RATIO).predict(X[out]) != y[out])
    assert found.error == found.errors.mean()


@pytest.mark.parametrize("family", [CPC, PROP])
def test_a_hundred_matrices_in_four_classes(family):
    rng, truth = np.random.default_rng(0), np.arange(100) % 4
    matrices = []
    for angle in truth * np.pi / 8:
        root = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]) * [3, 1]
        matrices.append(rng.uniform(0.5, 2) * np.cov(root @ rng.normal(size=(2, 200))))
    found = cp.classify_covariances(matrices, np.full(100, 200), family(4))
    assert found.converged
    assert adjusted_rand_score(truth, found.classes) == 1


def test_classifying_covariances_equals_discriminant_analysis():
    X, y = data("crabs")
    counts, _, scatters = group_statistics(X, y)
    found, rule = cp.classify_covariances(scatters, counts, PROP(2)), cp.discriminant(X, y, PROP(2))
    np.testing.assert_allclose(found.covariances, rule.covariances, rtol=1e-5)
    assert found.log_likelihood + 200 * np.log(1 / 4) == pytest.approx(rule.complete_log_likelihood)
    with pytest.raises(ValueError, match="covariance 0 is not symmetric and positive"):
        cp.classify_covariances(-scatters, counts, PROP(2))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (SPECIES[1:], {}, "one label for each row"),
        (0 * SPECIES, {}, "at least 2 classes"),
        (SPECIES, {"priors": [1, 2]}, "priors must be 3"),
        (SPECIES, {"sample_weight": SPECIES}, "class '0' has weight zero"),
    ],
)
def test_bad_input(y, options, message):
    with pytest.raises(ValueError, match=message):
        quietly(cp.discriminant, IRIS, y, RATIO, **options)
