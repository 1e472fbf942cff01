"""The figure of one column."""

from typing import Any

import numpy as np

from .._docstrings import RESULTS, documented
from ._style import canvas, column_names, component_names, legend_beside, look

_MOST_CUTS = 9


@documented(RESULTS)
def density(fitted: Any, X: Any, column: Any = None, *, ax: Any = None) -> Any:
    """Draw a column's histogram, the densities of the components, and the cut points.

    Args:
        column: Its name, or its position from 0. It is needed if there are several columns.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: If the column is not given or does not exist.
    """
    if column is None and fitted.p > 1:
        raise ValueError(f"the model has {fitted.p} columns; name the column to draw")
    margin = fitted.marginal(0 if column is None else column)
    place = fitted.column_keys.index(margin.column_keys[0]) if fitted.column_keys else column or 0
    values = fitted._table(X, gaps=True)[:, place].astype(float)
    values, (figure, ax) = values[~np.isnan(values)], canvas(ax)
    low, high = margin.quantile([1e-3, 1 - 1e-3])
    low, high = np.clip([values.min(), values.max()], 1.5 * low - high / 2, 1.5 * high - low / 2)
    edges = _edges(values, low, high)
    heights = np.histogram(values, edges)[0] / len(values) / np.diff(edges)
    ax.stairs(heights, edges, fill=True, color="#DDDDDD")

    means, spreads = margin.means[:, 0], np.sqrt(margin.covariances[:, 0, 0])
    near = (means + spreads * np.linspace(-4, 4, 81)[:, None]).ravel()
    if (powers := margin.working_density.units.powers) is not None:
        near = powers.invert(near[:, None])[:, 0]
    grid = np.unique(np.clip(np.r_[np.linspace(edges[0], edges[-1], 400), near], *edges[[0, -1]]))
    grid = grid[grid > margin.quantile(0)]
    total = np.exp(margin.log_density(grid[:, None]))
    for j, name in enumerate(component_names(fitted)):
        own = total * margin.predict_proba(grid[:, None])[:, j]
        ax.plot(grid, own, **look(j), markevery=[int(own.argmax())], label=name)
    ax.plot(grid, total, color="#333333", linewidth=1, linestyle="--", label="mixture")
    cuts = [cut for cut in margin.cut_points() if edges[0] < cut < edges[-1]][:_MOST_CUTS]
    for i, cut in enumerate(cuts):
        ax.axvline(cut, color="#333333", linewidth=0.8, linestyle=":", label="_" * i + "cut point")
        where = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
        if not i or cut - cuts[i - 1] > (edges[-1] - edges[0]) / 50:
            ax.annotate(f"{cut:.4g}", (cut, 1), (2, -2), rotation=90, va="top", size=8, **where)
    beyond = np.sum((values < edges[0]) | (values > edges[-1]))
    name = column_names(fitted)[place]
    ax.set(xlabel=name + f" ({beyond} far values not shown)" * bool(beyond), ylabel="density")
    ax.set_ylim(0, 1.12 * max(heights.max(), min(total.max(), 2 * heights.max())))
    ax.set_title(f"The mixture of {fitted.k} along {name}")
    legend_beside(ax)
    return figure


def _edges(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Each bin of rounded values holds a whole number of their steps."""
    width = (high - low) / np.clip(2.5 * len(values) ** 0.45, 10, 80) or 1.0
    gaps = np.diff(np.unique(values))
    step = np.median(gaps) if 0 < len(gaps) < len(values) / 2 else 0
    width = step * max(round(width / step), 1) if step else width
    return np.arange(low - step / 2, max(high, low + width / 2) + width, width)
