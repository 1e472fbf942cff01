"""Figures of a search: the criteria, the ranked solutions, and the optima."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._docstrings import RESULTS, documented
from .._results.fit import Fit
from .._results.selection import Selection, criteria_of
from .._results.summaries import constant_text, describe_search
from ._style import BLUE, RED, canvas, legend_beside, look

_MOST_LINES = 14
_PALE = "#BFE0F3"


@documented(RESULTS)
def criterion(selection: Selection, *, ax: Any = None) -> Any:
    """Draw the best criterion against k.

    There is a line for each model name, for each bound of `EigenRatio`, or for each kind that
    `cluster` compared. Models that are far behind run off the top of the axes.

    Returns:
        The matplotlib figure.
    """
    criteria = criteria_of(selection)
    (figure, ax), best, lowest = canvas(ax), selection.best, criteria[0]
    shown = list(_lines(selection, criteria).items())[:_MOST_LINES]
    top = lowest + _contest([np.array([v for v, _ in line.values()]) - lowest for _, line in shown])
    floor = lowest
    if selection.family == "cluster":  # its rule reads the whole of the best curve
        floor, start = criteria.min(), min(line[min(line)][0] for _, line in shown)
        top = max(start + (start - floor) / 10, floor + 50)
    for index, (name, line) in enumerate(shown):
        ks, style = np.array(sorted(line)), look(index)
        values, rough = np.array([line[k] for k in ks]).T
        name += " (above)" if values.min() > top else ""
        dashes = "-" if index < _MOST_LINES // 2 else "--"
        ax.plot(ks, values, label=name, linestyle=dashes, ms=5, **style)
        ax.plot(ks[rough > 0], values[rough > 0], linestyle="", ms=5, mfc="white", **style)
    if any(selection.rough):
        ax.plot([], [], "o", ms=5, mfc="white", mec="black", label="brief search; may\nbe too high")
    ax.plot(best.k, lowest, "o", ms=15, mfc="none", mec="black", label="chosen")
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True, min_n_ticks=1))
    ax.set_ylim(floor - (top - floor) / 15, top)
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    name = selection.criterion.upper()
    ax.set(xlabel="number of components k", ylabel=f"{name} (lower is better)")
    lead = "Chosen" if selection.family == "cluster" else f"Best {name}"
    ax.set_title(f"{lead}: {best.model.name} with k = {best.k}")
    legend_beside(ax)
    return figure


def _lines(selection: Selection, criteria: np.ndarray) -> dict[str, dict[int, tuple[float, bool]]]:
    """The best of each name at each k, and whether it is rough. Names that coincide are one."""
    lines: dict[str, dict[int, tuple[float, bool]]] = defaultdict(dict)
    for fit, value, rough in zip(selection.fits, criteria, selection.rough):
        if selection.family == "cluster":
            name = ("Gaussian" if fit.df == np.inf else "t") + ", transformed" * (
                fit.powers is not None
            )
            lines[name].setdefault(fit.k, (value, rough))
        elif value >= criteria[0]:  # the others were passed over
            by_c = selection.family == "eigenratio"
            name = f"c = {constant_text(fit.model.constants['c'])}" if by_c else fit.model.name
            lines[name].setdefault(fit.k, (value, rough))
    alike = defaultdict(list)
    for name, line in lines.items():
        alike[frozenset((k, round(value, 2)) for k, (value, _) in line.items())].append(name)
    return {
        first + f" and {len(rest)} more" * bool(rest): lines[first]
        for first, *rest in alike.values()
    }


def _contest(behind: list[np.ndarray]) -> float:
    """How far above the winner to look: to the leading third of the lines, and its own next k."""
    bests = np.sort([values.min() for values in behind])
    own = np.sort(behind[0])
    return max(2 * bests[len(bests) // 3], 1.3 * own[min(3, len(own) - 1)], 20)


@documented(RESULTS)
def trim_curves(curves: Any, *, ax: Any = None) -> Any:
    """Draw the log-likelihood against the trimmed share, with a line for each k.

    Args:
        curves: What `cp.trim_curves` returned.

    Returns:
        The matplotlib figure.
    """
    figure, ax = canvas(ax)
    for index, k in enumerate(curves.columns):
        ax.plot(curves.index, curves[k], label=f"k = {k}", ms=5, **look(index))
    ax.xaxis.set_major_formatter(ticker.PercentFormatter(1))
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    ax.set(xlabel="trimmed share", ylabel="log-likelihood of the rows that are kept")
    ax.set_title("Trim where the curves straighten. Take the k above which they stop rising.")
    legend_beside(ax)
    return figure


@documented(RESULTS)
def car_bike(
    selection: Selection,
    ari_threshold: float = 0.8,
    *,
    constant: str | None = None,
    n_solutions: int = 8,
    ax: Any = None,
) -> Any:
    """Draw the best distinct solutions, as the car-bike plot of the 2018 paper does.

    A line spans the values of a bound over which a solution's partition stays the same. A box spans
    those at which its k is also the best.

    Args:
        constant: The name of that bound. The default is the first one above 1 in the chosen model.
        n_solutions: The most solutions to draw.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: If no solution has that bound.
    """
    solutions = [s for s in selection.ranked(ari_threshold) if not s.spurious]
    constants = selection.best.model.constants
    name = constant or next((c for c in constants if constants[c] > 1), next(iter(constants)))
    solutions = [s for s in solutions if name in s.stable_interval][:n_solutions]
    if not solutions:
        raise ValueError(f"no solution has the constant {name!r}; try {', '.join(constants)}")
    figure, ax = canvas(ax)
    # Each solution has a row of its own, since many may share one k.
    rows = sorted(solutions, key=lambda solution: (solution.k, -solution.order))
    for y, solution in enumerate(rows):
        stable, best = solution.stable_interval[name], solution.best_interval[name]
        low, high = max(stable[0], best[0]), min(stable[1], best[1])
        height = 0.8 * (1 - solutions.index(solution) / (len(solutions) + 2))
        if low < high:
            ax.barh(y, high - low, height, low, color=_PALE, edgecolor=BLUE)
        ax.plot(stable, (y, y), color=BLUE, linewidth=2)
        at = solution.fit.model.constants[name]
        ax.plot(at, y, "o", ms=15, mfc="white", mec=RED, mew=1.5)
        ax.text(at, y, str(solution.rank), ha="center", va="center_baseline", fontsize=9)
        note = "" if selection.family == "eigenratio" else f" {solution.fit.model.name}"
        ax.annotate(
            f"({solution.order}){note}", (at, y), (11, 3), textcoords="offset points", size=8
        )
    largest = max(fit.model.constants.get(name, 1) for fit in selection.fits)
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter(ticker.FuncFormatter(lambda x, _: constant_text(x, 1e4)))
    ax.set(xlim=(0.75, 2 * largest**1.05), ylim=(-0.7, len(rows) - 0.3))
    ax.set_yticks(range(len(rows)), [solution.k for solution in rows])
    ax.set(xlabel=f"constraint constant {name}", ylabel="number of components k")
    ax.set_title(f"Car-bike plot by {selection.criterion.upper()}")
    handles = [
        Line2D([], [], marker="o", ms=12, mfc="white", mec=RED, linestyle=""),
        Patch(facecolor=_PALE, edgecolor=BLUE),
        Line2D([], [], color=BLUE, linewidth=2),
    ]
    legend_beside(
        ax,
        handles,
        ["rank (in brackets, its\nrank among all solutions)", "best and stable", "stable"],
    )
    return figure


@documented(RESULTS)
def optima(fit: Fit, *, ax: Any = None) -> Any:
    """Draw the local optima that the search found, and how many starts ended at each.

    Args:
        fit: A `Fit`.

    Returns:
        The matplotlib figure.
    """
    (figure, ax), (values, counts) = canvas(ax), np.array(fit.optima).T
    bars = ax.barh(np.arange(len(values)), counts, color=[RED] + [BLUE] * (len(values) - 1))
    ax.bar_label(bars, fmt="%d", padding=3)
    names = [f"{value:.3f}" for value in values]
    ax.set_yticks(np.arange(len(values)), [f"best: {names[0]}", *names[1:]])
    ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
    ax.set(xlabel="runs that ended there", ylabel="log-likelihood of the optimum")
    ax.set(
        ylim=(max(len(values), 6) - 0.4, -0.6),
        title=f"Starts: {describe_search(fit)}".replace("; ", ";\n"),
    )
    return figure
