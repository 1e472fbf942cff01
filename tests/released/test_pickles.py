"""What a release pickled opens whole, and gives the answers that it gave then."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import joblib
import numpy as np
import pytest
from released import record

import cpmbc_jax as cp

pytestmark = [
    pytest.mark.parametrize(
        "folder",
        [path.parent for path in Path(__file__).parent.glob("*/results.pickle")],
        ids=lambda folder: folder.name,
    ),
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


def surface(folder):
    return json.loads((folder / "surface.json").read_text())


def assert_answers(thing, expected):
    found = record.answers(thing)
    assert found["labels"] == expected["labels"]
    np.testing.assert_allclose(found["chances"], expected["chances"], rtol=1e-9)


@pytest.mark.parametrize("again", [False, True], ids=["as released", "pickled again"])
def test_every_result_opens_whole(folder, again):
    found, then = pickle.loads((folder / "results.pickle").read_bytes()), surface(folder)
    found = pickle.loads(pickle.dumps(found)) if again else found
    for name, attributes in then["attributes"].items():
        assert [a for a in attributes if not hasattr(found[name], a)] == [], name
    for name, expected in then["answers"].items():
        assert_answers(found[name], expected)
    for name, text in then["summaries"].items():
        figures = {word for word in text.split() if word[-1].isdigit()}
        assert figures <= set(found[name].summary().split()), name
    kinds = {"fit": cp.Fit, "rule": cp.Discriminant, "selection": cp.Selection}
    kinds |= {"mixture estimator": cp.ConstrainedMixture, "warning": cp.FitWarning}
    assert {name: type(found[name]) for name in kinds} == kinds
    assert len(found["selection"].table) == 6
    assert len(found["rule"].table) == 2


def test_joblib(folder):
    estimator = joblib.load(folder / "estimator.joblib")
    assert_answers(estimator, surface(folder)["answers"]["mixture estimator"])
    assert estimator.fit(record.X).bic(record.X) == pytest.approx(estimator.result_.bic)


def test_a_new_process_needs_no_import_first(folder):
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['fit'].k)"
    pickled = (folder / "results.pickle").read_bytes()
    done = subprocess.run([sys.executable, "-c", code], input=pickled, capture_output=True)
    assert done.stdout.strip() == b"3", done.stderr
