"""The parts that the summaries of all fitted models share."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.checks import column_names
from .._data.fixed import Fixed
from .._data.preparation import MOST_DF
from .._models.base import CovarianceModel
from .._text import counted, listed
from .base import Fitted
from .influence import Sensitivity
from .report import Report

_MOST_COLUMNS = 30
_SCALES = (
    "The centres are the clusters' medians, in the units of the data. The means, the covariances\n"
    "and their constraints are those of the transformed columns."
)
if TYPE_CHECKING:
    import pandas as pd

_LEADING = ("k", "name", "rotation", "n_classes", "c", "c_det", "c_shw", "c_shb", "c_vol", "c_sh")


def constant_text(value: float, largest: float = 1e6) -> str:
    """Automatic bounds are powers of two, and large ones are shown as such."""
    mantissa, exponent = math.frexp(value)
    return f"2^{exponent - 1}" if value >= largest and mantissa == 0.5 else f"{value:g}"


def describe_model(model: CovarianceModel) -> str:
    constants = ", ".join(
        f"{name}={constant_text(value)}" for name, value in model.constants.items()
    )
    return f"{model.name} ({constants})" if constants else model.name


def describe_meaning(model: CovarianceModel, k: int, p: int, kind: str = "Gaussian") -> str | None:
    """What the components have in common, in words; None for a family that does not say."""
    if (bounds := model.implied_bounds(k, p)) is None:
        return None
    form = (
        "spherical" if bounds.within == 0 else "along the columns" if not bounds.rotations else ""
    )
    if k == 1:
        return f"one {kind}, {form}" if form and p > 1 else f"one {kind}"
    kinds = {"size": 1 if bounds.volume == 0 else k}
    if bounds.within > 0:
        kinds["shape"] = int(bounds.shapes) if bounds.between_sorted > 0 else 1
    if bounds.rotations:
        kinds["orientation"] = int(bounds.rotations)
    parts = [form] if form and p > 1 else []
    for count in sorted(set(kinds.values())):
        *names, last = (name for name in kinds if kinds[name] == count)
        word = "equal" if count == 1 else "unequal" if count == k else f"{count} kinds of"
        parts.append(f"{word} {', '.join(names)}{' and ' if names else ''}{last}")
    return ", ".join(parts)


def describe_rounding(fit: Any) -> str:
    def name(column: int) -> str:
        return repr(fit.columns[column]) if fit.columns else f"column {column}"

    columns: dict[str, list[int]] = {}
    for column in np.flatnonzero(fit.resolution).tolist():
        columns.setdefault(f"{fit.resolution[column]:.3g}", []).append(column)
    parts = [
        f"to {step} in {'all columns' if len(some) == fit.p else listed([*map(name, some)], 3)}"
        for step, some in columns.items()
    ]
    piles = [f"{value:g} in {name(j)} spread over {width:.3g}" for j, value, width in fit.piles]
    shown = [*piles[:3], *parts[:3]]
    return "; ".join(shown + ["and more"] * (len(shown) < len(parts) + len(piles)))


def describe_search(fit: Any) -> str:
    """How far the search may be trusted."""
    n_best, n_all = fit.optima[0].n_finalists, sum(optimum.n_finalists for optimum in fit.optima)
    if fit.n_starts == 0:
        return "no random starts; it began from a given or a related fit"
    tried = f"{fit.n_starts} tried; " if fit.n_starts else ""
    distinct = f", one of {len(fit.optima)} found" if len(fit.optima) > 1 else ""
    if n_best > 1 or fit.k == 1:
        return f"{tried}{n_best} of the {n_all} best runs ended at this optimum{distinct}"
    how = "was reached only once" if n_best else "came from a related fit, and no start reached it"
    return (
        f"{tried}this optimum{distinct}{',' * bool(distinct)} {how}; another seed may do better, "
        "so raise n_starts (--starts)"
    )


def describe_fixed(fixed: Fixed) -> str:
    parts = ["equal weights"] * fixed.equal
    for name, given in (("mean", fixed.means), ("weight", fixed.weights)):
        if given is not None and (held := np.unique(np.nonzero(~np.isnan(given))[0])).size:
            parts.append(f"the {name} of cluster {listed(held)}")
    return "; ".join(parts)


def describe_directions(fitted: Fitted) -> str:
    assert fitted._subspace is not None
    (d, p), chosen = fitted._subspace.directions.shape, fitted._subspace.columns
    if chosen is None:
        which = f"{d} principal components" if d > 1 else "principal component"
        return f"the first {which} of the {p} {'standardized ' * fitted.standardized}columns"
    if not fitted._subspace.shared.n_parameters and d < p:
        others = column_names(fitted.columns, np.setdiff1d(np.arange(p), chosen))
        return f"{d} of the {p} columns, since the others ({others}) add nothing"
    return f"{d} of the {p} columns ({column_names(fitted.columns, chosen)})"


def describe_kind(fitted: Fitted) -> str:
    components = "Gaussian" if fitted.df == math.inf else f"t (df {fitted.df:.3g})"
    return components + ", transformed" * (fitted.powers is not None)


def _tails_and_powers(fitted: Fitted) -> Iterator[tuple[str, str]]:
    if fitted.df < math.inf:
        source = "estimated" if fitted._estimated.df else "given"
        source += "; the end of its range, and so as good as Gaussian" * (
            fitted._estimated.df and fitted.df >= MOST_DF
        )
        yield "components", f"Student t, with {fitted.df:.3g} degrees of freedom ({source})"
    if (powers := fitted.powers) is not None:
        source = "estimated" if fitted._estimated.n_powers else "given"
        shown = ", ".join(f"{round(power, 2) + 0:g}" for power in powers[:_MOST_COLUMNS])
        shown += ", ..." * (fitted.p > _MOST_COLUMNS)
        yield "powers", f"{shown} ({source}; 0 is the logarithm, and 1 leaves a column's shape)"


def _constraints(fitted: Fitted) -> str:
    limits = fitted.model.constants
    parts = [
        f"{name} reached" if name in fitted.binding else f"{name} not reached (ratio {ratio:.4g})"
        for name, ratio in fitted.ratios.items()
        if limits[name] != 1
    ]
    return ", ".join(parts) or "none that could be reached"


def report_of(
    fitted: Fitted,
    parts: str,
    facts: Sequence[tuple[str, str]],
    names: Sequence[Any],
    sizes: np.ndarray,
    errors: Sensitivity | None = None,
) -> Report:
    units = ", standardized" if fitted.standardized else ""
    meaning = describe_meaning(
        fitted.model,
        fitted.k,
        fitted._within.p,
        "Gaussian" if fitted.df == math.inf else "t component",
    )
    lines = [
        *([("subspace", describe_directions(fitted))] if fitted._subspace else []),
        *([("meaning", meaning)] if meaning else []),
        *_tails_and_powers(fitted),
        ("log-likelihood", f"{fitted.log_likelihood:.3f}"),
        ("parameters", f"{fitted.n_parameters:.6g}"),
        ("BIC", f"{fitted.bic:.3f} (lower is better)"),
        *facts,
        *([("told apart by", telling)] if (telling := telling_columns(fitted)) else []),
        ("bounds", _constraints(fitted)),
        ("converged", "yes" if fitted.converged else "NO"),
    ]
    title = (
        f"{describe_model(fitted.model)} with {parts}, "
        f"on {fitted.n_samples:.10g} rows and {counted(fitted.p, 'column')}{units}"
    )
    hidden = fitted.p - _MOST_COLUMNS
    note = f"({hidden} more columns of less importance are not shown)" if hidden > 0 else ""
    if fitted.powers is not None:
        note = f"{_SCALES}\n{note}".strip()
    return Report(title, lines, ["", *names], _parameters(fitted, sizes, errors), note)


def column_titles(fitted: Fitted) -> Sequence[str]:
    return fitted.columns or [f"column {i}" for i in range(fitted.p)]


def telling_columns(fitted: Fitted) -> str:
    """The few of most importance, if there are several to choose from."""
    if fitted.k == 1 or fitted.p == 1:
        return ""
    values = fitted.importance.round(12)
    order = [j for j in np.argsort(-values, stable=True)[:3] if values[j] > values.max() / 10]
    return ", ".join(repr(fitted.columns[j]) if fitted.columns else f"column {j}" for j in order)


def most_important(fitted: Fitted, count: int) -> np.ndarray:
    """The places of so many columns, in their order."""
    if fitted.p <= count:
        return np.arange(fitted.p)
    return np.sort(np.argsort(-fitted.importance.round(12), stable=True)[:count])


def _parameters(fitted: Fitted, sizes: np.ndarray, errors: Sensitivity | None) -> list[list[Any]]:
    columns = column_titles(fitted)
    rows = [["rows", *sizes], ["weight", *(f"{w:.3f}" for w in fitted.weights)]]
    if errors is not None:
        rows.append(["  standard error", *(f"{e:.2g}" for e in errors.weights)])
    if (classes := fitted.covariance_classes) is not None:
        rows.append(["covariance class", *classes])
    spreads = np.sqrt(fitted._variances.min(0))
    shown = most_important(fitted, _MOST_COLUMNS)
    if fitted.powers is not None:
        for i, centres in zip(shown, fitted.centres.T[shown]):
            spread = np.ptp(centres) or np.abs(centres).max() or 1
            digits = int(np.clip(math.log10(np.abs(centres).max() / spread + 1) + 3, 4, 12))
            rows.append([f"centre {columns[i]}", *(f"{m:.{digits}g}" for m in centres)])
    for i, means in zip(shown, fitted.means.T[shown]):
        # Enough digits to tell apart means that lie far from zero.
        digits = int(np.clip(math.log10(np.abs(means).max() / spreads[i] + 1) + 3, 4, 12))
        rows.append(
            [
                f"{'transformed ' * (fitted.powers is not None)}mean {columns[i]}",
                *(f"{m:.{digits}g}" for m in means),
            ]
        )
        if errors is not None:
            rows.append(["  standard error", *(f"{e:.2g}" for e in errors.means[:, i])])
    return rows


def describe_cell(k: int, model: CovarianceModel) -> dict[str, Any]:
    classes = {"n_classes": model.n_classes} if hasattr(model, "n_classes") else {}
    return {"k": k, "name": model.name, "rotation": model.rotation, **classes, **model.constants}


def frame_of(rows: Sequence[dict[str, Any]]) -> "pd.DataFrame":
    """A constant that a row's model lacks is NaN."""
    import pandas as pd

    frame = pd.DataFrame(list(rows))
    leading = [name for name in _LEADING if name in frame]
    return frame[leading + [name for name in frame if name not in leading]]
