"""What the summary of `cluster` says of its choice and of the alternatives."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._text import counted
from .fit import Fit
from .summaries import describe_kind

_MARKS = {"few rows": "has a cluster of few rows", "ties": "has a cluster on tied values"}


def choice_title(fits: Sequence[Fit], criteria: np.ndarray, name: str) -> str:
    best, lowest = fits[0], fits[int(criteria.argmin())]
    components = "Gaussian" if best.df == math.inf else "heavy-tailed (Student t)"
    columns = "the columns as they are" if best.powers is None else "power-transformed columns"
    title = f"Chose {counted(best.k, 'group')}, with {components} components on {columns}."
    if lowest.k > best.k:
        title += f"\n{name} alone would take {lowest.k}; the table at the end shows what they add."
    return title + "\n"


def alternatives(
    fits: Sequence[Fit], criteria: np.ndarray, held_up: Sequence[str], name: str
) -> tuple[str, list[str], list[list[Any]]]:
    """The best fit of each k, and every kind with the chosen k."""
    order, rows = np.argsort(criteria, stable=True), []
    best = {fits[i].k: i for i in order[::-1]}
    first, lowest = criteria[best[min(best)]], criteria[order[0]]
    shown = [i for i in order if i == best[fits[i].k] or fits[i].k == fits[0].k]
    for i in sorted(shown, key=lambda i: fits[i].k):
        fit, notes = fits[i], ["chosen"] * int(i == 0) + [f"lowest {name}"] * int(i == order[0])
        notes += [_MARKS[held_up[i]]] if held_up[i] else []
        gain = f"{(first - criteria[i]) / (first - lowest):.0%}" if criteria[i] < first else ""
        kind = (fit.model.name, describe_kind(fit))
        rows.append([fit.k, *kind, f"{criteria[i]:.1f}", gain, "; ".join(notes)])
    caption = (
        f"The alternatives, with their shares of the lowest {name}'s gain over k = {min(best)}:"
    )
    return caption, ["k", "model", "components", name, "gain", ""], rows
