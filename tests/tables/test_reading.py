import bz2
import gzip
import io
import lzma
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.io import savemat

from cpmbc_jax._tables.columns import choose
from cpmbc_jax._tables.reading import Hints, read_table

VALUES = np.array([[1234.5, 0.25], [2000.0, -1.5], [987.25, 3.0], [15000.75, 0.5]])
NAMES = ["größe", "b"]
CLEAN = "größe,b\n1234.5,0.25\n2000,-1.5\n987.25,3\n15000.75,0.5\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=None, drop_missing=False, **hints):
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return choose(read_table(str(path), Hints(**hints)), wanted, None, drop_missing)

    return read


def saved(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


FRAME = pd.DataFrame(VALUES, columns=NAMES)
SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": EUROPEAN,
    "european thousands": EUROPEAN.replace("1234", "1.234").replace("2000", "2.000"),
    "spaced thousands": EUROPEAN.replace("15000", "15\u00a0000").replace("-", "−"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("2000", '"2,000"'),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "title": "Survey, 2024\n\nExported today\n" + CLEAN,
    "padded title": "Survey,\n,\n" + CLEAN,
    "comments": "# from the lab\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,\n"),
    "stray spaces": CLEAN.replace(",", " ,  ").replace("\n", " \n "),
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "whitespace": CLEAN.replace(",", "  \t "),
    "whitespace and decimal commas": EUROPEAN.replace(";", " "),
    "R's write.csv": FRAME.set_axis([3, 8, 9, 20]).to_csv(quoting=2),
    "R's write.table": FRAME.set_axis(list("1234")).to_csv(sep=" ", index_label=False, quoting=2),
    "xlsx": saved(lambda stream: FRAME.to_excel(stream, startrow=2, startcol=1)),
    "parquet": saved(FRAME.to_parquet),
    "parquet of text alone": saved(FRAME.astype(str).to_parquet),
    "runs of tabs": CLEAN.replace(",", "\t")
    .replace("2000\t", "2000\t\t")
    .replace("5\t3", "5\t\t\t3"),
    "a note of three lines": FRAME.assign(note=["a, b\nc, d, e\nf, 2, g", *"xyz"]).to_csv(
        index=False
    ),
    "a long cell": FRAME.assign(note=["7" * 200_000, *"xyz"]).to_csv(index=False),
    "units": FRAME.astype(str).add([" mm", "°C"]).to_csv(index=False),
    "money and inches": FRAME.astype(str).radd(["USD ", ""]).add(["", '"']).to_csv(index=False),
    "rupees and reals": FRAME.astype(str).radd(["₹", "R$ "]).to_csv(index=False),
    "feather": saved(FRAME.set_axis([7, 7, 2, 9]).to_feather),
    "a repeating index": FRAME.set_axis([0, 1, 0, 1]).to_csv(),
    "an index of two levels": FRAME.set_axis(pd.MultiIndex.from_product([[4, 9], [1, 2]])).to_csv(),
    "a named index": FRAME.set_axis(pd.Index([70, 12, 55, 31], name="patient")).to_csv(),
    "an index in parquet": saved(FRAME.set_axis(pd.Index([0.5, 7, 7, 2], name="z")).to_parquet),
    "gz": gzip.compress(CLEAN.encode(), mtime=0),
    "bz2": bz2.compress(CLEAN.encode("utf-16")),
    "xz": lzma.compress(EUROPEAN.encode()),
    "zip": saved(lambda stream: FRAME.to_csv(stream, compression="zip")),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_table(read, form):
    found = read(SAME[form])
    np.testing.assert_array_equal(found.X, VALUES)
    assert found.names == NAMES


@pytest.mark.parametrize(
    "content",
    [CLEAN.split("\n", 1)[1], EUROPEAN.split("\n", 1)[1], saved(lambda s: np.save(s, VALUES))],
)
def test_without_a_header(read, content):
    np.testing.assert_array_equal(read(content).X, VALUES)


@pytest.mark.parametrize("names", [[0], [0, 1, 2], [2019, 2020], [400.5, 402.25, 407.5]])
@pytest.mark.parametrize("index", [None, [*"abcdefgh"]])
def test_numbers_as_names_never_pass_for_a_row(read, names, index):
    frame = pd.DataFrame(np.random.default_rng(0).random((8, len(names))).round(5), index, names)
    for content in (frame.to_csv(), frame.to_csv(sep=";", decimal=","), saved(frame.to_excel)):
        np.testing.assert_array_equal(read(content).X, frame)
    if len(names) > 1:
        assert read(frame.assign(z=frame.max(axis=1)).to_csv(index=False)).X.shape[0] == len(frame)
    with pytest.raises(ValueError, match="--header or --no-header"):
        read(frame.to_csv(index=False))
    np.testing.assert_array_equal(read(frame.to_csv(index=False, header=False)).X, frame)


def test_standard_input(monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(SAME["parquet"])))
    np.testing.assert_array_equal(choose(read_table("-"), None, None, False).X, VALUES)


def test_columns_that_are_left_out(read):
    text = "n,day,town,x\n1,2024-01-05,Oslo,1.5\n2,06/01/2024,Rome,2\n3,7.1.2024,Bern,4\n"
    assert read(text).left_out == {"n": "row numbers", "day": "dates", "town": "text"}
    assert read("date,x\n45306,1.5\n45342,2\n").left_out == {"date": "dates"}
    assert read(text, ["x", "n"]).X.tolist() == [[1.5, 1], [2, 2], [4, 3]]


@pytest.mark.parametrize(
    ("content", "option", "hints", "first"),
    [
        ("a;b\n1.234;2\n3.456;7\n", "--decimal", {"decimal": ","}, [1234, 2]),
        ("a\tb\n1,234\t2\n3,456\t7\n", "--decimal", {"decimal": ","}, [1.234, 2]),
        ("a\n1,5\n2,25\n7,1\n", "--decimal , for one", {"decimal": ","}, [1.5]),
        (
            "2019,2020\n1.5,2.25\n3.5,1\n2.5,9\n",
            "--header or --no-header",
            {"header": True},
            [1.5, 2.25],
        ),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, content, option, hints, first):
    with pytest.raises(ValueError, match=option):
        read(content)
    assert read(content, **hints).X[0].tolist() == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("987.25", "98x7"), "line 4, column 'größe': '98x7'"),
        ("\n\n" + CLEAN.replace("0.25", "inf"), "line 4, column 'b': 'inf'"),
        (CLEAN.replace("0.25", "oops"), "line 2, column 'b': 'oops'"),
        ("a,g\noops,u\n1,v\n2,u\n5,v\n", "line 2, column 'a': 'oops'"),
        ("a\noops\n1\n2\n3\n", "line 2, column 'a': 'oops'"),
        (CLEAN.replace("-1.5", "1,2"), "line 3 has 3 cells"),
        (
            CLEAN.replace("-1.5", "NA").replace("987.25", ""),
            "2 missing values.*line 3.*--drop-missing",
        ),
        ("", "no rows"),
        (CLEAN.replace("0.25", '"0.25'), "line 2: .* unclosed quote"),
        ("a,b\n1 mm,2\n2 mm,3\n3 cm,5\n4 mm,1\n", "line 4, column 'a': '3 cm'"),
        (SAME["gz"][:-9], "cannot be read as a compressed file"),
        (b"\0\0\xd8\0\xd8" * 99, "not text, nor in a format"),
        ("a,b\nx,y\n", "no column holds numbers"),
        (bytes(range(256)), "not text"),
        (SAME["xlsx"][:200], "cannot be read as xlsx"),
        (SAME["parquet"][:200], "cannot be read as parquet"),
        (saved(lambda s: np.save(s, np.array([{}]))), "not safe to load"),
        (saved(FRAME.to_pickle), "a pickle, which could run code"),
        (saved(lambda s: sparse.save_npz(s, sparse.csr_array(VALUES))), "sparse matrix"),
        (saved(lambda s: savemat(s, {"X": VALUES}))[:24] + bytes(9), "MATLAB"),
        (FRAME.to_json(orient="records"), "this is JSON"),
        (FRAME.to_html(), "this is HTML"),
        (",".join(["1.5"] * 100_001), "over the limit of 100000"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_errors_say_where(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_dropping_missing_rows(read):
    assert read(CLEAN.replace("-1.5", "NA"), drop_missing=True).rows.tolist() == [0, 2, 3]


@pytest.mark.parametrize("form", ["clean", "gz", "bz2", "xz", "zip", "xlsx"])
def test_the_size_limit_is_on_what_is_unpacked(read, monkeypatch, form):
    monkeypatch.setattr("cpmbc_jax._tables.limits.MAX_TEXT_BYTES", 10)
    with pytest.raises(ValueError, match="exceed the limit"):
        read(SAME[form])


def test_empty_cells_between_tabs_are_missing_values(read):
    found = read("a\tb\tc\n1.5\t\t3\n4\t5.5\t6\n\t2\t9\n7\t8\t0.5\n", drop_missing=True)
    assert found.X.tolist() == [[4, 5.5, 6], [7, 8, 0.5]]


RNG = np.random.default_rng(0)
MEASURED = pd.DataFrame(RNG.normal(size=(40, 3)), columns=list("uvw"))


@pytest.mark.parametrize(
    ("name", "values", "role", "certain"),
    [
        ("Class", RNG.integers(2, size=40), "class codes", True),
        ("smoker", RNG.integers(2, size=40), "class codes", False),
        ("kind", RNG.integers(1, 7, size=40), "class codes", False),
        ("Case #", RNG.permutation(900)[:40], "case numbers", True),
        ("site_id", RNG.integers(99, size=40), "case numbers", True),
        ("n", np.arange(40) % 20 + 5, "case numbers", False),
        ("seen", RNG.integers(45_000, 46_000, 40), "dates", False),
        ("seen", 20_240_100 + RNG.integers(1, 29, 40), "dates", False),
        ("seen_at", RNG.uniform(45_000, 46_000, 40), "dates", False),
        ("Year", RNG.integers(1990, 2020, 40), "dates", False),
        ("index", np.arange(40) % 20, "case numbers", True),
        ("station", RNG.integers(100, 130, 40), "case numbers", False),
        ("ref", np.sort(RNG.permutation(9000)[:40]), "case numbers", False),
        ("variety", RNG.integers(3, 9, 40), "class codes", False),
        ("age", RNG.integers(20, 80, 40), None, False),
        ("acid", RNG.integers(200, 800, 40), None, False),
    ],
)
def test_numbers_that_are_no_measurements(read, name, values, role, certain):
    found = read(MEASURED.assign(**{name: values}).to_csv(index=False))
    assert found.left_out == ({name: role} if certain else {})
    told = [f"column {name!r} may hold {role}"] if role and not certain else []
    assert [one.partition(",")[0] for one in found.messages] == told


def test_a_first_column_with_a_run_of_rows_for_each_case(read):
    for name, certain in (("subject", True), ("tree", False)):
        found = read(MEASURED.set_axis(pd.Index(np.arange(40) // 2 + 101, name=name)).to_csv())
        assert (name in found.left_out, len(found.messages)) == (certain, not certain)
