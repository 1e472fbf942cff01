"""From a search's solution to the fields of a `Fit`."""

import math
from typing import Any

import numpy as np

from .._data.density import Density
from .._data.options import Options
from .._ecm.state import Components
from .._ecm.trimming import trim_rows
from .._models.base import CovarianceModel
from .._models.built_in import BuiltIn
from .._numerics.spectrum import Spectrum
from .._runtime.population import take
from .._runtime.scoring import scores_of
from .._search.solutions import Optimum, Solution
from .base import Estimated

FEASIBILITY = 1e-8
_MOST_JUDGED = 1 << 14


def ordering(solution: Solution, options: Options) -> np.ndarray:
    """The components in the order of their labels."""
    weights, means, _ = solution.components
    if solution.data.likelihood.is_ordered or options.order == "start":
        return np.arange(len(weights))
    # Rounding lets the means decide between weights that are equal in all but their last digits.
    return np.lexsort((*means.round(7).T[::-1], -weights.round(9)))


def without_rows(solution: Solution, options: Options, reorder: bool) -> dict[str, Any]:
    data, model = solution.data, solution.cell.model
    free = data.region is None and data.fixed.weights is None and not data.fixed.equal
    components = tidy(solution.components, model, free)
    components = take(components, ordering(solution, options)) if reorder else components
    return {
        "model": model,
        "column_keys": data.columns,
        "standardized": data.standardized,
        "converged": solution.converged,
        "working_density": Density.of(components, data),
        "missing": options.missing,
        "n_unobserved": data.n_unobserved,
        "_fixed": data.fixed,
        "_estimated": Estimated.of(data),
        "likelihood": options.likelihood,
        "trim": data.trim,
        "n_iter": solution.n_iter,
        "n_starts": solution.n_starts,
        "n_collapsed": solution.n_collapsed,
        "_rounding": data.rounding,
        "_rows": data.table,
        "_checksum": data.checksum,
    }


def from_rows(solution: Solution, options: Options, density: Density) -> dict[str, Any]:
    """The fields that `without_rows` leaves out."""
    data = solution.data
    if data.checksum is not None:
        data.checksum.check(data.X, wholly=False)
    scores = scores_of(density, data, options)
    terms = scores.objective(data.classification)
    standing = density.standing(data.X, terms)
    kept, threshold = trim_rows(standing, data.weights, data.trim)
    objective = float(kept @ terms)
    shift = objective - solution.objective  # by any rounding
    n_kinds = solution.cell.k + (density.region is not None)
    uncertainty = kept @ scores.entropy / kept.sum() / math.log(n_kinds) if n_kinds > 1 else 0
    return {
        "entropy": float(1 - uncertainty),
        "n_samples": float(kept.sum()),
        "log_likelihood": objective,
        "classification_log_likelihood": float(kept @ scores.best),
        "_labels": compact(np.where(standing < threshold, -1, scores.labels), solution.cell.k),
        "trim_threshold": threshold,
        "_low_density": _low_density(scores.total, data.X, kept),
        "optima": tuple(Optimum(value + shift, count) for value, count in solution.optima),
    }


def _low_density(log_densities: np.ndarray, X: np.ndarray, weights: np.ndarray) -> float | None:
    """That of the least likely 1% of the complete rows, from a sample."""
    some = slice(None, None, len(X) // _MOST_JUDGED + 1)
    counted = log_densities[some][(weights[some] > 0) & ~np.isnan(X[some]).any(1)]
    return float(np.partition(counted, at := len(counted) // 100)[at]) if len(counted) else None


def compact(labels: Any, k: int) -> np.ndarray:
    return np.asarray(labels, np.min_scalar_type(-k))


def tidy(components: Any, model: CovarianceModel, free_weights: bool = True) -> Any:
    """Put finished components in a standard form, and make sure that they are feasible.

    Weights that are fixed, or that leave a share to noise, are not `free_weights`, and stay.
    """
    weights, means, (values, rotations) = components
    k, p = means.shape
    if not weights.all():
        twins = np.where(weights > 0, np.arange(k), weights.argmax())
        values, rotations = take((values, rotations), twins)
    least = values.min(1)
    if rotations is not None and (values.max(1) - least <= 1e-14 * least).all():
        rotations = np.tile(np.eye(p), (k, 1, 1))
    elif model.rotation == "V" and (values[:, 1:] > values[:, :-1]).any():
        order = np.argsort(-values, 1, stable=True)
        values = np.take_along_axis(values, order, 1)
        rotations = np.take_along_axis(rotations, order[:, None], 2)
    # Whoever overrides the eigenvalues of a built-in family may leave that family's bounds.
    limits, overridden = model.constants, isinstance(model, BuiltIn) and not model.is_built_in
    for name, ratio in model.ratios(values).items():
        if not (overridden or ratio <= limits[name] * (1 + FEASIBILITY)):
            raise RuntimeError(
                f"the M-step of {model} gave a ratio of {ratio} for {name}, which is infeasible; "
                "this is a fault of the model's code"
            )
    weights = weights / weights.sum() if free_weights else weights
    return Components(weights, means, Spectrum(values, rotations))
