"""The figure of what the groups are like."""

from typing import Any

import numpy as np

from .._docstrings import RESULTS, documented
from .._results.profiles import half_widths, middle_ranges
from ._style import canvas, column_names, component_names, legend_beside, look

_MOST_WITH_BARS, _N_TICKS = 30, 20
# Columns share an axis in their own units if their spreads are within the first ratio, and their
# centres within so many spreads.
_ALIKE, _NEAR = 3, 8


@documented(RESULTS)
def profiles(fitted: Any, *, ax: Any = None) -> Any:
    """Draw each component's centre across the columns, with the range that holds 68% of it.

    Columns on a common scale, such as the items of a questionnaire, keep their units. Others are
    shown in standard deviations from their means, after any powers.

    Returns:
        The matplotlib figure.
    """
    (figure, ax), names, places = canvas(ax), column_names(fitted), np.arange(fitted.p)
    centres, (low, high), label = _on_one_axis(fitted)
    for j, name in enumerate(component_names(fitted)):
        if fitted.weights[j] == 0:
            continue
        style = look(j) | {"label": f"{name} ({fitted.weights[j]:.0%})"}
        if fitted.p <= _MOST_WITH_BARS:
            x = places + 0.4 * ((j + 0.5) / fitted.k - 0.5)
            ax.vlines(x, low[j], high[j], style["color"], linewidth=1.2, alpha=0.7)
            ax.plot(x, centres[j], linewidth=1.2, ms=6, **style)
        else:
            ax.fill_between(places, low[j], high[j], color=style["color"], alpha=0.15, linewidth=0)
            ax.plot(places, centres[j], linewidth=0.9, ms=4, markevery=0.1, **style)
    ticks = places if fitted.p <= _MOST_WITH_BARS else places[:: -(-fitted.p // _N_TICKS)]
    shown = [names[j] for j in ticks]
    slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(ticks, shown, **(slanted if len(shown) * max(map(len, shown)) > 60 else {}))
    ax.set(xlim=(-0.5, fitted.p - 0.5), ylabel=label)
    ax.set_title("The centre of each group, and the range of its middle 68%")
    legend_beside(ax)
    return figure


def _on_one_axis(fitted: Any) -> tuple[np.ndarray, np.ndarray, str]:
    def moments(centres: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        middle = np.average(centres, 0, fitted.weights)
        return middle, np.average((centres - middle) ** 2 + widths**2, 0, fitted.weights) ** 0.5

    ends = middle_ranges(fitted)
    middle, spreads = moments(fitted.centres, (ends[1] - ends[0]) / 2)
    low, high = np.quantile(spreads, [0.05, 0.95], method="nearest")
    if high < _ALIKE * low and np.ptp(middle) < _NEAR * high:
        return fitted.centres, ends, "value"
    middle, spreads = moments(fitted.means, widths := half_widths(fitted))
    centres, widths = (fitted.means - middle) / spreads, widths / spreads
    label = "standard deviations from the mean" + ", after the powers" * (fitted.powers is not None)
    return centres, np.array([centres - widths, centres + widths]), label
