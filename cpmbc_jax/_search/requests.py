"""The kinds of search, and the generators that request them.

A procedure yields a request and is sent its solutions. It is therefore written once, whether the
requests are answered for one table or for a batch of them.
"""

import dataclasses
import enum
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, Self, TypeVar

from .._data.dataset import Dataset
from .._ecm.state import Statistics
from .._runtime.population import Cell
from .schedule import MAX_GENERATIONS
from .solutions import Solution

Result = TypeVar("Result")


class Accuracy(enum.Enum):
    """How a search ends. The contenders are the cells with the best BIC, and any in focus."""

    PRELIMINARY = "cheap steps on the sample, whose solutions only guide later searches"
    APPROXIMATE = "the contenders meet the tolerance, and the others a coarse one by cheap steps"
    CONTENDERS = "likewise, but all take exact steps"
    FULL = "all meet the tolerance"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Request:
    """A search. The answer is a solution for each cell, or None where every start collapsed."""

    data: Dataset
    cells: Sequence[Cell]
    known: Sequence[Solution] = ()  # they go on in their own cells
    accuracy: Accuracy = Accuracy.FULL
    focus: Sequence[Cell] = ()  # if any, only these have children
    stage: str = ""  # what progress calls it

    @classmethod
    def of(cls, known: Sequence[Solution], **fields: Any) -> Self:
        """For these solutions of one data set, and by default for just their cells."""
        fields.setdefault("cells", [solution.cell for solution in known])
        return cls(data=known[0].data, known=known, **fields)


class Finish(Request):
    """Run the known solutions on."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Start(Request):
    """Run every cell from each of the user's own starts."""

    init: Statistics


@dataclasses.dataclass(frozen=True, kw_only=True)
class Explore(Request):
    """Compare random starts, if any, and improve the best solutions by their children."""

    n_starts: int = 0  # for each cell
    effort: int = 0  # there are as many children as a search from this many starts would have
    generations: int = MAX_GENERATIONS  # at most
    turn: int = 0  # searches of one call with different turns draw different numbers


class Extend(Explore):
    """Start new cells from the known solutions of the cells that are nearest to them."""


Found = list[Solution | None]
Requests = Generator[Request, Found, Result]


def during(stage: str, procedure: Requests[Result]) -> Requests[Result]:
    """The same procedure, with these words before what progress says of its searches."""
    reply: Any = None
    while True:
        try:
            request = procedure.send(reply)
        except StopIteration as end:
            return end.value
        reply = yield dataclasses.replace(request, stage=f"{stage}: {request.stage}")


def answer(procedure: Requests[Result], solve: Callable[[Request], Found]) -> Result:
    return answer_all([procedure], lambda requests: [solve(one) for one in requests])[0]


def answer_all(
    procedures: Sequence[Requests[Result]], solve: Callable[[list[Request]], Iterable[Found]]
) -> list[Result]:
    """The result of each procedure. `solve` is given the next request of all that have one."""
    results: list[Any] = [None] * len(procedures)
    replies: dict[int, Any] = dict.fromkeys(range(len(procedures)))
    while replies:
        requests = {}
        for index, reply in replies.items():
            try:
                requests[index] = procedures[index].send(reply)
            except StopIteration as end:
                results[index] = end.value
        replies = dict(zip(requests, solve(list(requests.values())))) if requests else {}
    return results
