import dataclasses
import datetime
import json
import pickle
import re

import jax.numpy as jnp
import numpy as np
import pytest
from oracles import IRIS, ROOT, SPECIES, quietly, with_gaps

import cpmbc_jax as cp
from cpmbc_jax._results import saved

FIXTURES = ROOT / "tests" / "saved"
MODELS = [
    cp.EigenRatio(np.inf),
    cp.Parsimonious(2, np.inf, 1.5, "E"),
    cp.GroupedCPC(2),
    cp.GroupedProportional(2),
]


def round_trip(result, path):
    result.save(path)
    loaded = cp.load(path)
    assert type(loaded) is type(result)
    for name in (name for name in dir(result) if not name.startswith("_") and name != "table"):
        if not callable(getattr(result, name)):
            np.testing.assert_equal(getattr(loaded, name), getattr(result, name), name)
    np.testing.assert_array_equal(loaded.predict_proba(IRIS), result.predict_proba(IRIS))
    assert loaded.predict(IRIS).tolist() == result.predict(IRIS).tolist()
    assert loaded.summary() == result.summary()
    return loaded


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_a_fit_round_trips_exactly(model, tmp_path):
    round_trip(
        cp.fit(cp.dataset("iris")[0], 3, model, init=SPECIES, standardize=True), tmp_path / "m"
    )


@pytest.mark.parametrize("labels", [["a", "é", "c"], [3, 2, 1], [(1, "x"), 2.5, "y"]])
def test_a_rule_round_trips_exactly(labels, tmp_path):
    rule = quietly(
        cp.discriminant, IRIS, [labels[j] for j in SPECIES], MODELS[:2], priors=[1, 2, 3]
    )
    assert round_trip(rule, tmp_path / "m").table.equals(rule.table)


def test_version_1_files_open():
    fit = cp.load(FIXTURES / "fit_v1.json")
    assert fit.model == cp.EigenRatio(128)
    np.testing.assert_array_equal(fit.predict(IRIS), fit.labels)
    assert fit.log_density(IRIS)[fit.labels >= 0].sum() == pytest.approx(fit.log_likelihood)
    assert (fit.entropy, fit.noise_weight, fit.missing) == (None, 0, "error")
    assert "best runs ended at this optimum" in fit.summary()
    rule = cp.load(FIXTURES / "discriminant_v1.json")
    assert np.mean(rule.predict(IRIS) != cp.dataset("iris")[1]) == rule.training_error


def test_a_version_2_file_opens():
    """It was fitted with gaps, noise, trimming, rounding and a fixed mean."""
    fit, rows = cp.load(FIXTURES / "fit_v2.json"), with_gaps(IRIS, 0.1)
    np.testing.assert_array_equal(fit.predict(rows), fit.labels)
    assert fit.means[2].tolist() == [5, 3.4, 1.5, 0.25]
    assert fit.resolution.tolist() == [0.1] * 4
    assert fit.noise_volume == pytest.approx(50)


@pytest.mark.parametrize("name", ["fit_v1", "fit_v2", "selected_v2", "discriminant_v2"])
def test_earlier_versions_are_gaussian_on_raw_columns_and_save_again(name, tmp_path):
    old = cp.load(FIXTURES / f"{name}.json")
    old.save(tmp_path / "new.json")
    assert json.loads((tmp_path / "new.json").read_text())["version"] == 4
    new = cp.load(tmp_path / "new.json")
    assert (new.df, new.powers, new.bic) == (np.inf, None, old.bic)
    np.testing.assert_array_equal(new.centres, old.means)


def test_a_version_2_selected_fit_and_rule_open():
    fit = cp.load(FIXTURES / "selected_v2.json")
    np.testing.assert_array_equal(fit.predict(IRIS), fit.labels)
    assert fit.log_density(IRIS).sum() == pytest.approx(fit.log_likelihood)
    rule = cp.load(FIXTURES / "discriminant_v2.json")
    assert np.mean(rule.predict(IRIS) != cp.dataset("iris")[1]) == rule.training_error
    assert len(rule.table) == 2


def test_version_3_files_open():
    """The first was fitted with gaps, trimming and rounding. All have tails and powers."""
    fit = cp.load(FIXTURES / "fit_v3.json")
    np.testing.assert_array_equal(fit.predict(with_gaps(IRIS, 0.1)), fit.labels)
    assert (fit.df, fit.bic) == pytest.approx((200, 534.812), abs=1e-3)
    assert fit.powers == pytest.approx([0.7257, 1.7186, 1.0868, 0.3104], abs=1e-4)
    chosen = cp.load(FIXTURES / "clustered_v3.json")
    np.testing.assert_array_equal(chosen.predict(IRIS), chosen.labels)
    assert chosen.log_density(IRIS).sum() == pytest.approx(chosen.log_likelihood)
    rule = cp.load(FIXTURES / "discriminant_v3.json")
    assert np.mean(rule.predict(IRIS) != cp.dataset("iris")[1]) == rule.training_error
    assert (rule.df, rule.powers.tolist(), len(rule.table)) == (4, [0] * 4, 2)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[:200], "damaged"),
        (lambda text: text.replace("0.3", "0.4", 1), "checksum does not match"),
        (lambda text: json.dumps(json.loads(text) | {"version": 5}), "version 5.*upgrade"),
        (lambda text: "[1]", "not a model saved by"),
    ],
)
def test_damaged_and_newer_files(spoil, message, tmp_path):
    (tmp_path / "m").write_text(spoil((FIXTURES / "fit_v1.json").read_text()))
    with pytest.raises(ValueError, match=message):
        cp.load(tmp_path / "m")


@dataclasses.dataclass(frozen=True)
class Floored(cp.CovarianceModel):
    floor: float

    def eigenvalues(self, variances, counts):
        return jnp.maximum(variances, self.floor)

    def n_covariance_parameters(self, k, p):
        return k * p * (p + 1) / 2


def test_a_pickle_holds_what_json_cannot(tmp_path):
    days = [datetime.date(2020, 1, 1 + j) for j in SPECIES]
    rule = cp.discriminant(IRIS, days, Floored(0.02))
    with pytest.raises(ValueError, match="defined outside the package"):
        rule.save(tmp_path / "m")
    loaded = pickle.loads(pickle.dumps(rule))
    assert loaded.model == Floored(0.02)
    assert loaded.predict(IRIS).tolist() == rule.predict(IRIS).tolist()


def test_a_pickle_is_versioned_and_names_no_file_of_the_results(monkeypatch):
    fit = cp.load(FIXTURES / "fit_v1.json")
    pickled = pickle.dumps([cp.Selection((fit,), "eigenratio", "bic"), cp.ConstrainedMixture()])
    assert set(re.findall(rb"cpmbc_jax\.\w+", pickled)) == {b"cpmbc_jax._models"}
    monkeypatch.setattr(saved, "VERSION", 0)
    with pytest.raises(ValueError, match=r"the pickle has format version 4.*upgrade"):
        pickle.loads(pickled)
