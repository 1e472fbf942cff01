"""The short list of sensible solutions: Section 5.1 of the 2018 paper, on a grid of any dimension.

Cells with the same k and family are adjacent if they are neighbours along one constant. An
interval is the run of adjacent cells along one constant through a solution.
"""

import dataclasses
import functools
from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from .._models.parsimonious import Parsimonious
from .agreement import adjusted_rand_index
from .fit import Fit, spaced_labels

# Partitions are compared on this many rows.
_MOST_ROWS = 12288

Intervals = dict[str, tuple[float, float]]


@dataclasses.dataclass(frozen=True)
class RankedSolution:
    """A plausible solution. The intervals give the lowest and highest value of each constant."""

    fit: Fit
    criterion: float
    order: int  # from 1, among all the plausible solutions
    rank: int | None  # from 1, among those that are not spurious
    best_interval: Intervals  # where its k has the best criterion of the cells not yet removed
    stable_interval: Intervals  # where the partition is essentially the same

    @property
    def k(self) -> int:
        return self.fit.k

    @property
    def spurious(self) -> bool:
        """Whether its partition is essentially that of a better solution."""
        return self.rank is None


def _family(fit: Fit) -> tuple:
    model = fit.model
    name = model.rotation if isinstance(model, Parsimonious) else model.name
    return name, fit.df < np.inf, fit.powers is None


def _lines(fits: Sequence[Fit]) -> list[dict[str, list[int]]]:
    """For each cell and constant, the cells that differ from it in that alone, in its order."""
    shared: dict[tuple, list[int]] = defaultdict(list)
    lines: list[dict[str, list[int]]] = [{} for _ in fits]
    constants = [fit.model.constants for fit in fits]
    for index, fit in enumerate(fits):
        for name in constants[index]:
            others = tuple(value for other, value in constants[index].items() if other != name)
            lines[index][name] = shared[fit.k, _family(fit), name, others]
            lines[index][name].append(index)
    for (_, _, name, _), line in shared.items():
        line.sort(key=lambda index: constants[index][name])
    return lines


def _run(line: list[int], centre: int, holds: Callable[[int], bool]) -> list[int]:
    low = high = line.index(centre)
    while low > 0 and holds(line[low - 1]):
        low -= 1
    while high + 1 < len(line) and holds(line[high + 1]):
        high += 1
    return line[low : high + 1]


def rank(fits: Sequence[Fit], criteria: np.ndarray, threshold: float) -> list[RankedSolution]:
    lines = _lines(fits)
    settings = [(_family(fit), tuple(fit.model.constants.values())) for fit in fits]
    rivals = defaultdict(list)
    for index, setting in enumerate(settings):
        rivals[setting].append(index)

    @functools.cache
    def labels(index: int) -> np.ndarray:
        return spaced_labels(fits[index], _MOST_ROWS)

    @functools.cache
    def alike(a: int, b: int) -> bool:
        kept = (labels(a) >= 0) & (labels(b) >= 0)
        if not kept.any():
            return False
        return adjusted_rand_index(labels(a)[kept], labels(b)[kept]) >= threshold

    def leads(index: int) -> bool:
        others = [criteria[other] for other in rivals[settings[index]] if left[other]]
        return bool(left[index] and criteria[index] <= min(others))

    def intervals(index: int, holds: Callable[[int], bool]) -> Intervals:
        runs = {name: _run(line, index, holds) for name, line in lines[index].items()}
        return {
            name: (fits[run[0]].model.constants[name], fits[run[-1]].model.constants[name])
            for name, run in runs.items()
        }

    left = np.isfinite(criteria)
    solutions: list[RankedSolution] = []
    optimal: list[int] = []
    for index in np.argsort(criteria, stable=True).tolist():
        if not left[index]:
            continue
        similar = functools.partial(alike, index)
        spurious = any(map(similar, optimal))
        optimal += [] if spurious else [index]
        solutions.append(
            RankedSolution(
                fits[index],
                float(criteria[index]),
                order=len(solutions) + 1,
                rank=None if spurious else len(optimal),
                best_interval=intervals(index, leads),
                stable_interval=intervals(index, similar),
            )
        )
        left[index], frontier, seen = False, [index], {index}
        while frontier:
            cell = frontier.pop()
            for line in lines[cell].values():
                at = line.index(cell)
                for near in line[max(at - 1, 0) : at + 2]:
                    if near not in seen and similar(near):
                        left[near] = False
                        frontier.append(near)
                    seen.add(near)
    return solutions
