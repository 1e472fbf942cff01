"""Formats with types, each written by its own library."""

import decimal
import sys

import flowio
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import xlwt
from pyarrow import parquet
from scipy import sparse

from cpmbc_jax._tables.columns import choose
from cpmbc_jax._tables.reading import Hints, read_table

VALUES = np.array([[1.125, 2.25], [1.375, 2.625], [7.875, -2.125], [1.5, 0.5]])
FRAME = pd.DataFrame(VALUES, columns=["u", "v"])
LISTS, CODES = ["1,2", "none here", "3,4", "no"], [1.0, 2, 2, 1]


def read(path, **hints):
    return choose(read_table(str(path), Hints(**hints)), None, None, False)


def xlsx(path, rows=None):
    book = openpyxl.Workbook()
    for row in rows or [["u", "v", "items"], *zip(*VALUES.T, ["1,2", *"abc"])]:
        book.active.append(row)
    book.save(path)


def xls(path):
    book = xlwt.Workbook()
    book.add_sheet("About").write(0, 0, "Remarks")
    sheet = book.add_sheet("Data")
    for j, name in enumerate(["u", "v", "day"]):
        sheet.write(0, j, name)
    for i, (u, v) in enumerate(VALUES, 1):
        sheet.write(i, 0, u), sheet.write(i, 1, v)
        sheet.write(i, 2, 45_000 + i, xlwt.easyxf(num_format_str="YYYY-MM-DD"))
    book.save(path)


def arrow(path):
    exact = pa.array([decimal.Decimal(value) for value in VALUES[:, 1]])
    far = pa.array([2**62] * 4, pa.timestamp("us"))
    others = {"zip": [*"0192"], "to": far, "zoned": far.cast(pa.timestamp("us", "Europe/Paris"))}
    others["visits"] = pa.array([[2**62]] * 4, pa.list_(far.type))
    parquet.write_table(pa.table({"u": FRAME.u, "v": exact} | others), path)


def spss(path):
    labels = {"sex": {1: "f", 2: "m"}, "u": {99: "unknown"}}
    pyreadstat.write_sav(FRAME.assign(sex=CODES, items=LISTS), path, variable_value_labels=labels)


def stata(path):
    more = {"sex": pd.Categorical([*"fmmf"]), "day": pd.date_range("2020", periods=4)}
    FRAME.assign(**more).to_stata(path, write_index=False)


def r_data(path):
    rdata.write_rda(path, {"k": np.array([3.0]), "d": FRAME.assign(sex=pd.Categorical([*"1221"]))})


def arff(path):
    header = "% a remark\n@RELATION r\n@attribute 'u' REAL\n@ATTRIBUTE v\tnumeric\n"
    rows = "".join(f"{u}, {v},1,'a, b'\n" for u, v in VALUES)
    path.write_text(
        f"{header}@attribute 'a kind' {{0,1}}\n@attribute note string\n@data\n%\n{rows}"
    )


def npz(path):
    with path.open("wb") as file:
        np.savez(file, X=VALUES, y=np.array(CODES), note=np.array([{}]))


def fcs(path):
    with path.open("wb") as file:
        flowio.create_fcs(file, np.c_[VALUES, CODES].ravel().tolist(), ["u", "v", "Time"])


def h5ad(path):
    with h5py.File(path, "w") as store:
        store["obsm/X_pca"], store["obsm/X_umap"] = VALUES, -VALUES
        for name, index in (("obs", [*"abcd"]), ("var", ["g1", "g2"])):
            store[f"{name}/_index"] = index
            store[name].attrs.update(
                {"_index": "_index", "column-order": ["leiden"] * (name == "obs")}
            )
        store["obs/leiden/categories"], store["obs/leiden/codes"] = ["0", "1"], [0, 1, -1, 1]
        for part in ("data", "indices", "indptr"):
            store[f"X/{part}"] = getattr(sparse.csr_array(2 * VALUES), part)
        store["X"].attrs.update({"encoding-type": "csr_matrix", "shape": (4, 2)})


def rds(path):
    rdata.write_rds(path, FRAME, compression="xz")


@pytest.mark.parametrize(
    "write", [xlsx, xls, arrow, spss, stata, r_data, rds, arff, npz, fcs, h5ad]
)
def test_the_measurements_and_nothing_else(write, tmp_path):
    write(tmp_path / "data")
    found = read(tmp_path / "data")
    np.testing.assert_array_equal(found.X, VALUES)
    assert found.names == ["u", "v"] or write in (npz, h5ad)
    content = (tmp_path / "data").read_bytes()
    (tmp_path / "data").write_bytes(content[:40])
    with pytest.raises(ValueError, match=r"cannot be read as|the file has no rows"):
        read(tmp_path / "data")


@pytest.mark.parametrize(
    "row", ["'a, %b',{},{} % a remark", '"a, %b" {}\t {}', "  'a, \\%b' , {} , {},"]
)
def test_the_forms_of_a_row_of_arff(row, tmp_path):
    header = "@relation r\n@attribute note string\n@attribute u real\n@attribute v real\n@data\n"
    (tmp_path / "data").write_text(header + "\n".join(row.format(*one) for one in VALUES))
    found = choose(read_table(str(tmp_path / "data")), None, "note", False)
    assert (found.X.tolist(), set(found.labels)) == (VALUES.tolist(), {"a, %b"})


def test_choosing_an_embedding(tmp_path):
    h5ad(tmp_path / "data")
    np.testing.assert_array_equal(read(tmp_path / "data", sheet="umap").X, -VALUES)
    table = read_table(str(tmp_path / "data"), Hints(sheet="X"))
    found = choose(table, None, "leiden", False)
    assert (found.names, found.labels.tolist()) == (["g1", "g2"], ["0", "1", None, "1"])
    with pytest.raises(ValueError, match="no embedding 'tsne'; the embeddings are 'X_pca'"):
        read(tmp_path / "data", sheet="tsne")


def test_nothing_is_unpickled(tmp_path):
    npz(tmp_path / "data")
    with pytest.raises(ValueError, match="not safe to load"):
        read(tmp_path / "data", sheet="note")


def test_a_library_that_is_missing_is_named(tmp_path, monkeypatch):
    spss(tmp_path / "data")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ValueError, match="pip install pyreadstat"):
        read(tmp_path / "data")


def test_typed_cells_beside_text_with_decimal_commas(tmp_path):
    xlsx(tmp_path / "data", [["u", "v"], [1.101, "2,5"], [1.2, "3,25"], ["4,5", "7,5"]])
    assert read(tmp_path / "data").X.tolist() == [[1.101, 2.5], [1.2, 3.25], [4.5, 7.5]]


def test_formulas_that_were_never_calculated(tmp_path):
    xlsx(tmp_path / "data", [["u", "v", "ratio"], *([u, v, "=A2/B2"] for u, v in VALUES)])
    (message,) = read(tmp_path / "data").messages
    assert "'ratio' for formulas that were never calculated" in message
    xlsx(tmp_path / "data", [["u", "v"], *VALUES.tolist(), [2, "=A2"]])
    with pytest.raises(ValueError, match="line 6, column 'v': '=A2' is a formula that was never"):
        read(tmp_path / "data")
