"""Results as the plain values that --json prints."""

from typing import Any

import numpy as np

from .._tables.columns import Chosen
from .._tables.table import Table

_OF_EVERY = ("k", "n_samples", "log_likelihood", "n_parameters", "bic", "converged", "binding")
_OF_SOME = (
    "icl",
    "likelihood",
    "trim",
    "n_collapsed",
    "complete_log_likelihood",
    "training_error",
    "missing",
    "n_unobserved",
    "noise_weight",
    "aic",
    "entropy",
    "n_starts",
)
_ARRAYS: tuple[str, ...] = (
    "weights",
    "means",
    "covariances",
    "classes",
    "covariance_classes",
    "resolution",
)
_ARRAYS += ("subspace", "importance")
# Beyond this many columns, the variances are printed in place of the covariances.
_WIDEST_MATRICES = 2000


def of_input(table: Table, chosen: Chosen) -> dict[str, Any]:
    return {
        "columns": chosen.names,
        "left_out": chosen.left_out,
        "n_dropped": len(table.lines) - len(chosen.rows),
        "notes": table.notes,
        "empty_lines": list(table.empty_lines),
    }


def aligned(table: Table, chosen: Chosen, values: np.ndarray) -> list[Any]:
    """One entry for each row of the input, with None for the rows that were dropped."""
    entries = [None] * len(table.lines)
    for row, value in zip(chosen.rows, values.tolist()):
        entries[row] = value
    return entries


def _of_model(model: Any) -> dict[str, Any]:
    from .._results.saved import model_fields

    return {"name": model.name} | model_fields(model)


def _of_kind(fitted: Any) -> dict[str, Any]:
    """JSON has no infinity, and so Gaussian components have a df of null."""
    powers = None if fitted.powers is None else fitted.powers.tolist()
    return {"df": fitted.df if fitted.df < np.inf else None, "powers": powers}


def of_fitted(fitted: Any) -> dict[str, Any]:
    record: dict[str, Any] = {"model": _of_model(fitted.model)}
    record |= {n: getattr(fitted, n) for n in (*_OF_EVERY, *_OF_SOME) if hasattr(fitted, n)}
    names = [name for name in _ARRAYS if name != "covariances" or fitted.p <= _WIDEST_MATRICES]
    arrays = {name: getattr(fitted, name, None) for name in names}
    if "covariances" not in names:
        arrays["variances"] = fitted._variances
    record |= {name: array.tolist() for name, array in arrays.items() if array is not None}
    record |= _of_kind(fitted)
    if fitted.powers is not None:
        record["centres"] = fitted.centres.tolist()
    if hasattr(fitted, "optima"):
        # Whether the values come to count as rounded can depend on the seed, so the key stays.
        record.setdefault("resolution", None)
        record["optima"] = [optimum._asdict() for optimum in fitted.optima]
    return record


def of_standard_errors(fit: Any) -> dict[str, Any]:
    weights, means, _ = fit.standard_errors()
    return {"standard_errors": {"weights": weights.tolist(), "means": means.tolist()}}


def of_choice(selection: Any) -> dict[str, Any]:
    others = [
        {"k": fit.k, "model": _of_model(fit.model), "bic": fit.bic} | _of_kind(fit)
        for fit in selection.fits[1:]
    ]
    return {
        "criterion": selection.criterion,
        "alternatives": others,
        "stability": selection._stability or None,
    }


def of_selection(selection: Any) -> dict[str, Any]:
    ranked = [
        {"k": entry.k, "model": _of_model(entry.fit.model), selection.criterion: entry.criterion}
        for entry in selection.ranked()
        if not entry.spurious
    ]
    return {"criterion": selection.criterion, "n_cells": len(selection.fits), "ranked": ranked}
