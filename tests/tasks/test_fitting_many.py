import numpy as np
import pandas as pd
import pytest
from oracles import IRIS, SPECIES, blobs, group_mixture, log_density, quietly

import cpmbc_jax as cp

RATIO, NAMES = cp.EigenRatio(128), list("abcd")
TABLES = [blobs(n, seed=n, gap=5)[0] * 10.0 ** (n % 5) for n in range(60, 200, 4)]


def assert_like_fit(fits, tables, model=RATIO, **options):
    for found, table in zip(fits, tables, strict=True):
        alone = quietly(cp.fit, table, 3, model, n_starts=16, **options)
        assert found.model == alone.model
        assert found.bic == pytest.approx(alone.bic, abs=1e-5)
        np.testing.assert_array_equal(found.labels, alone.labels)


@pytest.mark.slow
def test_each_table_gets_the_fit_that_it_would_get_alone(tmp_path):
    stages = []
    fits = cp.fit_many(TABLES, 3, RATIO, n_starts=16, progress=lambda *now: stages.append(now))
    assert_like_fit(fits, TABLES)
    assert stages == [("fitting 35 tables", 0), ("fitting 35 tables", 32 / 35)]
    assert fits[3].log_likelihood == pytest.approx(log_density(fits[3], TABLES[3]).sum())
    assert fits[3].standard_errors().means.shape == (3, 4)
    fits[3].save(tmp_path / "m")
    assert cp.load(tmp_path / "m").bic == fits[3].bic


@pytest.mark.slow
def test_default_bounds_follow_each_table_and_trimming_holds():
    tables = [
        np.vstack([table, 1e3 * table[:3]]) for table in (TABLES[0], TABLES[5] * [1, 9, 1, 1])
    ]
    fits = cp.fit_many(tables, 3, n_starts=16, trim=0.04)
    assert fits[0].model != fits[1].model
    assert_like_fit(fits, tables, None, trim=0.04)


def test_the_forms_of_input():
    cube = np.stack([table[:60:2] for table in TABLES[:3]])
    expected = [fit.bic for fit in quietly(cp.fit_many, cube, 3, RATIO, n_starts=16)]
    frames = {key: pd.DataFrame(table, columns=NAMES) for key, table in zip("zxy", cube)}
    long = pd.concat(frames, names=["gene"]).reset_index(level=0).assign(other=1)
    frames["x"] = frames["x"][NAMES[::-1]]
    for tables in (frames, long.drop(columns="other").groupby("gene"), long.groupby("gene")[NAMES]):
        fits = quietly(cp.fit_many, tables, 3, RATIO, n_starts=16)
        assert [fits[key].bic for key in "zxy"] == pytest.approx(expected)
        assert fits["x"].columns == tuple(NAMES)


def test_weights_and_starts_for_each_table():
    weights = {"b": None, "a": np.arange(150) % 3}
    fits = cp.fit_many({"a": IRIS, "b": IRIS}, 3, RATIO, n_starts=16, sample_weight=weights)
    assert_like_fit([fits["a"]], [IRIS], sample_weight=weights["a"])
    for init in (group_mixture(IRIS, SPECIES), [SPECIES, SPECIES[::-1]]):
        fits = cp.fit_many([IRIS, IRIS[::-1]], 3, RATIO, init=init)
        assert [fit.log_likelihood for fit in fits] == pytest.approx([-180.185477] * 2)


@pytest.mark.slow
def test_an_exhaustive_search_and_its_one_warning():
    with pytest.warns(cp.FitWarning) as caught:
        fits = cp.fit_many(
            [IRIS] * 9, 3, RATIO, n_starts=16, search="exhaustive", max_iter=2, tol=0
        )
    assert [fit.n_iter for fit in fits] == [2 * (2 + 1)] * 9
    assert [str(warning.message).split(":")[0] for warning in caught] == [
        "table 0 (and likewise 1, 2, 3, 4, 5 and 3 more)"
    ]


def test_a_table_too_large_for_the_batch_is_fitted_alone():
    assert_like_fit(
        cp.fit_many(TABLES[:2], 3, RATIO, n_starts=16, memory_budget=1 << 16), TABLES[:2]
    )


def test_a_table_that_cannot_be_fitted_costs_no_other():
    tables = {"short": IRIS[:3], "good": TABLES[0], "flat": IRIS * [1, 1, 1, 0]}
    with pytest.warns(cp.FitWarning) as caught:
        fits = cp.fit_many(tables, 3, cp.EigenRatio(np.inf), n_starts=16)
    text = "\n".join(str(warning.message) for warning in caught)
    assert "no fit (None) for table 'short': k = 3 components need more" in text
    assert "no fit (None) for table 'flat': every start" in text
    assert (fits["short"], fits["flat"]) == (None, None)
    assert_like_fit([fits["good"]], TABLES[:1], cp.EigenRatio(np.inf))


@pytest.mark.parametrize(
    ("tables", "options", "message"),
    [
        ([IRIS, IRIS * [1, np.nan, 1, 1]], {}, "table 1: X contains NaN at row 0, column 1"),
        (
            {"a": IRIS, "b": IRIS[:, :3]},
            {},
            "table 'b': it has 3 columns, but the first table has 4",
        ),
        ([pd.DataFrame(IRIS, columns=list(c)) for c in ("abcd", "abce")], {}, "table 1.*'d', 'e'"),
        ([IRIS, IRIS], {"sample_weight": [None, np.ones(3)]}, "table 1: sample_weight must"),
        ([IRIS, IRIS], {"sample_weight": np.ones(150)}, "one entry for each table"),
        ({"a": IRIS}, {"init": {"b": SPECIES}}, "none for table 'a'"),
        ([IRIS, IRIS], {"init": [SPECIES, SPECIES % 2]}, "table 1: init has 2 distinct"),
        ([IRIS[:2], IRIS[:3]], {}, "no table could be fitted; table 0"),
        (IRIS, {}, "a single table; use fit"),
        ([], {}, "is empty"),
        ("tables.csv", {}, "must be a list of tables"),
    ],
)
def test_bad_input_is_refused_before_any_work(tables, options, message):
    with pytest.raises(ValueError, match=message):
        cp.fit_many(tables, 3, RATIO, progress=lambda *_: pytest.fail("work began"), **options)
