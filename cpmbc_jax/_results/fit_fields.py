"""The fields of a `Fit`, from a solution and its data."""

import math
from typing import Any

import numpy as np

from .._data.dataset import Dataset
from .._data.options import Options
from .._ecm.state import Components
from .._numerics.spectrum import Spectrum
from .._runtime.scoring import Scorer
from .._search.solutions import Optimum, Solution
from .base import Estimated
from .density import Density, trim_rows
from .standard_form import tidy


def ordering(components: Any, data: Dataset) -> np.ndarray:
    """The components in the order of their labels."""
    if data.extras.is_ordered:
        return np.arange(len(components.weights))
    # Rounding lets the means decide between weights that are equal in all but their last digits.
    return np.lexsort((*components.means.round(7).T[::-1], -components.weights.round(9)))


def without_rows(
    data: Dataset,
    columns: tuple[str, ...] | None,
    options: Options,
    solution: Solution,
    reorder: bool = True,
) -> dict[str, Any]:
    model = solution.cell.model
    order = ordering(solution.components, data) if reorder else slice(None)
    free = data.region is None and data.fixed.weights is None and not data.fixed.equal
    weights, means, (values, rotations) = tidy(solution.components, model, free)
    components = Components(weights[order], means[order], Spectrum(values[order], rotations[order]))
    return {
        "model": model,
        "columns": columns,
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
        "_rows": (data.X, data.weights),
        "_checksum": data.checksum,
    }


def from_rows(
    data: Dataset, density: Density, options: Options, solution: Solution
) -> dict[str, Any]:
    """The fields that `without_rows` leaves out."""
    if data.checksum is not None:
        data.checksum.check(data.X, wholly=False)
    size = len(data.X), solution.cell.k, data.p
    scorer = Scorer.worth_using(options.devices, options.memory_budget, *size)
    scores = density.score_on(scorer, data) if scorer else density.score(data.X)
    terms = scores.objective(options.likelihood)
    standing = density.standing(data.X, terms)
    kept, threshold = trim_rows(standing, data.weights, data.trim)
    objective = float(kept @ terms)
    shift = objective - solution.objective
    n_kinds = solution.cell.k + (density.region is not None)
    uncertainty = kept @ scores.entropy / kept.sum() / math.log(n_kinds) if n_kinds > 1 else 0
    return {
        "entropy": float(1 - uncertainty),
        "n_samples": float(kept.sum()),
        "log_likelihood": objective,
        "classification_log_likelihood": float(kept @ scores.best),
        "_labels": compact(np.where(standing < threshold, -1, scores.labels), solution.cell.k),
        "trim_threshold": threshold,
        "optima": tuple(Optimum(value + shift, count) for value, count in solution.optima),
    }


def compact(labels: Any, k: int) -> np.ndarray:
    return np.asarray(labels, np.min_scalar_type(-k))
