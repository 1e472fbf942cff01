"""Weka's ARFF. pandas reads the rows, since SciPy's reader refuses columns of strings."""

import io
import re

import numpy as np

from .table import CATEGORIES, DATES, NESTED, TEXT, Refusal, Table, of_typed, reading, typed

START = re.compile(r"(?:\s*%[^\n]*\n)*\s*@relation\s", re.I)

_QUOTED = r"""'((?:[^'\\\n]|\\.)*)'|"((?:[^"\\\n]|\\.)*)\""""
_ATTRIBUTE = re.compile(rf"^\s*@attribute\s+(?:{_QUOTED}|([^\s{{]+))\s*(\S.*)$", re.I | re.M)
# Commas and blanks alike end an entry, and either kind of quote may enclose one.
_PIECE = re.compile(rf"{_QUOTED}|[ \t,]*(%.*|$)|^[ \t]+|([ \t]*,[ \t]*|[ \t]+)", re.M)
_ROLES = {"{": CATEGORIES, "str": TEXT, "dat": DATES, "rel": NESTED}
_WEIGHT = re.compile(r",\{,?([^{},]*),?\},?$")


def read_arff(content: str, notes: list[str]) -> Table:
    import pandas as pd

    header, *rest = re.split(r"(?im)^\s*@data\b.*", content, maxsplit=1)
    attributes = [("".join(names), kind) for *names, kind in _ATTRIBUTE.findall(header)]
    body = _PIECE.sub(_as_csv, "".join(rest))
    if body.lstrip().startswith("{"):
        raise Refusal("this ARFF file is sparse; save it in the dense form, or as CSV")
    lines = [line for line in body.split("\n") if line]
    weights = [_WEIGHT.search(line) for line in lines]
    body = "\n".join(
        line[: found.start()] if found else line for line, found in zip(lines, weights)
    )
    with reading("ARFF"):
        frame = pd.read_csv(io.StringIO(body), header=None, na_filter=False, dtype=object)
        given = np.array([found[1] if found else 1 for found in weights], float)
    if frame.shape[1] != len(attributes):
        raise Refusal(
            f"the header declares {len(attributes)} attributes, but the rows have "
            f"{frame.shape[1]} cells; correct the header or the rows"
        )
    columns = [
        (typed(frame[j].to_numpy(object))[0], _ROLES.get(kind[0]) or _ROLES.get(kind[:3].lower()))
        for j, (_, kind) in enumerate(attributes)
    ]
    table = of_typed([_unescaped(name) for name, _ in attributes], columns)
    table.notes += notes
    if np.any(given != 1):
        table.weights = given
        table.notes.append("the file gives each row a weight, and the fit uses those")
    return table


def _as_csv(piece: re.Match[str]) -> str:
    if piece.lastindex in (1, 2):
        return '"' + _unescaped(piece[piece.lastindex]).replace('"', '""') + '"'
    return "," if piece[4] else ""


def _unescaped(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text)
