"""The 2022 paper's second stage: refining the winner's constants, without fitting all choices."""

import math
from collections.abc import Sequence

import numpy as np

from .._models import catalogue
from .._models.parsimonious import Parsimonious
from .._runtime.population import Cell
from .._search.grid import nesting
from .._search.requests import Extend, Request, Requests
from .steps import Task, solved
from .winner import ScoredFit, in_order


def refined(task: Task, scored: list[ScoredFit]) -> Requests[list[ScoredFit]]:
    corner = in_order(scored, task.automatic)[0].solution
    k, model = best = corner.cell
    assert isinstance(model, Parsimonious)
    # A constant that the clusters called for would lose far more than a lower one saves.
    kept = [name for name, value in model.constants.items() if value > task.floor.get(name, value)]
    cells = [Cell(k, finer) for finer in catalogue.refinements(model, task.data.p, kept)]
    if set(cells) <= {one.solution.cell for one in scored}:
        return scored
    if task.widening and task.options.search == "race":
        # Lowering one constant at a time shows which of the other cells could still win.
        axes = [best, *_on_axes(cells, best)]
        found = yield from solved(
            task, Extend.of([corner], cells=axes, accuracy=task.last_accuracy)
        )
        known = {one.solution.cell: one.solution.objective for one in scored}
        better = {s.cell: s for s in found if s.objective > known.get(s.cell, -math.inf)}
        scored = [one for one in scored if one.solution.cell not in better]
        scored += map(task.scored, better.values())
        cells = could_win(cells, scored)
    return (yield from again(task, Extend, scored, best, cells))


def again(
    task: Task, kind: type[Request], scored: list[ScoredFit], best: Cell, more: Sequence[Cell] = ()
) -> Requests[list[ScoredFit]]:
    """All cells with the k of the `best` take part, so that nesting holds."""
    known = [one.solution for one in scored if one.fit.k == best.k]
    cells = [*dict.fromkeys([*(one.cell for one in known), *more])]
    request = kind.of(known, cells=cells, focus=[best], accuracy=task.last_accuracy)
    found = yield from solved(task, request)
    fine = {one.cell for one in known if not one.rough}
    found = [one._replace(rough=one.rough and one.cell not in fine) for one in found]
    return [one for one in scored if one.fit.k != best.k] + [*map(task.scored, found)]


def _on_axes(cells: Sequence[Cell], corner: Cell) -> list[Cell]:
    """The cells that lower just one of the corner's constants."""
    limits = corner.model.constants
    return [
        cell
        for cell in cells
        if sum(value < limits[name] for name, value in cell.model.constants.items()) == 1
    ]


def could_win(cells: Sequence[Cell], scored: Sequence[ScoredFit]) -> list[Cell]:
    """Those of `cells` that are not fitted yet, and might beat the best fit.

    A model's likelihood is at most that of any fit whose model contains it.
    """
    data, n = scored[0].solution.data, scored[0].fit.n_samples
    fitted = [one.solution.cell for one in scored]
    objectives = np.array([one.solution.objective for one in scored])
    contains = nesting([*fitted, *cells], data.p)[: len(fitted), len(fitted) :]
    ceilings = np.where(contains, objectives[:, None], np.inf).min(0)
    counts = np.array([data.n_parameters(*cell) for cell in cells])
    hopeful = counts * math.log(n) - 2 * ceilings < min(one.discounted for one in scored)
    return [cell for cell, hope in zip(cells, hopeful) if hope and cell not in fitted]
