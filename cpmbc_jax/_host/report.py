"""Results described for people."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._models.base import CovarianceModel
from .._text import table

if TYPE_CHECKING:
    from .discriminant import Discriminant
    from .fitted import Fitted
    from .influence import Sensitivity
    from .result import Fit
    from .selection import Selection

_MOST_ACROSS = 9
_MOST_COLUMNS = 30


def describe_model(model: CovarianceModel) -> str:
    constants = ", ".join(f"{name}={value:g}" for name, value in model.constants.items())
    return f"{model.name} ({constants})"


def _constraints(fitted: "Fitted") -> str:
    limits = fitted.model.constants
    parts = [
        f"{name} binds" if name in fitted.binding else f"{name} slack (ratio {ratio:.4g})"
        for name, ratio in fitted.ratios.items()
        if limits[name] != 1
    ]
    return ", ".join(parts) or "none that could bind"


def _heading(fitted: "Fitted", what: str, facts: Sequence[tuple[str, str]]) -> str:
    units = ", standardized" if fitted.standardized else ""
    lines = [
        ("log-likelihood", f"{fitted.log_likelihood:.3f}"),
        ("parameters", f"{fitted.n_parameters:.6g}"),
        ("BIC", f"{fitted.bic:.3f} (lower is better)"),
        *facts,
        ("constraints", _constraints(fitted)),
        ("converged", "yes" if fitted.converged else "NO"),
    ]
    title = (
        f"{describe_model(fitted.model)} with {fitted.k} {what}, "
        f"on {fitted.n_samples:.10g} rows and {fitted.p} columns{units}"
    )
    return "\n".join([title, *(f"  {name:<15} {value}" for name, value in lines)])


def _parameters(
    fitted: "Fitted", names: Sequence[Any], sizes: np.ndarray, errors: "Sensitivity | None"
) -> str:
    """A column for each component, in blocks that fit across a terminal."""
    columns = fitted.columns or [f"column {i}" for i in range(fitted.p)]
    rows = [["rows", *sizes], ["weight", *(f"{w:.3f}" for w in fitted.weights)]]
    if errors is not None:
        rows.append(["  standard error", *(f"{e:.2g}" for e in errors.weights)])
    if (classes := fitted.covariance_classes) is not None:
        rows.append(["covariance class", *classes])
    spreads = np.sqrt(np.einsum("kpp->pk", fitted.covariances).min(1))
    for i, (name, means) in enumerate(zip(columns[:_MOST_COLUMNS], fitted.means.T)):
        # Enough digits to tell apart means that lie far from zero.
        digits = int(np.clip(math.log10(np.abs(means).max() / spreads[i] + 1) + 3, 4, 12))
        rows.append([f"mean {name}", *(f"{m:.{digits}g}" for m in means)])
        if errors is not None:
            rows.append(["  standard error", *(f"{e:.2g}" for e in errors.means[:, i])])
    blocks = [
        table(
            ["", *names[at : at + _MOST_ACROSS]],
            [[r[0], *r[1 + at :][:_MOST_ACROSS]] for r in rows],
        )
        for at in range(0, fitted.k, _MOST_ACROSS)
    ]
    if fitted.p > _MOST_COLUMNS:
        blocks.append(f"({fitted.p - _MOST_COLUMNS} more columns are not shown)")
    return "\n\n".join(blocks)


def describe_fit(fit: "Fit", errors: "Sensitivity | None") -> str:
    finalists = sum(optimum.n_finalists for optimum in fit.optima)
    reached = f"{fit.optima[0].n_finalists} of {finalists} finalists reached the best"
    facts = [("ICL", f"{fit.icl:.3f}"), ("optima", f"{len(fit.optima)} distinct; {reached}")]
    if fit.likelihood != "mixture":
        facts.append(("likelihood", fit.likelihood))
    if fit.trim:
        facts.append(("trimmed", f"{np.sum(fit.labels < 0)} more rows"))
    if fit.n_collapsed:
        facts.append(("collapsed", f"{fit.n_collapsed} starts were discarded"))
    sizes = np.bincount(fit.labels[fit.labels >= 0], minlength=fit.k)
    names = [f"cluster {j}" for j in range(fit.k)]
    return f"{_heading(fit, 'components', facts)}\n\n{_parameters(fit, names, sizes, errors)}"


def describe_discriminant(rule: "Discriminant") -> str:
    facts = [
        ("complete", f"{rule.complete_log_likelihood:.3f} (the maximized log-likelihood)"),
        ("training error", f"{rule.training_error:.2%}"),
    ]
    parameters = _parameters(rule, list(rule.classes), rule.class_sizes, None)
    return f"{_heading(rule, 'classes', facts)}\n\n{parameters}"


def describe_selection(selection: "Selection", ari_threshold: float, n_shown: int = 5) -> str:
    solutions = [entry for entry in selection.ranked(ari_threshold) if not entry.spurious]
    name = selection.criterion.upper()
    rows = [
        [describe_model(entry.fit.model), entry.k, f"{entry.criterion:.2f}"]
        for entry in solutions[:n_shown]
    ]
    return (
        f"Best of {len(selection.fits)} models by {name}:\n{selection.best.summary()}\n\n"
        f"The best distinct partitions:\n{table(['model', 'k', name], rows)}"
    )
