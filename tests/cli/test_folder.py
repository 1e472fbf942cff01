"""What --out holds, what predict checks, and the terms in which the command speaks."""

import errno
import io
import json
import os
import shutil

import numpy as np
import pandas as pd
import pytest
from oracles import blobs

import cpmbc_jax as cp
from cpmbc_jax._cli import files, folder
from cpmbc_jax._cli.main import main
from cpmbc_jax._cli.wording import Wording

X, GROUPS = blobs()
POSITIVE = pd.DataFrame(np.exp(X / 4), columns=list("abcd"))
QUICK = ["--c", "128", "--starts", "16"]


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    POSITIVE.to_csv("in.csv", index=False)


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(files, "_figures_and_report", lambda *_: {})


def contents(path):
    return {str(p.relative_to(path)): p.read_bytes() for p in path.rglob("*") if p.is_file()}


def fit(k, *flags):
    return main(["fit", "in.csv", "-k", str(k), *QUICK, "--out", "out", *flags])


def test_a_run_replaces_the_earlier_one_and_nothing_else(tmp_path):
    flags = ["-k", "3", "--family", "eigenratio", "--starts", "16", "--out", "out"]
    assert main(["select", "in.csv", *flags]) == 0
    theirs = dict.fromkeys(("notes.txt", "groups.csv", "imputed.csv", "optima.png"), b"mine")
    for name, content in theirs.items():
        (tmp_path / "out" / name).write_bytes(content)
    os.chmod("out/rows.csv", 0o600)
    assert fit(1) == 0
    ours = {"model.json", "rows.csv", "report.html", "profiles.png", "clusters.png"}
    assert set(os.listdir("out")) == ours | set(theirs)
    assert theirs.items() <= contents(tmp_path / "out").items()
    assert os.stat("out/rows.csv").st_mode & 0o777 == 0o600


def test_a_full_disk_leaves_the_earlier_run(tmp_path, capsys, monkeypatch, undrawn):
    assert fit(1) == 0
    before = contents(tmp_path / "out")

    def full(path, rows):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(files, "write_csv", full)
    capsys.readouterr()
    assert fit(3) == 1
    printed = capsys.readouterr()
    assert "with 3 components" in printed.out
    assert f"cannot write {os.path.join('out', 'rows.csv')}: No space left" in printed.err
    assert contents(tmp_path / "out") == before


def test_a_run_that_was_killed_among_its_renamings_is_completed(tmp_path, monkeypatch, undrawn):
    class Killed(BaseException):
        pass

    def move_once(*paths):
        monkeypatch.setattr(shutil, "move", lambda *_: (_ for _ in ()).throw(Killed))
        os.replace(*paths)

    assert fit(1) == 0
    move = shutil.move
    monkeypatch.setattr(shutil, "move", move_once)
    with pytest.raises(Killed):
        fit(3)
    assert not os.path.exists("out/model.json")
    monkeypatch.setattr(shutil, "move", move)
    assert main(["predict", "out", "in.csv"]) == 0
    assert sorted(os.listdir("out")) == ["model.json", "rows.csv"]
    assert cp.load("out/model.json").k == 3


def test_a_report_of_the_users_own_stays(tmp_path):
    (tmp_path / "report.html").write_text("<p>mine</p>")
    assert folder.is_taken(tmp_path, "report.html")
    assert not folder.is_taken(tmp_path, "profiles.png")


@pytest.mark.parametrize("name", ["in.csv", "in.xlsx"])
def test_rows_line_up_with_respondents_who_answered_nothing(name, capsys, undrawn):
    frame = POSITIVE.copy()
    frame.iloc[[0, 10, 11]] = np.nan
    getattr(frame, "to_csv" if name == "in.csv" else "to_excel")(name, index=False)
    assert main(["fit", name, "-k", "3", *QUICK, "--out", "out"]) == 0
    assert "3 empty rows left out, from line 2" in capsys.readouterr().out
    rows = pd.read_csv("out/rows.csv")
    np.testing.assert_allclose(rows[list("abcd")], frame)
    np.testing.assert_array_equal(rows.cluster.isna(), frame.a.isna())


def test_a_row_of_weight_zero_may_lie_outside_the_domain(tmp_path, undrawn):
    head = "@relation r\n" + "".join(f"@attribute {c} numeric\n" for c in "abcd") + "@data\n"
    (tmp_path / "w.arff").write_text(
        head + "0,1,1,1,{0}\n" + POSITIVE.to_csv(header=False, index=False)
    )
    assert main(["fit", "w.arff", "-k", "3", *QUICK, "--transform", "log", "--out", "out"]) == 0
    np.testing.assert_array_equal(pd.read_csv("out/rows.csv").cluster, np.r_[np.nan, GROUPS])


def test_predict_flags_rows_that_are_unlike_the_fitted_ones(capsys):
    model = cp.fit(POSITIVE, 3, cp.EigenRatio(128), n_starts=16, transform="log")
    model.save("model.json")
    drawn = pd.DataFrame(model.sample(2000, seed=5), columns=list("abcd"))
    drawn.to_csv("new.csv", index=False)
    assert main(["predict", "model.json", "new.csv"]) == 0
    printed = capsys.readouterr()
    assert "warning" not in printed.err and "as fitted" in printed.err
    assert pd.read_csv(io.StringIO(printed.out)).outside.mean() < 0.02

    shifted = drawn.assign(d=1.6 * drawn.d)
    shifted.loc[7, "a"] = -1
    shifted.to_csv("new.csv", index=False)
    assert main(["predict", "model.json", "new.csv", "--json"]) == 0
    printed = capsys.readouterr()
    record = json.loads(printed.out)
    assert "of the rows lie outside" in printed.err and "line 9 cannot be labelled" in printed.err
    assert (record["labels"][7], record["outside"][7]) == (None, True)
    assert record["shares"] == pytest.approx(model.weights, abs=0.04)


def test_an_error_gives_the_line_of_the_file(capsys):
    frame = POSITIVE.copy()
    frame.iloc[3, 1], frame.iloc[57, 0] = np.nan, 0
    frame.to_csv("in.csv", index=False)
    assert main(["cluster", "in.csv", "--drop-missing", "--transform", "log"]) == 1
    assert "has 0 in line 59; use --transform auto, which" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("leave them out with trim=0.003", "leave them out with --trim 0.003"),
        ("or trim=1e-05.", "or --trim 1e-05."),
        ("raise max_iter or tol", "raise --max-iter"),
        ("so raise n_starts (--starts)", "so raise --starts"),
        ("raise max_components", "raise --max-components"),
        ("fit with df=None, or noise=True", "fit with --df none, or --noise"),
        ("raise c_det, c_shw to at least 9", "raise --c-det, --c-shw to at least 9"),
        ("column 'trim=3' and the model's max_iter", "column 'trim=3' and the model's --max-iter"),
        ("VEI (c_det=4, c_shw=8)", "VEI (c_det=4, c_shw=8)"),
    ],
)
def test_messages_name_the_flags(message, expected):
    assert Wording()(message) == expected
