"""What one iteration launches, moves and waits for, read from a program compiled for a GPU.

The bytes of a kernel are its operands and its results, as if nothing stayed in the card's cache. A
slice counts as a slice. A call of cuSOLVER counts as one launch, however many it makes.
"""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_FREE = {
    *("parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"),
    *("add-dependency", "opt-barrier", "async-done", "copy-done", "fusion-done"),
}
_READING_PART = ("dynamic-slice", "slice", "gather")
# With the place of the part among their operands.
_WRITING_PART = {"dynamic-update-slice": 1, "scatter": -1}
_LINE = re.compile(r"\s*(?:ROOT )?(%[\w.-]+) = (\(.*?\)|\S+) ([\w-]+)\((.*?)\)(.*)")
_NAME = re.compile(r"%[\w.-]+")


class Work(NamedTuple):
    launches: float = 0
    bytes: float = 0
    waits: float = 0  # of the host, for the device

    def times(self, factor: float) -> "Work":
        return Work(*(factor * part for part in self))


def total(parts: Iterator[Work] | list[Work]) -> Work:
    return Work(*map(sum, zip(*parts)))


class Instruction(NamedTuple):
    shape: str
    operation: str
    operands: list[str]
    attributes: str

    @property
    def bytes(self) -> int:
        return sum(
            int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", lengths)))
            for bits, lengths in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", self.shape)
        )

    def called(self, role: str) -> str:
        return re.findall(rf"(?:{role})=(%[\w.-]+)", self.attributes)[0]


Computation = dict[str, Instruction]


class Program:
    """From `compiled.as_text()`."""

    def __init__(self, text: str) -> None:
        self.computations: dict[str, Computation] = {}
        for name, body in re.findall(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S):
            lines = filter(None, map(_LINE.match, body.splitlines()))
            self.computations[name] = {
                line[1]: Instruction(line[2], line[3], _NAME.findall(line[4]), line[5])
                for line in lines
            }

    def iteration(self, turns: float = 1) -> Work:
        """Of the costliest ECM loop. A loop of unknown length within it takes so many `turns`."""
        strides = [
            self._work(one.called("body"), turns)
            for computation in self.computations.values()
            for one in computation.values()
            if one.operation == "while" and 'stride/while"' in one.attributes
        ]
        assert strides, "the program has no loop of iterations"
        return max(strides)

    def _work(self, name: str, turns: float) -> Work:
        computation = self.computations[name]
        return total(self._work_of(one, computation, turns) for one in computation.values())

    def _work_of(self, one: Instruction, computation: Computation, turns: float) -> Work:
        if one.operation == "while":
            body = self._work(one.called("body"), turns)
            if known := re.search(r'known_trip_count":\{"n":"(\d+)', one.attributes):
                return body.times(int(known[1]))
            test = self._work(one.called("condition"), turns)._replace(waits=1)
            return total([body.times(turns), test.times(turns + 1)])
        if one.operation == "conditional":
            branches = (n for n in _NAME.findall(one.attributes) if n in self.computations)
            return total([max(self._work(name, turns) for name in branches), Work(waits=1)])
        if one.operation in ("call", "async-start", "fusion-start"):
            return self._work(one.called("to_apply|calls"), turns)
        if one.operation in _FREE:
            return Work()
        if one.operation == "fusion":
            return Work(1, _fusion_bytes(self.computations[one.called("calls")], one.bytes))
        written = one.bytes
        if "cublas" in one.attributes:  # its last result is a workspace
            written = one._replace(shape=one.shape.partition("]")[0] + "]").bytes
        return Work(1, written + sum(computation[name].bytes for name in one.operands))


def _fusion_bytes(fusion: Computation, written: int) -> int:
    def read(name: str, whole: int) -> int:
        parts = 0
        for user, one in fusion.items():
            if name not in one.operands:
                continue
            if one.operation == "bitcast":
                parts += read(user, whole)
            elif one.operands[0] == name and one.operation in _READING_PART:
                parts += one.bytes
            elif one.operands[0] != name or one.operation not in _WRITING_PART:
                parts += whole
        return min(parts, whole)

    for one in fusion.values():
        if one.operation in _WRITING_PART and one.bytes == written:
            written = fusion[one.operands[_WRITING_PART[one.operation]]].bytes
    inputs = ((name, one) for name, one in fusion.items() if one.operation == "parameter")
    return written + sum(read(name, one.bytes) for name, one in inputs)
