"""The look that the figures share."""

from collections.abc import Sequence
from typing import Any

from matplotlib import pyplot

from .._text import printable

# Okabe and Ito's colours, less the faint yellow. Markers differ too, so colour is never alone.
_COLOURS: tuple[str, ...] = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#000000",
)
_COLOURS += ("#882255", "#999933")  # two of Tol's, so that the nine of a selection all differ
_MARKERS = "os^DvP*<>h"
_MOST_NAMED = 20
BLUE, RED = _COLOURS[:2]


def look(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "marker": _MARKERS[index % len(_MARKERS)]}


def literal(text: Any, longest: int = 32) -> str:
    """Users' text, safe from being read as mathematics. A long one loses its middle."""
    if len(shown := printable(text)) > longest:
        shown = shown[: longest // 2] + "…" + shown[1 - longest // 2 :]
    return shown.replace("$", r"\$")


def distinct(names: Sequence[Any]) -> list[str]:
    """The names as `literal` gives them, but no shorter than tells them apart."""
    longest = 32
    while len({literal(name, longest) for name in names}) < len({*map(printable, names)}):
        longest += 8
    return [literal(name, longest) for name in names]


def column_names(fitted: Any) -> list[str]:
    return distinct(fitted.columns or [f"column {i}" for i in range(fitted.p)])


def component_names(fitted: Any) -> list[str]:
    """For a legend, and so of the first few only."""
    names = getattr(fitted, "classes", [f"cluster {j}" for j in range(fitted.k)])
    # A legend would leave out a name that begins with an underscore.
    return [" " * name.startswith("_") + name for name in distinct(names[:_MOST_NAMED])]


def canvas(ax: Any) -> tuple[Any, Any]:
    if ax is None:
        _, ax = pyplot.subplots(figsize=(8, 5), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax.get_figure(), ax


def legend_beside(ax: Any, *entries: Any, **options: Any) -> None:
    ax.legend(*entries, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, **options)
