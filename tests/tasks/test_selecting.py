import itertools

import numpy as np
import pandas as pd
import pytest
from oracles import IRIS, REFERENCE, assert_feasible, blobs, data, quietly

import cpmbc_jax as cp
from cpmbc_jax._runtime.compilation import Call

X, TRUTH = blobs()


@pytest.fixture
def kernels(monkeypatch):
    """The kernels that a call needs, each of which is one compilation in a new process."""
    asked, run = set(), Call.run
    monkeypatch.setattr(Call, "run", lambda call: asked.add(call.key) or run(call))
    return asked


@pytest.mark.parametrize("k", [1, 2, 3])
def test_a_sweep_is_at_least_as_good_as_mclust(k):
    rows = pd.read_csv(REFERENCE / "mclust_grid.csv").query("data == 'iris' and k == @k")
    models = [cp.Parsimonious.named(name, 1e10) for name in rows.model]
    fits = quietly(cp.sweep, IRIS, k, models, n_starts=64)
    assert [fit.model for fit in fits] == models
    assert (np.array([fit.log_likelihood for fit in fits]) > rows.loglik - 0.01).all()
    if k == 1:
        assert len({round(fit.bic, 6) for fit in fits}) == 3


def test_a_looser_model_is_never_worse(kernels):
    noise = np.random.default_rng(0).standard_t(4, size=(80, 4))
    cells = list(itertools.product((1, 3, 50), (1, 4, 50), (1, 1.5, 50), range(3)))
    models = [cp.Parsimonious(*cell[:3], "IEV"[cell[3]]) for cell in cells]
    fits = quietly(cp.sweep, noise, 3, models, n_starts=4)
    assert len(kernels) == 2
    for fit in fits:
        assert_feasible(fit.mixture, fit.model)
    for (tight, a), (loose, b) in itertools.permutations(zip(cells, fits), 2):
        if np.all(np.less_equal(tight, loose)):
            assert b.log_likelihood > a.log_likelihood - 1e-7


@pytest.mark.slow
@pytest.mark.parametrize(("units", "mclust"), [((1, 1), 2314.32), ((60, 1), 4541.66)])
@pytest.mark.usefixtures("optimized")
def test_raw_units_do_not_cost_the_fit(units, mclust, kernels):
    selection = quietly(cp.select, data("faithful")[0] * units, n_starts=200)
    assert selection.best.bic <= mclust
    assert len(selection.table) > 9 * 14
    assert len(kernels) == 2
    assert selection.table.bic.is_monotonic_increasing
    assert selection.table.converged.all()


@pytest.mark.parametrize("criterion", ["bic", "icl", "cla"])
def test_the_eigenratio_grid(criterion):
    with pytest.warns(cp.FitWarning, match="largest k tried, 3.*; raise max_components"):
        selection = cp.select(X, [2, 3], family="eigenratio", criterion=criterion, n_starts=32)
    table = selection.table
    assert set(zip(table.k, table.c)) == set(itertools.product((2, 3), 2 ** np.arange(8)))
    assert table[criterion].is_monotonic_increasing
    assert selection.best.likelihood == ("classification" if criterion == "cla" else "mixture")
    np.testing.assert_array_equal(selection.best.labels, TRUTH)
    assert selection.ranked()[0].fit is selection.best


def test_a_binding_cap_is_reported():
    with pytest.warns(cp.FitWarning, match="cap c = 3; .* raise c_max"):
        selection = cp.select(IRIS, [2], family="eigenratio", c_max=3, n_starts=16)
    assert sorted(selection.table.c) == [1, 2, 3]


def test_selecting_with_trimming():
    rows = np.vstack([X, 500 * np.eye(4)])
    selection = quietly(cp.select, rows, 3, family="eigenratio", trim=4 / 124, n_starts=32)
    np.testing.assert_array_equal(selection.best.labels, np.append(TRUTH, [-1] * 4))
    legend = cp.plots.clusters(selection.best, rows).legends[0]
    assert legend.get_texts()[-1].get_text() == "trimmed"


def test_the_grouped_family():
    selection = quietly(cp.select, IRIS, [3], family="grouped", n_starts=64)
    values = selection.table.set_index("name").log_likelihood
    assert len(values) == 14 + 6
    for grouped, classical in (("1-CPC", "VVE"), ("1-PROP", "VEE"), ("3-CPC", "VVV")):
        assert values[grouped] == pytest.approx(values[classical], abs=1e-3)
    assert values["1-PROP"] < values["2-PROP"] < values["2-CPC"] < values["3-CPC"]
    assert selection.best.model.name == "2-PROP"


@pytest.mark.parametrize(
    "options",
    [
        {"family": "all"},
        {"criterion": "aic"},
        {"c_max": np.inf},
        {"max_components": []},
        {"init": TRUTH},
    ],
)
def test_bad_choices(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        cp.select(X, **options)


def test_an_explicit_tolerance_holds_for_every_cell():
    def table(**options):
        found = quietly(cp.select, IRIS, [2, 3], family="eigenratio", n_starts=16, **options)
        return {(fit.k, fit.model): fit.n_iter for fit in found.fits}

    explicit = table(tol=1e-10)
    assert explicit == table(tol=1.000001e-10)
    hopeless = (3, cp.EigenRatio(1))
    assert explicit[hopeless] > table()[hopeless]
