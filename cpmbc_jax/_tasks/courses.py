"""A course is a generator that asks for searches, and decides from each what to ask next.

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


Course = Generator[Request, Found, Result]


def follow(course: Course[Result], solve: Callable[[Request], Found]) -> Result:
    return follow_all([course], lambda requests: [solve(one) for one in requests])[0]


def follow_all(
    courses: Sequence[Course[Result]], solve: Callable[[list[Request]], Iterable[Found]]
) -> list[Result]:
    """The result of each course. `solve` is given the next request of all that have one."""
    results: list[Any] = [None] * len(courses)
    answers: dict[int, Any] = dict.fromkeys(range(len(courses)))
    while answers:
        requests = {}
        for index, answer in answers.items():
            try:
                requests[index] = courses[index].send(answer)
            except StopIteration as end:
                results[index] = end.value
        answers = dict(zip(requests, solve(list(requests.values())))) if requests else {}
    return results
