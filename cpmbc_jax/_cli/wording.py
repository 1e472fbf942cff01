"""The package's messages in the command's terms: its flags, and the lines of the file."""

import re
from collections import defaultdict

from .._tables.columns import Chosen
from .._tables.table import Table

_FLAGS = {
    name: "--" + name.replace("_", "-")
    for name in ("max_iter", "time_limit", "c_max", "c_shw_max", "train_share", "max_components")
} | {"n_starts": "--starts", "n_replicates": "--replicates"}
_PLAIN = ("trim", "df", "resolution", "missing", "noise", "subspace", "transform", "standardize")
_PHRASES = {
    "n_starts (--starts)": "--starts",
    "max_iter or tol": "--max-iter",
    "replace it by NaN (--na-values)": "declare it with --na-values",
    "as resolution": "as --resolution",
    "a lower df as a number": "a lower number as --df",
    "lower k or trim, or raise any df": "lower -k or --trim, or raise any --df",
    "drop trim": "drop --trim",
}
# Users' own text is in quotation marks, and is matched first so that it stays as it is.
_PARTS = re.compile(
    r"(?P<quoted>(?<!\w)'(?:[^'\\]|\\.)*')"
    r"|(?P<rows>\brow(?P<many>s?) (?P<places>\d+(?:, \d+)*)(?P<more> and \d+ more)?"
    r"(?P<column>, column (?:'(?:[^'\\]|\\.)*'|\d+))?(?: \(counting from 0\)|, counting from 0))"
    rf"|(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})"
    rf"|\b(?P<option>{'|'.join([*_FLAGS, *_PLAIN])})=\"?(?P<value>[\w.+-]*\w)\"?"
    rf"|\b(?P<name>{'|'.join(_FLAGS)})\b"
    r"|(?P<advice>\b(?:raise|set) c(?:_[a-z]+)?(?:(?:, | and )c(?:_[a-z]+)?)*(?= to ))"
    r"|(?P<fit>, which is fits\[\d+\])"
)


class Wording:
    """It learns of the rows once the file has been read."""

    def __init__(self) -> None:
        self._unit, self._lines = "row", {"": list[int]()}

    def learn(self, table: Table, chosen: Chosen) -> None:
        lines = table.lines[chosen.rows].tolist()
        self._unit, self._lines = table.unit, defaultdict(list, {"": lines})
        for name, line in zip(() if chosen.groups is None else chosen.groups, lines):
            self._lines[f"table {name!r}"].append(line)

    def __call__(self, message: str) -> str:
        # With --by, a message counts the rows of the table that it names.
        table = next((name for name in self._lines if name and message.startswith(name)), "")
        return _PARTS.sub(lambda match: self._replaced(match, self._lines[table]), message)

    def _replaced(self, match: re.Match[str], lines: list[int]) -> str:
        if match["rows"] and max(places := [*map(int, match["places"].split(", "))]) < len(lines):
            numbers = ", ".join(str(lines[place]) for place in places)
            return (
                f"{self._unit}{match['many']} {numbers}{match['more'] or ''}{match['column'] or ''}"
            )
        if option := match["option"]:
            flag, value = _FLAGS.get(option, f"--{option}"), match["value"]
            return flag if value == "True" else f"{flag} {value.replace('None', 'none')}"
        if match["advice"]:
            return re.sub(r"\bc\w*", lambda name: "--" + name[0].replace("_", "-"), match[0])
        if match["fit"]:
            return ""
        return _PHRASES.get(match["phrase"]) or _FLAGS.get(match["name"]) or match[0]
