"""The Flow Cytometry Standard, versions 2.0 to 3.2, in list mode.

FlowIO, which the tests compare with, does not read 24-bit or mixed channels, or mixed byte orders.
"""

import io
import re
from typing import BinaryIO, NamedTuple

import numpy as np

from .._text import listed
from .table import Hints, Refusal, Table, check_width, of_typed, one_of, reading

_HEADER_BYTES = 58
_FLOAT_BITS = {"F": 32, "D": 64}
_EXPORT = "export the events as CSV, or as FCS 3.1, from the instrument's software"
# Channels that are no measurements, by their name or their $PnTYPE. MACSQuant's begin with HDR.
_ROLES = {
    r"time([ _-]?([lm]sw|stamp))?|hdr-t": "time",
    r"hdr-.*|index|event[ _]?(#|no\.?|num(ber)?|count)?": "event counters",
    r"classification": "class codes",
}


class _DataSet(NamedTuple):
    offset: int  # in the file; the offsets within a data set count from here
    segment: tuple[int, int]  # the first and the last byte of the events, by the header
    keywords: dict[str, str]  # those of the standard, in upper case and without their $


def read_fcs(file: BinaryIO, hints: Hints) -> Table:
    with reading("FCS"):
        sets = _data_sets(file)
        numbers = [str(number + 1) for number in range(len(sets))]
        number = one_of("data set", numbers, numbers[:1], hints.sheet)
        chosen = sets[int(number) - 1]
        words = chosen.keywords
        if words.get("MODE", "L").upper() != "L":
            raise Refusal(f"this FCS file holds histograms, and no events; {_EXPORT}")
        check_width(int(words["PAR"]))
        channels = [f"P{j + 1}" for j in range(int(words["PAR"]))]
        widths = [_width(words, channel) for channel in channels]
        parts = np.split(_events(file, chosen, sum(widths)), np.cumsum(widths)[:-1], 1)
        columns = [(_values(part, words, c), _role(words, c)) for c, part in zip(channels, parts)]
        decades = [float(words.get(f"{c}E", "").split(",")[0] or 0) for c in channels]
    table = of_typed([words.get(f"{channel}N", "") for channel in channels], columns)
    if len(sets) > 1:
        table.notes.append(f"read data set {number} of {len(sets)}; --table chooses another")
    table.notes.append("the values are as stored, and neither compensated nor transformed")
    if logged := [name for name, count in zip(table.names, decades) if count > 0]:
        table.notes.append(f"the instrument stored logarithms in {listed(logged, 20)}")
    return table


def _data_sets(file: BinaryIO) -> list[_DataSet]:
    found: list[_DataSet] = []
    offset = 0
    while True:
        file.seek(offset)
        header = file.read(_HEADER_BYTES)
        if found and not header.startswith(b"FCS"):
            return found  # programs that save only the first data set often keep its $NEXTDATA
        first, last, *segment = (int(header[i : i + 8].strip() or 0) for i in (10, 18, 26, 34))
        file.seek(offset + first)
        found.append(_DataSet(offset, (segment[0], segment[1]), _keywords(file, last + 1 - first)))
        if (step := int(found[-1].keywords.get("NEXTDATA") or 0)) <= 0:
            return found
        offset += step


def _keywords(file: BinaryIO, length: int) -> dict[str, str]:
    """A doubled delimiter stands for itself. Old instruments also write it for an empty value."""
    if len(content := file.read(max(length, 0))) < max(length, 2):
        raise ValueError("it ends in the middle of its keywords")
    try:
        text = content.decode()
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    mark = re.escape(text[0])
    pair = rf"(?={mark}\$(\w+) *{mark}((?:[^{mark}]|{mark}{mark}(?!\$))*))"
    pairs = reversed(re.findall(pair, text))
    words = {key.upper(): value.replace(2 * text[0], text[0]).strip() for key, value in pairs}
    for absent in (key for key in ("PAR", "DATATYPE", "BYTEORD") if key not in words):
        raise ValueError(f"it lacks the keyword ${absent}")
    return words


def _kind(words: dict[str, str], channel: str) -> str:
    return words.get(f"{channel}DATATYPE", words["DATATYPE"]).upper()


def _width(words: dict[str, str], channel: str) -> int:
    """In bytes."""
    kind, bits = _kind(words, channel), words.get(f"{channel}B", "an unknown number of")
    known = [*range(8, 65, 8)] if kind == "I" else [_FLOAT_BITS.get(kind)]
    if not bits.isdecimal() or int(bits) not in known:
        raise Refusal(
            f"the channel {words.get(f'{channel}N', channel)!r} has $DATATYPE {kind} with {bits} "
            f"bits, and only floats and integers of whole bytes are read; {_EXPORT}"
        )
    return int(bits) // 8


def _events(file: BinaryIO, data: _DataSet, width: int) -> np.ndarray:
    """The bytes, with a row for each event."""
    words, size = data.keywords, file.seek(0, io.SEEK_END)
    stated = [data.segment, tuple(int(words.get(key) or 0) for key in ("BEGINDATA", "ENDDATA"))]
    # Many instruments count the end of the segment one byte off.
    room = [(first, (last + 2 - first) // width) for first, last in stated if 0 < first < last]
    if not (n := int(words.get("TOT") or (room[0][1] if room else 0))):
        raise Refusal("the file has no rows")
    starts = {first for first, count in room if count == n}
    starts = starts or {first for first, count in room if count > n}
    if len(starts) != 1:
        raise ValueError(f"its offsets do not say where its {n} events are")
    if (start := data.offset + starts.pop()) + n * width > size:
        raise ValueError(f"it is too short for its {n} events")
    file.seek(start)
    return np.frombuffer(file.read(n * width), np.uint8).reshape(n, width)


def _values(stored: np.ndarray, words: dict[str, str], channel: str) -> np.ndarray:
    order, width = [int(place) for place in words["BYTEORD"].split(",")], stored.shape[1]
    if order == sorted(order, reverse=True):
        stored = stored[:, ::-1]
    elif order != sorted(order):
        if sorted(order) != [*range(1, width + 1)]:
            raise Refusal(
                f"$BYTEORD {words['BYTEORD']} does not fit values of {width} bytes; {_EXPORT}"
            )
        stored = stored[:, np.argsort(order)]
    if _kind(words, channel) != "I":
        return np.ascontiguousarray(stored).view(f"<f{width}")[:, 0]
    whole = np.ascontiguousarray(np.pad(stored, ((0, 0), (0, 8 - width)))).view("<u8")[:, 0]
    # The bits above a channel's range are the instrument's own.
    n_bits = (int(float(words.get(f"{channel}R") or 0)) - 1).bit_length()
    return whole & np.uint64(2**n_bits - 1) if 1 < n_bits < 64 else whole


def _role(words: dict[str, str], channel: str) -> str | None:
    said = [words.get(channel + key, "") for key in ("TYPE", "N")]
    roles = (role for one in said for form, role in _ROLES.items() if re.fullmatch(form, one, re.I))
    return next(roles, None)
