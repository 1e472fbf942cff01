"""Figures of the rows under a fitted model."""

import math
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.lines import Line2D

from .._data.validation import matching_table
from .._docstrings import RESULTS, documented
from .._results.base import Fitted
from .._results.summaries import describe_kind
from ._column import density
from ._directions import narrowed, separating_plane
from ._style import canvas, column_names, component_names, legend_beside, look

_MOST_POINTS = 5000
_MOST_PAIRED = 5
_TRIMMED = {"color": "#666666", "marker": "x"}


def _radius(df: float) -> float:
    """Of the ellipse that holds 95% of a component in two dimensions."""
    squared = -2 * math.log(0.05)
    return math.sqrt(squared if df == math.inf else df * math.expm1(min(squared / df, 100)))


def _shown(fitted: Any, X: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows to draw, and the component of each or -1."""
    rows = matching_table(X, fitted.column_keys, fitted.p, fitted.missing == "marginalize")
    if len(rows) > _MOST_POINTS:
        rows = rows[np.sort(np.random.default_rng(0).choice(len(rows), _MOST_POINTS, False))]
    known = hasattr(fitted, "classes")
    labels = fitted.predict_proba(rows).argmax(1) if known else fitted.predict(rows)
    return np.asarray(rows, float), labels


def _style(label: int) -> dict[str, Any]:
    return look(label) if label >= 0 else _TRIMMED


def _apart(fitted: Any) -> str:
    kinds = ["noise"] * (fitted.working_density.region is not None)
    return " or ".join(kinds + ["trimmed"] * bool(getattr(fitted, "trim", 0))) or "set aside"


def _legend(fitted: Any, labels: np.ndarray) -> tuple[list, list[str]]:
    entries = dict(enumerate(component_names(fitted)))
    entries |= {-1: _apart(fitted)} if (labels < 0).any() else {}
    return [Line2D([], [], linestyle="", **_style(j)) for j in entries], list(entries.values())


def _scatter(
    ax: Any,
    fitted: Any,
    rows: np.ndarray,
    labels: np.ndarray,
    axes: Any,
    origin: Any = 0,
    powers: Any = None,
) -> None:
    """The rows and the ellipses, projected on the two columns of `axes`.

    With those columns' `powers`, the ellipses are bent back into the units of the rows.
    """
    points, angles = (rows - origin) @ axes, np.linspace(0, 2 * np.pi, 90)
    for j in np.unique(labels):
        width = 0 if j >= 0 else 1
        ax.scatter(*points[labels == j].T, s=18, alpha=0.75, linewidths=width, **_style(j))
    # A broad, light component's ellipse must not push the rows into a corner.
    ax.margins(0.08)
    ax.autoscale_view()
    for j, (mean, covariance) in enumerate(zip(fitted.means, fitted.covariances)):
        values, vectors = np.linalg.eigh(axes.T @ covariance @ axes)
        ring = vectors * np.sqrt(np.maximum(values, 0)) @ [np.cos(angles), np.sin(angles)]
        if fitted.weights[j] > 0:
            outline = ((mean - origin) @ axes)[:, None] + _radius(fitted.df) * ring
            outline = outline if powers is None else powers.invert(outline.T).T
            ax.add_artist(Line2D(*outline, color=look(j)["color"], linewidth=1.2))


def _two_columns(
    ax: Any, fitted: Fitted, rows: np.ndarray, labels: np.ndarray, pair: list[int]
) -> None:
    powers = fitted._units.of_columns(pair).powers
    _scatter(ax, fitted, rows, labels, np.eye(fitted.p)[:, pair], powers=powers)


def _title(fitted: Fitted) -> str:
    kind = "" if (text := describe_kind(fitted)) == "Gaussian" else f", {text}"
    outlines = "ellipses" if fitted.powers is None else "regions"
    return f"{fitted.model.name}, k = {fitted.k}{kind}, with 95% {outlines}"


def _pairs(fitted: Fitted, rows: np.ndarray, labels: np.ndarray) -> Any:
    size, names = fitted.p - 1, column_names(fitted)
    figure, grid = pyplot.subplots(
        size,
        size,
        figsize=(2.6 * size + 1.5, 2.6 * size),
        sharex="col",
        sharey="row",
        layout="constrained",
    )
    for (i, j), ax in np.ndenumerate(grid):
        if j > i:
            ax.set_axis_off()
            continue
        _two_columns(canvas(ax)[1], fitted, rows, labels, [j, i + 1])
        ax.set(xlabel=names[j] if i == size - 1 else "", ylabel=names[i + 1] if j == 0 else "")
    figure.legend(
        *_legend(fitted, labels), loc="center", bbox_to_anchor=(0.85, 0.75), frameon=False
    )
    figure.suptitle(_title(fitted))
    return figure


@documented(RESULTS)
def clusters(fitted: Fitted, X: Any, *, ax: Any = None) -> Any:
    """Draw the rows by component, with the regions that hold 95% of each component.

    One column gives `density`, and three to five give a plot of each pair. More columns, or a given
    `ax`, give the two directions that best separate the components. At most 5,000 rows are drawn,
    and missing values are imputed.

    Returns:
        The matplotlib figure.
    """
    if fitted.p == 1:
        return density(fitted, X, ax=ax)
    rows, labels = _shown(fitted, X)
    rows = fitted.impute(rows)
    if ax is None and 2 < fitted.p <= _MOST_PAIRED:
        return _pairs(fitted, rows, labels)
    (figure, ax), names = canvas(ax), column_names(fitted)
    if fitted.p == 2:
        _two_columns(ax, fitted, rows, labels, [0, 1])
    else:
        narrow, points = narrowed(fitted, rows)
        plane, middle = separating_plane(narrow)
        _scatter(ax, narrow, points, labels, plane, middle)
        # The columns that a direction is most correlated with.
        drawn = fitted.sample(2000)
        along, spread = narrowed(fitted, drawn)[1] @ plane, fitted.transformed(drawn)
        closeness = np.abs((along - along.mean(0)).T @ (spread - spread.mean(0))) / spread.std(0)
        leading = [", ".join(names[j] for j in np.argsort(-row)[:2]) for row in closeness]
        names = [f"direction {i + 1} (most like {leading[i]})" for i in (0, 1)]
    ax.set(xlabel=names[0], ylabel=names[1], title=_title(fitted))
    legend_beside(ax, *_legend(fitted, labels))
    return figure


@documented(RESULTS)
def uncertainty(fitted: Fitted, X: Any, *, ax: Any = None) -> Any:
    """Draw one minus each row's largest probability, sorted within its component.

    Returns:
        The matplotlib figure.
    """
    rows, labels = _shown(fitted, X)
    (figure, ax), start = canvas(ax), 0
    uncertain = 1 - fitted.working_density.probabilities(fitted._projected(rows)).max(1)
    for j in (*range(fitted.k), -1):
        values = np.sort(uncertain[labels == j])
        ax.scatter(start + np.arange(len(values)), values, s=14, **_style(j))
        start += len(values)
    ax.set(
        xlabel="rows, by component and then by uncertainty",
        ylabel="1 − largest probability",
        ylim=(-0.02, max(0.5, uncertain.max()) + 0.02),
        title=f"Assignment uncertainty: {np.mean(uncertain > 0.1):.0%} of the rows are above 0.1",
    )
    legend_beside(ax, *_legend(fitted, labels))
    return figure
