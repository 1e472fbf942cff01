import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from oracles import IRIS, SPECIES, group_mixture, quietly, with_gaps

import cpmbc_jax as cp

RATIO = cp.EigenRatio(16)


@dataclasses.dataclass(frozen=True)
class Ridge(cp.CovarianceModel):
    def eigenvalues(self, variances, counts):
        return variances + 0.1

    def n_covariance_parameters(self, k, p):
        return k * p * (p + 1) / 2


@dataclasses.dataclass(frozen=True)
class TwoKnownSpheres(cp.CovarianceModel):
    rotation = "I"

    def eigenvalues(self, variances, counts):
        return jnp.array([[0.1] * 4, [0.4] * 4])

    def n_covariance_parameters(self, k, p):
        return 0


def fitted(model=RATIO, X=IRIS, k=3, **options):
    return quietly(cp.fit, X, k, model, n_starts=8, **options)


def test_a_float32_solve_becomes_a_fit_in_its_own_order(tmp_path):
    mixture, info = cp.solve(IRIS, group_mixture(IRIS, 2 - SPECIES), RATIO)
    fit = cp.Fit.from_mixture(cp.dataset("iris")[0], mixture, RATIO)
    assert fit.converged and fit.binding == ("c",) and fit.columns
    assert np.allclose(fit.means, mixture.means) and np.allclose(fit.weights, mixture.weights)
    assert np.array_equal(fit.labels, oracles.log_joint(jax.device_get(mixture), IRIS).argmax(1))
    assert fit.log_likelihood == pytest.approx(float(info.log_likelihood), abs=1e-2)
    fit.save(tmp_path / "fit.json")
    assert cp.load(tmp_path / "fit.json").summary() == fit.summary()


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (cp.Parsimonious.named("VVE", c=128), {}),
        (cp.GroupedProportional(2, 128, 128), {}),
        (Ridge(), {}),
        (TwoKnownSpheres(), {"k": 2}),
        (RATIO, {"standardize": True, "sample_weight": 1.0 + SPECIES}),
        (RATIO, {"X": with_gaps(IRIS, 0.05), "missing": "marginalize", "noise": True}),
    ],
    ids=["shared axes", "classes", "ridge", "known", "standardized", "gaps and noise"],
)
def test_a_fit_comes_back_from_its_covariances(model, options):
    fit = fitted(model, **options)
    mixture = cp.Mixture.from_covariances(fit.weights, fit.means, fit.covariances)
    others = {name: value for name, value in options.items() if name not in ("X", "k")}
    if isinstance(model, TwoKnownSpheres):
        mixture = jax.tree.map(lambda a: a[np.argsort(mixture.volumes)], mixture)
    again = cp.Fit.from_mixture(options.get("X", IRIS), mixture, model, **others)
    assert again.converged and again.bic == pytest.approx(fit.bic, abs=1e-4)


def test_empty_components_at_the_end_are_dropped():
    fit = fitted(k=2)
    padded = jax.tree.map(lambda a: a[[0, 1, 0]], fit.mixture)
    again = cp.Fit.from_mixture(IRIS, padded._replace(weights=np.r_[fit.weights, 0]), RATIO)
    assert again.k == 2 and again.bic == pytest.approx(fit.bic)


def test_a_mixture_that_still_moves_is_kept_with_a_warning():
    mixture = group_mixture(IRIS, SPECIES)
    with pytest.warns(cp.FitWarning, match="has not converged"):
        fit = cp.Fit.from_mixture(IRIS, mixture, cp.EigenRatio(128))
    assert not fit.converged and np.allclose(fit.covariances, mixture.covariances)
    assert fit.log_likelihood == pytest.approx(oracles.log_density(mixture, IRIS).sum())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": cp.EigenRatio(4)}, "infeasible .* c is 4, but the ratio is 16"),
        ({"model": cp.Parsimonious.named("VVE", c=1e4)}, "not of that model's form"),
        ({"model": "VVV"}, "must have its constants"),
        ({"X": IRIS[:, :3]}, r"mixture.means must have shape \(3, 3\)"),
        ({"weights": np.full(3, 0.3)}, "pass noise"),
        ({"volumes": np.full(3, np.nan)}, "check info.status"),
        ({"fixed": {"weights": "equal"}}, "not the fixed ones"),
    ],
)
def test_what_does_not_go_together_is_refused(change, message):
    leaves = {name: value for name, value in change.items() if name in cp.Mixture._fields}
    given = {"X": IRIS, "mixture": fitted().mixture._replace(**leaves), "model": RATIO}
    with pytest.raises(ValueError, match=message):
        cp.Fit.from_mixture(**given | ({} if leaves else change))


def test_select_compares_the_given_models_as_they_are():
    models = [cp.EigenRatio(2), RATIO, cp.GroupedProportional(2, 128, 128), Ridge()]
    selection = quietly(cp.select, IRIS, 3, models=models, n_starts=32)
    cells = {(k, model) for k in (1, 2, 3) for model in models} - {(1, models[2])}
    assert {(fit.k, fit.model) for fit in selection.fits} == cells
    assert selection.table.bic.is_monotonic_increasing
    best = selection.best
    assert best.bic <= fitted(best.model, k=best.k).bic + 1e-4


def test_select_widens_only_the_models_that_are_named():
    X, groups = oracles.blobs()
    X[groups == 0] /= 100
    fits = quietly(cp.select, X, [2], models=["eigenratio", RATIO], n_starts=16).fits
    assert fits[0].model.c > 1000 and {fit.model.c for fit in fits[1:]} == {16, 128}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": []}, "at least one model"),
        ({"models": "VVV"}, "a list"),
        ({"models": [RATIO], "family": "grouped"}, "one of the two"),
        ({"models": ["full"]}, "VVV"),
        ({"models": [cp.GroupedCPC(4)]}, "at most 3 classes"),
    ],
)
def test_select_refuses_a_bad_list(options, message):
    with pytest.raises(ValueError, match=message):
        cp.select(IRIS, 3, **options)
