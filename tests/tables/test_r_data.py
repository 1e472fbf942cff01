"""R's kinds of column, from a file that frames.R wrote."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata

from cpmbc_jax._tables.columns import choose
from cpmbc_jax._tables.reading import Hints, read_table

PLAIN = np.array([[1.5, 2.25, -3, 0.5], [0.125, 7, 2.5, 1]]).T
Z, NAN = np.array([100.5, 101.5, 104.5, 109.5]), np.nan


def table_of(name):
    return read_table(str(Path(__file__).with_name("frames.rda")), Hints(sheet=name))


def read(name):
    return choose(table_of(name), None, None, False, gaps=True)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("integer64", [2**32 + 1000, 7, -5, NAN]),
        ("shifted_ts", Z),
        ("reversed_ts", Z),
        ("scaled", (Z - 100) / 2),
        ("user_missing", [NAN, 1.5, NAN, 2.5]),
        ("with_na", [NAN, 2.5, NAN, 4]),
        ("whole_na", [NAN, 20, 3, 45]),
        ("duration", Z),
    ],
)
def test_columns_of_measurements(name, values):
    found = read(name)
    assert (found.names, found.left_out, found.messages) == (["a", "b", "z"], {}, [])
    np.testing.assert_array_equal(found.X[:, 2], values)


@pytest.mark.parametrize(
    ("name", "role", "entries"),
    [
        ("factor", "categories", ["u", "", "v"]),
        ("logical", "text", ["True", "", "False"]),
        ("date", "dates", ["2020-01-31", "", "1960-05-01"]),
        ("moment", "dates", ["2020-01-31T12:30:00"]),
        ("codes", "labelled codes", [1, 2, 2]),
        ("listed", "nested values", [""]),
        ("strange", "R's class circular, which is not understood", [100.5]),
    ],
)
def test_other_columns(name, role, entries):
    found = read(name)
    assert (found.X.tolist(), found.left_out) == (PLAIN.tolist(), {"z": role})
    assert table_of(name).columns[2][: len(entries)].tolist() == entries
    assert bool(found.messages) == (name in ("codes", "strange"))


@pytest.mark.parametrize(
    ("name", "names", "values"),
    [
        ("twice", ["a", "b", "a_2", "b_2"], np.c_[PLAIN, PLAIN + 10]),
        ("matrix_column", ["a", "b", "z.u", "z.v"], np.c_[PLAIN, Z, -Z]),
        ("nested", ["a", "b", "z.a", "z.b"], np.c_[PLAIN, 2 * PLAIN]),
        ("several_ts", ["a", "b"], PLAIN),
        ("one_ts", ["x1"], Z[:, None]),
        ("bare_matrix", ["x1", "x2"], PLAIN),
    ],
)
def test_shapes_of_table(name, names, values):
    assert (read(name).names, read(name).X.tolist()) == (names, values.tolist())


def test_row_names_go_with_the_rows():
    assert table_of("named_rows").columns[-1].tolist() == ["Alabama", "Alaska", "Łódź", "Ohio"]
    assert read("named_rows").left_out == {}


def test_what_is_no_table_is_named():
    with pytest.raises(ValueError, match="'a_function' is not a data frame"):
        read("a_function")


def test_an_rds_file_in_text_is_no_table_of_one_column(tmp_path):
    frame = pd.DataFrame(PLAIN, columns=["a", "b"])
    rdata.write_rds(tmp_path / "data", frame, file_format="ascii", compression=None)
    assert np.array_equal(np.transpose(read_table(str(tmp_path / "data")).columns), PLAIN)
