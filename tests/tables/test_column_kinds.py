"""What a file says of a column decides how it is read, and whether it is clustered."""

import warnings

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt
from scipy import sparse

from cpmbc_jax import FitWarning
from cpmbc_jax._tables.columns import choose
from cpmbc_jax._tables.numerals import number, split_unit
from cpmbc_jax._tables.output import labelled_rows, write_csv
from cpmbc_jax._tables.reading import Hints, read_table
from cpmbc_jax._tables.table import reading

RNG = np.random.default_rng(0)
VALUES, CLINICS = RNG.random((30, 2)).round(3), RNG.choice([3, 7, 12, 40], 30)
FRAME = pd.DataFrame(VALUES, columns=["a", "b"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data"


def read(path, label=None, **hints):
    return choose(read_table(str(path), Hints(**hints)), None, label, False)


def stata(path):
    labels = {"z": dict(zip([3, 7, 12, 40], "wxyy")), "a": {99: "unknown"}}
    FRAME.assign(z=CLINICS).to_stata(path, write_index=False, value_labels=labels)


def spss(values, **about):
    return lambda path: pyreadstat.write_sav(FRAME.assign(z=values * 1.0), path, **about)


MONTHS = pd.period_range("2020-01", periods=41, freq="M")[CLINICS]


@pytest.mark.parametrize(
    ("write", "role"),
    [
        (FRAME.assign(z=pd.Categorical(CLINICS)).to_parquet, "categories"),
        (FRAME.assign(z=MONTHS).to_parquet, "dates"),
        (FRAME.assign(z=MONTHS).to_feather, "dates"),
        (stata, "labelled codes"),
        (spss((CLINICS + 150_000) * 86400, variable_format={"z": "QYR8"}), "dates"),
        (spss(CLINICS, variable_measure={"z": "nominal"}), "categories"),
    ],
)
def test_a_column_that_is_marked_as_no_measurement(path, write, role):
    write(path)
    assert (read(path).X.tolist(), read(path).left_out) == (VALUES.tolist(), {"z": role})


def test_repeated_labels_in_stata_concern_only_their_variable(path):
    labels = {
        name: dict(zip([3, 7, 12, 40], words)) for name, words in (("y", "wxyy"), ("z", "abcd"))
    }
    frame = FRAME.assign(y=CLINICS, dose=CLINICS, z=CLINICS)
    frame.to_stata(path, write_index=False, value_labels=labels)
    assert read(path).left_out == {"y": "labelled codes", "z": "labelled codes"}


def test_periods_are_spelled_out(path):
    FRAME.assign(z=MONTHS).to_parquet(path)
    assert read(path, "z").labels.tolist() == [*map(str, MONTHS)]


@pytest.mark.parametrize("name", ["id", "respnr"])
def test_labelled_items_are_used_and_not_the_case_number(path, name):
    items = pd.DataFrame(RNG.integers(1, 6, (30, 3)), columns=["q1", "q2", "q3"])
    labels = {item: dict(enumerate("vwxyz", 1)) for item in items}
    frame = pd.concat([pd.Series(RNG.permutation(30) + 1001, name=name), items], axis=1)
    pyreadstat.write_sav(frame, path, variable_value_labels=labels)
    found = read(path)
    assert (found.names, found.left_out) == (["q1", "q2", "q3"], {name: "case numbers"})
    assert "taken as measurements" in found.messages[0]


def test_a_case_number_alone_is_not_clustered(path):
    pd.DataFrame({"id": CLINICS, "town": "Ely"}).to_csv(path, index=False)
    with pytest.raises(ValueError, match=r"no column of measurements is left among id \(case"):
        read(path)


def h5_frame(store, name, columns):
    group = store.create_group(name)
    group["_index"] = np.array([f"c{i}" for i in range(30)], "S")
    group.attrs.update({"_index": "_index", "column-order": [*columns]})
    for own, values in columns.items():
        group[own] = values
    return group


def test_anndata_07_with_a_frame_as_its_embedding(path):
    with h5py.File(path, "w") as store:
        h5_frame(store, "obsm/protein", {"cell": VALUES[:, 0], "CD4": VALUES[:, 1]})
        obs = h5_frame(store, "obs", {"kind": np.resize(np.int8([0, 1, -1]), 30)})
        obs["__categories/kind"] = np.array(["B", "T"], "S")
        obs["kind"].attrs["categories"] = obs["__categories/kind"].ref
    found = read(path, "kind")
    assert (found.names, found.X.tolist()) == (["cell", "CD4"], VALUES.tolist())
    assert found.labels[:3].tolist() == ["B", "T", None]


def test_anndata_06(path):
    with h5py.File(path, "w") as store:
        store["obs"] = np.array(
            [("c", i % 2) for i in range(30)], [("index", "S4"), ("kind", "i1")]
        )
        store["var"] = np.array([("g1",), ("g2",)], [("index", "S4")])
        store["uns/kind_categories"] = np.array(["B", "T"], "S")
        store["obsm"] = np.array([(row,) for row in VALUES], [("X_pca", "f8", 2)])
        for part in ("data", "indices", "indptr"):
            store[f"X/{part}"] = getattr(sparse.csr_array(-VALUES), part)
        store["X"].attrs.update({"h5sparse_format": "csr", "h5sparse_shape": (30, 2)})
    found, genes = read(path, "kind"), read(path, sheet="X")
    assert (found.X.tolist(), found.labels[:2].tolist()) == (VALUES.tolist(), ["B", "T"])
    assert (genes.names, genes.X.tolist()) == (["g1", "g2"], (-VALUES).tolist())


def workbook(path, rows, merged=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged:
        book.active.merge_cells(cells)
    book.save(path)


ROWS = [["kind", "a", "b"], *(["xy"[i >= 15], *row] for i, row in enumerate(VALUES.tolist()))]
KINDS = [row[0] for row in ROWS[1:]]


def test_merged_cells_of_xlsx(path):
    workbook(path, [["Survey"], *ROWS], ["A1:C1", "A3:A17", "A18:A32"])
    found = read(path, "kind")
    assert (found.labels.tolist(), found.X.tolist()) == (KINDS, VALUES.tolist())
    tall = [ROWS[0], *(row for one in ROWS[1:] for row in (one, []))]
    workbook(path, tall, [f"{c}{i}:{c}{i + 1}" for c in "ABC" for i in range(2, 62, 2)])
    assert read(path).X.tolist() == VALUES.tolist()


def test_merged_cells_of_xls(path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for i, (_, a, b) in enumerate(ROWS):
        sheet.write(i, 1, a), sheet.write(i, 2, b)
    for first, last, kind in ((0, 0, "kind"), (1, 15, "x"), (16, 30, "y")):
        sheet.write_merge(first, last, 0, 0, kind)
    book.save(path)
    assert read(path, "kind").labels.tolist() == KINDS


def test_a_percentage_as_text_among_fractions(path):
    workbook(path, [*ROWS, ["y", 0.5, "45%"]])
    with pytest.raises(ValueError, match="line 32, column 'b': '45%' is a percentage written"):
        read(path)
    path.write_text("a,b\n1.5,45%\n2.5,0\n0.5,12%\n4.5,30\n")
    assert read(path).X[:, 1].tolist() == [45, 0, 12, 30]


@pytest.mark.parametrize(
    ("words", "n_kept"),
    [(["Mean", "SD"], 0), (["n", "Min", "Average:", "Std. Dev."], 0), (["SD"], 1), (["Max"], 1)],
)
def test_rows_that_summarize_the_others(path, words, n_kept):
    workbook(path, [*ROWS, [], *([word, 0.5, 0.3] for word in words)])
    assert len(read(path).X) == 30 + n_kept


@pytest.mark.parametrize("entry", ["10³", "12¹", "1₂", "②", "2½"])
def test_raised_digits_are_no_digits(entry):
    assert number(entry, ".") is None and not (entry[-1] in "³¹₂" and split_unit(entry))


def test_the_weights_of_arff(path):
    head = "@relation t\n@attribute a numeric\n@attribute b numeric\n@data\n"
    path.write_text(head + "1.5,2.5,{2}\n2.5,3.1\n0.5,1.1, { 0.5 } % a remark\n")
    assert (read(path).X[:, 1].tolist(), read(path).weights.tolist()) == (
        [2.5, 3.1, 1.1],
        [2, 1, 0.5],
    )


def test_written_rows_have_one_decimal_mark(path):
    path.write_text("a;b;note\n1,125;1.200,5 mm;1,2\n1,375;3,25 mm;x\n1,500;4 mm;y\n")
    table = read_table(str(path))
    rows = labelled_rows(table, np.arange(3), ["cluster", "p"], [0, 0, 0], np.full((3, 1), 0.375))
    write_csv(path, rows)
    assert path.read_text().splitlines()[1] == '1.125,1200.5 mm,"1,2",0,0.375'


def test_a_library_that_has_guessed_is_heard():
    with pytest.warns(FitWarning, match="Stata files says: assuming latin-1") as caught:  # noqa: SIM117
        with reading("Stata"):
            warnings.warn("assuming latin-1", UnicodeWarning, stacklevel=1)
            warnings.warn("Workbook contains no default style", stacklevel=1)
    assert len(caught) == 1
