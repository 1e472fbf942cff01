import numpy as np
import pandas as pd
import pytest
from oracles import IRIS, SPECIES, quietly
from scipy import special
from sklearn.metrics import adjusted_rand_score

import cpmbc_jax as cp

RATIO = cp.EigenRatio(128)


@pytest.fixture(scope="module")
def selection():
    frame = pd.DataFrame(IRIS, columns=["<script>", "a & b", "$x$", "d"])
    return quietly(cp.select, frame, 3, family="eigenratio", n_starts=128)


def test_the_table_has_each_fits_figures(selection):
    for fit, row in zip(selection.fits, selection.table.itertuples()):
        chances = fit.predict_proba(IRIS)
        doubt = special.entr(chances).sum() / 150 / np.log(fit.k) if fit.k > 1 else 0
        assert fit.entropy == row.entropy == pytest.approx(1 - doubt)
        assert fit.aic == row.aic == pytest.approx(2 * (fit.n_parameters - fit.log_likelihood))
        assert row.smallest_share == np.bincount(fit.labels, minlength=fit.k).min() / 150


def test_the_winner_is_judged_by_starts_of_its_own(selection):
    best = selection.best
    assert best.n_starts == 64
    assert best.optima[0] == (pytest.approx(best.log_likelihood), 3)
    assert "64 tried; 3 of the 3 best runs ended at this optimum" in selection.summary()


def test_a_notebook_gets_tables_with_the_names_escaped(selection):
    rule = cp.discriminant(IRIS, np.take(["<b>", "y", "z"], SPECIES), RATIO)
    for result, raw in ((selection, "<script>"), (selection.best, "$x$"), (rule, "<b>")):
        assert "<table" in result._repr_html_()
        assert raw not in result._repr_html_()
    assert "&lt;script&gt;" in selection._repr_html_()


def test_comparing_with_known_labels():
    fit, known = cp.fit(IRIS, 3, RATIO, n_starts=32), np.take(["x", "y", None], SPECIES)
    ari, table = fit.compare(known)
    assert ari == pytest.approx(adjusted_rand_score(SPECIES[:100], fit.labels[:100]))
    np.testing.assert_array_equal(table, pd.crosstab(known, fit.labels))
    assert fit.merged(1).compare(SPECIES).ari == 0
