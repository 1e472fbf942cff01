"""FCS files as instruments write them, built here from the standard's description."""

import numpy as np
import pytest

from cpmbc_jax._tables.columns import choose
from cpmbc_jax._tables.reading import Hints, read_table

EVENTS = np.random.default_rng(0).integers(300, 60_000, (30, 2))
FLOATS = EVENTS.astype("<f4").tobytes()
MIXED = np.rec.fromarrays(EVENTS.T, [("a", "<f4"), ("b", "<u2")]).tobytes()


def fcs(data=FLOATS, names=("FSC-A", "FL1-A"), past=0, header=None, **given):
    words = {"COM": "", "BYTEORD": "1,2,3,4", "DATATYPE": "F", "MODE": "L", "PAR": len(names)}
    words |= {"TOT": 30, "BEGINDATA": 1024, "ENDDATA": (end := 1023 + len(data) + past)}
    for j, name in enumerate(names, 1):
        words |= {f"P{j}N": name, f"P{j}B": 32, f"P{j}E": "0,0", f"P{j}R": 65536}
    text = "/" + "".join(f"${k}/{v}/" for k, v in (words | given).items() if v is not None)
    offsets = (58, 57 + len(text), *(header or (1024, end)), 0, 0)
    return ("FCS3.1    " + "".join(f"{n:8}" for n in offsets) + text).encode().ljust(1024) + data


def whole(width, order, spare=0):
    data = b"".join(int(value + spare).to_bytes(width, order) for value in EVENTS.ravel())
    byte_order = "4,3,2,1" if order == "big" else "1,2"
    return fcs(data, DATATYPE="I", BYTEORD=byte_order, P1B=8 * width, P2B=8 * width)


@pytest.fixture
def read(tmp_path):
    def read(content, **hints):
        (tmp_path / "data").write_bytes(content)
        return read_table(str(tmp_path / "data"), Hints(**hints))

    return read


SAME = {
    "floats": fcs(),
    "doubles": fcs(EVENTS.astype(">f8").tobytes(), DATATYPE="D", BYTEORD="4,3,2,1", P1B=64, P2B=64),
    "16 bits": whole(2, "little"),
    "24 bits": whole(3, "big"),
    "bits beyond the range": whole(4, "big", spare=2**20),
    "a type for each channel": fcs(MIXED, P2DATATYPE="I", P2B=16),
    "swapped words": fcs(
        np.frombuffer(FLOATS, "u2").reshape(-1, 2)[:, ::-1].tobytes(), BYTEORD="3,4,1,2"
    ),
    "an end one byte late": fcs(past=1),
    "offsets in the keywords alone": fcs(header=(0, 0)),
    "offsets in the header alone": fcs(BEGINDATA=None, ENDDATA=None, TOT=None),
    "wrong offsets in the header": fcs(header=(1000, 1100)),
    "a next data set that was not kept": fcs(NEXTDATA=5000),
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_events(read, name):
    found = choose(read(SAME[name]), None, None, False)
    assert (found.names, found.X.tolist()) == (["FSC-A", "FL1-A"], EVENTS.tolist())


def test_several_data_sets(read):
    content = fcs(NEXTDATA=len(fcs())) + fcs((EVENTS + 1).astype("<f4").tobytes())
    assert read(content).columns[0][0] == EVENTS[0, 0]
    assert "data set 1 of 2; --table" in read(content).notes[0]
    assert read(content, sheet="2").columns[0][0] == EVENTS[0, 0] + 1


def test_what_the_keywords_say_of_a_channel(read):
    assert read(fcs(names=("HDR-T", "CD4//CD8"))).roles == {"HDR-T": "time"}
    assert read(fcs(names=("HDR-T", "CD4//CD8"))).names[1] == "CD4/CD8"
    assert read(fcs(P2TYPE="Index")).roles == {"FL1-A": "event counters"}
    assert read(fcs(P2E="4,1")).notes[-1] == "the instrument stored logarithms in FL1-A"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (fcs(DATATYPE="A", P1B="*"), r"'FSC-A' has \$DATATYPE A"),
        (fcs(DATATYPE="I", P2B=10), "'FL1-A' .* with 10 bits"),
        (fcs(MODE="U"), "histograms"),
        (fcs(MIXED, P2DATATYPE="I", P2B=16, BYTEORD="3,4,1,2"), "does not fit values of 2 bytes"),
        (fcs()[:-9], "too short for its 30 events"),
        (fcs(TOT=40), "do not say where its 40 events are"),
    ],
    ids=range(6),
)
def test_what_is_not_understood_is_named(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)
