import runpy
import sys

import numpy as np
import pytest
from oracles import ROOT

import cpmbc_jax as cp

pytestmark = pytest.mark.filterwarnings("ignore::cpmbc_jax.FitWarning")


@pytest.fixture
def example(monkeypatch, tmp_path):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(ROOT / "examples")
        monkeypatch.setattr(sys, "argv", [name, *arguments])
        return runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")

    return run


@pytest.mark.slow
def test_parsimonious_grid(example):
    found = example("parsimonious_grid")
    at, cell = np.unravel_index(found["bic"].argmin(), found["bic"].shape)
    assert (found["ks"][at], found["models"][cell].rotation) == (3, "I")
    means = np.asarray(found["mixtures"].means[at, cell, :3, :2])
    assert np.allclose(means[means[:, 0].argsort()], [[0, 0], [2, 6], [6, 0]], atol=0.6)


def test_learn_projection(example):
    assert example("learn_projection")["alignment"] > 0.98


def test_custom_model(example):
    assert np.linalg.eigvalsh(example("custom_model")["fit"].covariances).min() == pytest.approx(
        0.02
    )


@pytest.mark.slow
def test_deconvolution(example):
    found = example("deconvolution")
    truth, mixture, order = found["truth"], found["mixture"], found["order"]
    assert found["info"].converged
    assert np.allclose(mixture.means[order], truth.means, atol=0.1)
    assert np.allclose(mixture.covariances[order], truth.covariances, atol=0.12)


@pytest.mark.slow
def test_covariate_weights(example):
    found = example("covariate_weights")
    assert found["info"].converged
    assert np.allclose(found["found"], found["true_coefficients"], atol=0.25)


@pytest.mark.slow
def test_hidden_markov(example):
    found = example("hidden_markov")
    assert found["info"].converged
    assert np.allclose(found["found"], found["true_transitions"], atol=0.04)
    assert np.allclose(found["emissions"].means[found["order"]], found["true_means"], atol=0.15)


@pytest.mark.slow
def test_adaptation(example):
    found = example("adaptation")
    scores, slopes = found["scores"], found["slopes"]
    best = cp.log_density(found["truth"], found["held_out"]).mean()
    assert best > scores.max() > max(scores[0], scores[-1]) + 0.3
    assert slopes[1] > 0 > slopes[-1]


@pytest.mark.slow
def test_online_em(example):
    found = example("online_em")
    truth, mixture, order = found["truth"], found["mixture"], found["order"]
    assert np.allclose(mixture.weights[order], truth.weights, atol=0.01)
    assert np.allclose(mixture.means[order], truth.means, atol=0.03)
    assert np.allclose(mixture.covariances[order], truth.covariances, atol=0.05)


@pytest.mark.slow
def test_known_covariances(example):
    selection = example("known_covariances")["selection"]
    assert (selection.best.model.name, selection.best.k) == ("KnownErrors", 3)
    assert np.allclose(selection.best.covariances, np.diag([0.25, 1, 0.04]))
    assert set(selection.table.name) == {"KnownErrors", "EII", "EEI", "VVV"}


@pytest.mark.slow
def test_network_through_a_fit(example):
    found = example("network_through_a_fit")
    assert found["fit"].converged
    assert found["fit"].compare(found["groups"]).ari > 0.9 > 0.3 > found["before"]


@pytest.mark.parametrize(
    "name",
    [
        *("adaptation", "covariate_weights", "deconvolution", "hidden_markov"),
        *("known_covariances", "network_through_a_fit", "online_em", "parsimonious_grid"),
    ],
)
def test_the_examples_of_new_methods_are_short_and_use_public_names(name):
    text = (ROOT / "examples" / f"{name}.py").read_text()
    assert len(text.splitlines()) < 70
    assert "._" not in text


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "printed", "figures"),
    [
        ("study_constants", "sk-random", 1),
        ("study_selection", "EEE", 0),
        ("olive_ranking", "5686.22", 1),
        ("covariance_classes", "-1247.69", 0),
    ],
)
def test_quick_modes(example, name, printed, figures, capsys, tmp_path, request):
    if name == "olive_ranking":
        request.getfixturevalue("optimized")
    example(name, "--quick")
    assert printed in capsys.readouterr().out
    assert len(list(tmp_path.glob("*.png"))) == figures


@pytest.mark.slow
@pytest.mark.usefixtures("optimized")
@pytest.mark.parametrize(
    "name", [path.stem for path in sorted((ROOT / "examples" / "gallery").glob("*.py"))]
)
def test_each_figure_of_the_gallery_has_its_script(example, name, tmp_path):
    example(f"gallery/{name}")
    assert [path.name for path in tmp_path.glob("*.png")] == [f"{name}.png"]
    assert f"gallery/{name}.png" in (ROOT / "docs" / "gallery.md").read_text(encoding="utf-8")


def test_covid_on_a_table_of_its_form(example, capsys, tmp_path):
    X, species = cp.dataset("iris")
    X.assign(label=species == "setosa").to_csv(tmp_path / "table.csv", index=False)
    example("covid", "table.csv", "--quick")
    assert "the paper's model: ARI 1.0000" in capsys.readouterr().out
