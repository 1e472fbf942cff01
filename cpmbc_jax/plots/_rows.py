"""Figures of the rows under a fitted model."""

import math
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.lines import Line2D

from .._data.validation import matching_table
from .._results.base import Fitted
from ._style import canvas, legend_beside, literal, look

_MOST_POINTS = 5000
_MOST_PAIRED = 5
_MOST_NAMED = 20
_TRIMMED = {"color": "#666666", "marker": "x"}
# An ellipse of this radius holds 95% of a bivariate Gaussian.
_RADIUS = math.sqrt(-2 * math.log(0.05))


def _shown(fitted: Any, X: Any) -> tuple[np.ndarray, np.ndarray]:
    """The rows to draw, and the component of each or -1."""
    rows = matching_table(X, fitted.columns, fitted.p, fitted.missing == "marginalize")
    if len(rows) > _MOST_POINTS:
        rows = rows[np.sort(np.random.default_rng(0).choice(len(rows), _MOST_POINTS, False))]
    known = hasattr(fitted, "classes")
    labels = fitted.predict_proba(rows).argmax(1) if known else fitted.predict(rows)
    return np.asarray(rows, float), labels


def _style(label: int) -> dict[str, Any]:
    return look(label) if label >= 0 else _TRIMMED


def _apart(fitted: Any) -> str:
    kinds = ["noise"] * (fitted.working_density.region is not None)
    return " or ".join(kinds + ["trimmed"] * bool(getattr(fitted, "trim", 0)))


def _legend(fitted: Any, labels: np.ndarray) -> tuple[list, list[str]]:
    names = getattr(fitted, "classes", [f"cluster {j}" for j in range(fitted.k)])
    entries = {j: literal(name) for j, name in enumerate(names[:_MOST_NAMED])}
    entries |= {-1: _apart(fitted)} if (labels < 0).any() else {}
    return [Line2D([], [], linestyle="", **_style(j)) for j in entries], list(entries.values())


def _names(fitted: Fitted) -> list[str]:
    return [literal(name) for name in fitted.columns or (f"column {i}" for i in range(fitted.p))]


def _scatter(
    ax: Any, fitted: Fitted, rows: np.ndarray, labels: np.ndarray, axes: Any, origin: Any = 0
) -> None:
    """The rows and the ellipses, projected on the two columns of `axes`."""
    points, angles = (rows - origin) @ axes, np.linspace(0, 2 * np.pi, 90)
    for j in np.unique(labels):
        width = 0 if j >= 0 else 1
        ax.scatter(*points[labels == j].T, s=18, alpha=0.75, linewidths=width, **_style(j))
    for j, (mean, covariance) in enumerate(zip(fitted.means, fitted.covariances)):
        values, vectors = np.linalg.eigh(axes.T @ covariance @ axes)
        ring = vectors * np.sqrt(np.maximum(values, 0)) @ [np.cos(angles), np.sin(angles)]
        if fitted.weights[j] > 0:
            outline = ((mean - origin) @ axes)[:, None] + _RADIUS * ring
            ax.plot(*outline, color=look(j)["color"], linewidth=1.2)


def _marginal(ax: Any, fitted: Fitted, values: np.ndarray, labels: np.ndarray) -> None:
    """A histogram of one column under each component's weighted density."""
    ax.hist(values, bins=30, density=True, color="#DDDDDD")
    grid = np.linspace(values.min(), values.max(), 300)
    variances = fitted.covariances[:, 0, 0]
    for j, (weight, mean, variance) in enumerate(
        zip(fitted.weights, fitted.means[:, 0], variances)
    ):
        density = np.exp(-((grid - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        ax.plot(grid, weight * density, color=look(j)["color"])
    for j in np.unique(labels):
        ax.scatter(values[labels == j], 0 * values[labels == j], s=12, clip_on=False, **_style(j))


def _pairs(fitted: Fitted, rows: np.ndarray, labels: np.ndarray) -> Any:
    size, names = fitted.p - 1, _names(fitted)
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
        _scatter(canvas(ax)[1], fitted, rows, labels, np.eye(fitted.p)[:, [j, i + 1]])
        ax.set(xlabel=names[j] if i == size - 1 else "", ylabel=names[i + 1] if j == 0 else "")
    figure.legend(
        *_legend(fitted, labels), loc="center", bbox_to_anchor=(0.85, 0.75), frameon=False
    )
    figure.suptitle(f"{fitted.model.name}, k = {fitted.k}, with 95% ellipses")
    return figure


def clusters(fitted: Fitted, X: Any, *, ax: Any = None) -> Any:
    """The rows by component, with 95% ellipses. At most 5,000 are drawn, with any gaps imputed.

    Three to five columns give a pairs plot. More columns, or a given `ax`, give the first two
    principal components, of the standardized columns if the fit was standardized.
    """
    rows, labels = _shown(fitted, X)
    rows = fitted.impute(rows)
    if ax is None and 2 < fitted.p <= _MOST_PAIRED:
        return _pairs(fitted, rows, labels)
    (figure, ax), names = canvas(ax), _names(fitted)
    if fitted.p == 1:
        _marginal(ax, fitted, rows[:, 0], labels)
        names.append("density")
    elif fitted.p == 2:
        _scatter(ax, fitted, rows, labels, np.eye(2))
    else:
        scale = fitted.working_density.units.scale if fitted.standardized else np.ones(fitted.p)
        kept = rows[labels >= 0] if (labels >= 0).sum() > 1 else rows
        values, vectors = np.linalg.eigh(np.cov((kept / scale).T, bias=True))
        _scatter(ax, fitted, rows, labels, vectors[:, :-3:-1] / scale[:, None], kept.mean(0))
        shares = values[::-1] / (values.sum() or 1)
        names = [f"principal component {i + 1} ({shares[i]:.0%} of the variance)" for i in (0, 1)]
    title = f"{fitted.model.name}, k = {fitted.k}" + (", with 95% ellipses" * (fitted.p > 1))
    ax.set(xlabel=names[0], ylabel=names[1], title=title)
    legend_beside(ax, *_legend(fitted, labels))
    return figure


def uncertainty(fitted: Fitted, X: Any, *, ax: Any = None) -> Any:
    """One minus each row's largest probability, sorted within its component."""
    rows, labels = _shown(fitted, X)
    (figure, ax), start = canvas(ax), 0
    doubt = 1 - fitted.working_density.probabilities(rows).max(1)
    for j in (*range(fitted.k), -1):
        values = np.sort(doubt[labels == j])
        ax.scatter(start + np.arange(len(values)), values, s=14, **_style(j))
        start += len(values)
    ax.set(
        xlabel="rows, by component and then by uncertainty",
        ylabel="1 − largest probability",
        ylim=(-0.02, max(0.5, doubt.max()) + 0.02),
        title=f"Assignment uncertainty: {np.mean(doubt > 0.1):.0%} of the rows are above 0.1",
    )
    legend_beside(ax, *_legend(fitted, labels))
    return figure
