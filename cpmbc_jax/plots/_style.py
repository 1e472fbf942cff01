"""The look that the figures share."""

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


def literal(text: Any) -> str:
    """Users' text, safe from being read as mathematics."""
    shown = printable(text)
    return (shown if len(shown) <= 32 else shown[:31] + "…").replace("$", r"\$")


def column_names(fitted: Any) -> list[str]:
    return [literal(name) for name in fitted.columns or (f"column {i}" for i in range(fitted.p))]


def component_names(fitted: Any) -> list[str]:
    """For a legend, and so of the first few only."""
    names = getattr(fitted, "classes", [f"cluster {j}" for j in range(fitted.k)])
    # A legend would leave out a name that begins with an underscore.
    return [" " * str(name).startswith("_") + literal(name) for name in names[:_MOST_NAMED]]


def canvas(ax: Any) -> tuple[Any, Any]:
    if ax is None:
        _, ax = pyplot.subplots(figsize=(8, 5), layout="constrained")
    ax.spines[["top", "right"]].set_visible(False)
    return ax.get_figure(), ax


def legend_beside(ax: Any, *entries: Any, **options: Any) -> None:
    ax.legend(*entries, loc="upper left", bbox_to_anchor=(1.01, 1), frameon=False, **options)
