"""From a search's solution to a `Fit`."""

import functools
import math
from typing import Any

import numpy as np

from .._data.dataset import Dataset
from .._data.options import Options
from .._ecm.state import Components
from .._numerics.spectrum import Spectrum
from .._search.solutions import Optimum, Solution
from .density import Density, trim_rows
from .fit import Fit, compact
from .standard_form import tidy


def ordering(components: Any, data: Dataset) -> np.ndarray:
    """The components in the order of their labels."""
    if data.extras.is_ordered:
        return np.arange(len(components.weights))
    # Rounding lets the means decide between weights that are equal in all but their last digits.
    return np.lexsort((*components.means.round(7).T[::-1], -components.weights.round(9)))


def assemble(
    data: Dataset, columns: tuple[str, ...] | None, options: Options, solution: Solution
) -> Fit:
    """Order the components, and compute every reported number from them and all the rows."""
    fields = _without_rows(data, columns, options, solution)
    return Fit(
        **fields, **_from_rows(data, fields["working_density"], options.likelihood, solution)
    )


def deferred(
    data: Dataset,
    columns: tuple[str, ...] | None,
    options: Options,
    solution: Solution,
    n_samples: float,
) -> Fit:
    """`assemble`, except that the rows are read only when something that needs them is used."""
    fit, fields = object.__new__(Fit), _without_rows(data, columns, options, solution)
    read = functools.partial(_from_rows, data, fields["working_density"], options.likelihood)
    single = solution._replace(optima=solution.optima[:1])
    fields["column_keys"] = fields.pop("columns")
    vars(fit).update(fields, n_samples=n_samples, _read=functools.partial(read, single))
    return fit


def _without_rows(
    data: Dataset, columns: tuple[str, ...] | None, options: Options, solution: Solution
) -> dict[str, Any]:
    model, order = solution.cell.model, ordering(solution.components, data)
    free = data.region is None and data.fixed.weights is None and not data.fixed.equal
    weights, means, (values, rotations) = tidy(solution.components, model, free)
    components = Components(weights[order], means[order], Spectrum(values[order], rotations[order]))
    return {
        "model": model,
        "columns": columns,
        "standardized": bool(options.standardize),
        "converged": solution.converged,
        "working_density": Density.of(components, data),
        "missing": options.missing,
        "n_unobserved": data.n_unobserved,
        "_fixed": data.fixed,
        "likelihood": options.likelihood,
        "trim": data.trim,
        "n_iter": solution.n_iter,
        "n_starts": solution.n_starts,
        "n_collapsed": solution.n_collapsed,
        "_rounding": data.rounding,
        "_rows": (data.X, data.weights),
        "_checksum": data.checksum,
    }


def _from_rows(
    data: Dataset, density: Density, likelihood: str, solution: Solution
) -> dict[str, Any]:
    if data.checksum is not None:
        data.checksum.check(data.X, wholly=False)
    scores = density.score(data.X)
    terms = scores.objective(likelihood)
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
