import io
import json
import os
import signal
import subprocess
import sys
import types

import numpy as np
import pandas as pd
import pytest
from oracles import ROOT, blobs, quietly

import cpmbc_jax as cp
from cpmbc_jax._cli.main import main

X, TRUTH = blobs()
NAMES = ["=1+1", "[red]", "$x_$", "\x1b[31md"]
QUICK = ["--c", "128", "--starts", "32"]
PROGRAM = [sys.executable, "-c", "from cpmbc_jax._cli.main import run; run()"]


@pytest.fixture
def table(tmp_path):
    frame = pd.DataFrame(X, columns=NAMES).assign(group=np.array(["@a", "b", "c"])[TRUTH])
    frame.iloc[5, 1] = np.nan
    frame.to_csv(tmp_path / "in.csv", index=False)
    return str(tmp_path / "in.csv")


def test_fit_as_json(capsys):
    assert main(["fit", "iris", "-k", "3", "--label", "Species", "--json", *QUICK]) == 0
    record = json.loads(capsys.readouterr().out)
    assert record["log_likelihood"] == pytest.approx(-180.1855, abs=1e-3)
    assert record["ari"] == pytest.approx(0.9039, abs=1e-4)
    assert record["model"] == {"name": "EigenRatio", "family": "EigenRatio", "c": 128}


@pytest.mark.parametrize(
    ("flags", "shown"),
    [
        (["--model", "vei", "--c-det", "4"], "VEI (c_det=4, c_shw=32768, c_shb=1)"),
        (["--c-shb", "inf", "--rotation", "E"], "VVE (c_det=128, c_shw=32768, c_shb=inf)"),
        (["--model", "2-PROP", "--c-sh", "50"], "2-PROP (c_vol=128, c_sh=50)"),
        (["--c", "9", "--trim", "0.1"], "15 more rows"),
    ],
)
def test_naming_a_model(flags, shown, capsys):
    assert main(["fit", "iris", "-k", "2", "--starts", "8", *flags]) == 0
    assert shown in capsys.readouterr().out


def test_select_writes_a_folder_that_predict_reads(table, tmp_path, capsys):
    out = tmp_path / "new" / "out"
    flags = ["-k", "3", "--family", "eigenratio", "--starts", "16", "--drop-missing"]
    assert main(["select", table, *flags, "--out", str(out)]) == 0
    printed = capsys.readouterr()
    assert (
        "Columns used: =1+1, [red], $x_$, \\x1b[31md\nLeft out: group (text)\nDropped 1"
        in printed.out
    )
    assert "cpmbc: warning: the best model has the largest k" in printed.err
    assert {"clusters", "profiles", "criterion", "car_bike"} <= {p.stem for p in out.glob("*.png")}
    assert len(pd.read_csv(out / "selection.csv")) == 24
    rows = pd.read_csv(out / "rows.csv")
    assert (rows.columns[0], rows.group[0]) == ("'=1+1", "'@a")
    np.testing.assert_array_equal(rows.cluster, np.where(np.arange(120) == 5, np.nan, TRUTH))

    rows.iloc[::-1, ::-1].to_csv(tmp_path / "new.csv", index=False)
    assert main(["predict", str(out), str(tmp_path / "new.csv"), "--drop-missing"]) == 0
    again = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_array_equal(again.cluster_, again.cluster)


def test_classify(table, tmp_path, capsys):
    flags = ["--label", "group", "--c", "50", "--loo", "--cv", "5", "--drop-missing"]
    assert main(["classify", table, *flags, "--out", str(tmp_path / "out")]) == 0
    assert "Leave-one-out error: 0.00%\nCV(5, 0.8) error: 0.00%" in capsys.readouterr().out
    assert main(["predict", str(tmp_path / "out"), table, "--drop-missing", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["labels"][4:7] == ["@a", None, "@a"]


def test_the_input_is_never_overwritten(table, tmp_path, capsys):
    os.rename(table, tmp_path / "rows.csv")
    assert main(["fit", str(tmp_path / "rows.csv"), "-k", "2", "--out", str(tmp_path)]) == 1
    assert "would overwrite the input" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit absent.csv -k 2", "no file 'absent.csv'"),
        ("fit iris -k 200", "distinct rows"),
        ("fit iris -k 5000", "limit of 1000"),
        ("fit iris -k 2 --model XYZ", "unknown model 'XYZ'"),
        ("fit iris -k 2 --c-det 0.5", "at least 1"),
        ("fit iris -k 2 --model VVV --c-vol 2", "no constant c_vol"),
        ("fit iris -k 2 --by 1 --columns 1,2", "is the group"),
        ("fit iris -k 2 --label kind", "no column 'kind'"),
        ("fit iris -k 2 --columns 1,Species", "line 2, column 'Species'"),
        ("classify iris --label Species --model 4-CPC", "4 classes"),
        ("predict absent.json iris", "absent.json"),
    ],
)
def test_an_error_is_one_line(arguments, message, capsys):
    try:
        status = main(arguments.split())
    except SystemExit as stop:
        status = stop.code
    printed = capsys.readouterr()
    assert status
    assert message in printed.err
    assert (printed.out, printed.err.count("\n")) == ("", 1)


def test_help_and_import_do_not_load_jax():
    command = [sys.executable, "-X", "importtime", *PROGRAM[1:], "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "select" in done.stdout
    assert not {"jax", "numpy"} & {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_ctrl_c_stops():
    terminal, end = os.openpty()
    options = {"stderr": end, "env": os.environ | {"TERM": "xterm", "TTY_INTERACTIVE": "1"}}
    with subprocess.Popen([*PROGRAM, "select", "olive"], **options) as process:
        os.close(end)
        shown = b""
        while b"comparing" not in shown:
            shown += os.read(terminal, 4096)
        process.send_signal(signal.SIGINT)
        while b"interrupted" not in shown:
            shown += os.read(terminal, 4096)
    os.close(terminal)
    assert process.returncode == 130
    assert b"Traceback" not in shown


@pytest.mark.slow
def test_fit_by_a_column(tmp_path, capsys):
    frame = pd.DataFrame(X, columns=list("abcd")).assign(kind=TRUTH, site=["../x", "=y"] * 60)
    frame.loc[7, "site"], frame.loc[9, "site"] = "lone", None
    frame.to_csv(tmp_path / "in.csv", index=False)
    command = ["fit", str(tmp_path / "in.csv"), "-k", "3", "--by", "site", "--label", "kind"]
    command += ["--c", "128", "--starts", "16"]
    assert main(command) == 1
    assert "line 11, column 'site'; pass --drop-missing" in capsys.readouterr().err

    assert main([*command, "--drop-missing", "--out", str(tmp_path / "out")]) == 0
    printed = capsys.readouterr()
    assert printed.out.splitlines()[-1].split() == ["lone", "1", "-", "-", "-", "-"]
    assert "warning: no fit (None) for table 'lone'" in printed.err
    expected = np.where(np.isin(np.arange(120), [7, 9]), np.nan, TRUTH)
    rows = pd.read_csv(tmp_path / "out" / "rows.csv")
    np.testing.assert_array_equal(rows[["cluster", "merged_cluster"]], np.c_[expected, expected])
    groups = pd.read_csv(tmp_path / "out" / "groups.csv")
    assert list(groups.group) == ["../x", "'=y", "lone"]
    assert cp.load(tmp_path / "out" / groups.model[1]).bic == pytest.approx(groups.bic[1])

    assert main([*command, "--drop-missing", "--json", "--standard-errors"]) == 0
    record = json.loads(capsys.readouterr().out)
    np.testing.assert_array_equal(np.array(record["labels"], float), expected)
    assert (record["groups"]["=y"]["ari"], record["groups"]["lone"]) == (1, None)
    assert len(record["groups"]["../x"]["standard_errors"]["weights"]) == 3


def test_a_doubtful_column_is_named_once(tmp_path, capsys):
    pd.DataFrame(X[:, :3]).assign(outcome=TRUTH).to_csv(tmp_path / "in.csv")
    assert main(["fit", str(tmp_path / "in.csv"), "-k", "1", *QUICK]) == 0
    printed = capsys.readouterr()
    assert "Columns used: 0, 1, 2, outcome" in printed.out
    assert printed.err.count("class codes") == 1


def test_codes_are_named_and_then_marginalized_and_imputed(tmp_path, capsys):
    frame = pd.DataFrame(X, columns=list("abcd"))
    frame.iloc[::11, 1] = frame.iloc[3::17, 3] = -999
    frame.to_csv(tmp_path / "in.csv", index=False)
    command = ["fit", str(tmp_path / "in.csv"), "-k", "3", *QUICK]
    assert main(command) == 0
    assert "-999 in columns 'b', 'd' looks like a code for missing" in capsys.readouterr().err
    flags = ["--na-values", "-999,unknown", "--missing", "marginalize", "--out", str(tmp_path)]
    assert main([*command, *flags]) == 0
    assert "Marginalized 18 missing values" in capsys.readouterr().out
    np.testing.assert_allclose(pd.read_csv(tmp_path / "imputed.csv"), X, atol=3)
    rows = pd.read_csv(tmp_path / "rows.csv")
    np.testing.assert_array_equal(rows[["cluster", "merged_cluster"]], np.c_[TRUTH, TRUTH])
    assert main(["predict", str(tmp_path), str(tmp_path / "in.csv"), "--na-values=-999"]) == 0


def test_noise_and_fixed_means_as_flags(table, capsys):
    command = ["fit", table, "-k", "3", "--drop-missing", "--json", *QUICK]
    assert main([*command, "--fixed", '{"means": [null, null, [8, 0, 0, 0]]}']) == 0
    assert json.loads(capsys.readouterr().out)["means"][2] == [8, 0, 0, 0]
    assert main([*command, "--noise", "1e9"]) == 0
    assert 0 < json.loads(capsys.readouterr().out)["noise_weight"] < 1e-6


def test_the_bootstrap_test_for_each_k(table, capsys, monkeypatch):
    def bootstrap_test(X, k, model, n_replicates, **options):
        fits = [quietly(cp.fit, X, one, model, **options) for one in (k, min(k + 1, 3))]
        return types.SimpleNamespace(statistic=9.0, p_value=0.01 if k < 3 else 0.4, fits=fits)

    monkeypatch.setattr(cp, "bootstrap_test", bootstrap_test)
    assert main(["test", table, "--drop-missing", "--label", "group", *QUICK]) == 0
    printed = capsys.readouterr().out
    assert "3 against 4      9.000      0.4\n\nk = 3 is not rejected" in printed
    assert "group by cluster   0   1   2\n@a                59   0   0" in printed


def test_a_notebooks_backend_costs_no_result(table, tmp_path):
    command = [*PROGRAM, "fit", table, "-k", "3", "--drop-missing", "--out", tmp_path, *QUICK]
    subprocess.run(command, env=os.environ | {"MPLBACKEND": "inline"}, check=True)
    assert {"model.json", "rows.csv", "clusters.png"} <= {path.name for path in tmp_path.iterdir()}


def test_the_folder_is_checked_before_the_fit(table, tmp_path, capsys):
    (tmp_path / "model.json").mkdir()
    for out in (tmp_path, tmp_path / "in.csv" / "below"):
        assert main(["fit", table, "-k", "999", "--out", str(out)]) == 1
        assert "choose another --out" in capsys.readouterr().err


def test_rows_sent_to_a_file_are_utf8_on_any_system(tmp_path):
    X, _ = cp.dataset("iris")
    cp.load(ROOT / "tests/saved/fit_v2.json").save(tmp_path / "model.json")
    X.assign(site="Łódź").to_csv(tmp_path / "table.csv", index=False)
    command = [*PROGRAM, "predict", tmp_path / "model.json", tmp_path / "table.csv"]
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    assert "Łódź".encode() in subprocess.run(command, env=environment, capture_output=True).stdout


@pytest.mark.slow
def test_the_weights_of_a_file_are_used(tmp_path, capsys):
    head = "@relation t\n@attribute a numeric\n@attribute g {x}\n@data\n"
    (tmp_path / "t.arff").write_text(head + "1.5,x,{6}\n2.5,x\n9.5,x\n")
    for flags in ([], ["--by", "g"]):
        assert main(["fit", str(tmp_path / "t.arff"), "-k", "1", "--json", *flags]) == 0
        record = json.loads(capsys.readouterr().out)
        assert (record["groups"]["x"] if flags else record)["means"] == [[pytest.approx(21 / 8)]]
