"""One model for a batch of related fits, whose results are to be compared."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from .._data.dataset import Dataset
from .._data.options import Options
from .._models.base import CovarianceModel
from .._warnings import warn
from .fit_steps import fit_problem
from .problem import Problem


def check_comparable(options: Options, task: str) -> None:
    options.refuse_estimates(task)
    for name in ("init", "time_limit"):
        if getattr(options, name) is not None:
            raise ValueError(f"{task} searches all its fits equally hard, and so takes no {name}")


def common_model(
    problem: Problem, ks: Sequence[int], model: Any
) -> tuple[Dataset, CovarianceModel]:
    """Automatic bounds become the widest that a fit with any of `ks` calls for."""
    model = problem.default_name(max(ks)) if model is None else model
    data, cells = problem.data, [problem.cells(k, [model])[0] for k in ks]
    warn(*problem.data_warnings(cells))
    if not problem.automatic:
        return data, cells[0].model
    fits = [fit_problem(problem, k, [model], quiet=True)[0] for k in ks]
    if data.rounding is None and any(fit.resolution is not None for fit in fits):
        data = data.rounded()
    widest = {name: max(fit.model.constants[name] for fit in fits) for name in fits[0].ratios}
    return data, dataclasses.replace(fits[0].model, **widest)  # type: ignore[type-var]
