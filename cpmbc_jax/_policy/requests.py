"""Generators that request searches, and decide from each result what to request next.

The rules for automatic choices are then written once, for one table or for a batch of them.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

from .._data.dataset import Dataset
from .._runtime.population import Cell
from .._search.plan import Plan
from .._search.solutions import Solution

Result = TypeVar("Result")
Found = list[Solution | None]


class Request(NamedTuple):
    """A search. The answer is a solution for each cell, or None where every start collapsed."""

    data: Dataset
    cells: Sequence[Cell]
    plan: Plan


Requests = Generator[Request, Found, Result]


def answer(generator: Requests[Result], solve: Callable[[Request], Found]) -> Result:
    return answer_all([generator], lambda requests: [solve(one) for one in requests])[0]


def answer_all(
    generators: Sequence[Requests[Result]], solve: Callable[[list[Request]], Iterable[Found]]
) -> list[Result]:
    """The result of each generator. `solve` is given the next request of all that have one."""
    results: list[Any] = [None] * len(generators)
    replies: dict[int, Any] = dict.fromkeys(range(len(generators)))
    while replies:
        requests = {}
        for index, reply in replies.items():
            try:
                requests[index] = generators[index].send(reply)
            except StopIteration as end:
                results[index] = end.value
        replies = dict(zip(requests, solve(list(requests.values())))) if requests else {}
    return results
