"""Fitting one model, or a grid of them."""

from collections.abc import Sequence
from typing import Any

from .._data.options import DEFAULT_TOL, Options, Reporter, check_options
from .._docstrings import FIT_OPTIONS, HOST, documented
from .._models.base import CovarianceModel
from .._models.catalogue import is_automatic
from .._policy.fit_steps import fit_problem
from .._policy.other_packages import refusing_foreign_arguments
from .._policy.problem import check_k
from .._policy.reduction import reduced
from .._results.fit import Fit
from .._results.run import recording


@refusing_foreign_arguments
@recording
@documented(HOST)
def fit(
    X: Any,
    k: int,
    model: CovarianceModel | str | None = None,
    *,
    n_starts: int = 1000,
    seed: int = 0,
    likelihood: str = "mixture",
    sample_weight: Any = None,
    trim: float = 0.0,
    init: Any = None,
    search: str = "race",
    max_iter: int = 1000,
    tol: float = DEFAULT_TOL,
    standardize: bool = False,
    resolution: Any = "auto",
    time_limit: float | None = None,
    missing: str = "error",
    noise: bool | float = False,
    fixed: Any = None,
    dtype: Any = None,
    progress: bool | Reporter = False,
    devices: Any = None,
    sharding: str = "auto",
    memory_budget: int | None = None,
    df: float | str | None = None,
    transform: Any = None,
    subspace: int | str | None = None,
    order: str = "weight",
) -> Fit:
    """Fit a mixture with `k` components to a table, from many random starts.

    The covariances are bounded, so that no component can collapse on to a few rows. A `FitWarning`
    says if the result has a caveat, such as not having converged.

    Returns:
        The best fit that was found.

    Raises:
        ValueError: If the data or an option cannot be used. The message names the cause and the
            remedy.

    Example:
        >>> X, species = cp.dataset("iris")
        >>> fit = cp.fit(X, 3, cp.EigenRatio(128), n_starts=32)
        >>> round(fit.compare(species).ari, 2)
        0.9
    """
    options = {name: value for name, value in locals().items() if name in FIT_OPTIONS}
    table = reduced(X, Options(**options), subspace, [check_k(k)])
    problem = table.problem([model], wide_at=k * (model is None))
    return table.restored(fit_problem(problem, k, [model]))[0]


@refusing_foreign_arguments
@recording
@documented(HOST)
def sweep(
    X: Any,
    k: int,
    models: Sequence[CovarianceModel],
    *,
    subspace: int | str | None = None,
    **fit_options: Any,
) -> list[Fit]:
    """Fit each of several models with `k` components.

    The models take starts from one another, so that none ends below a model that is nested in it.
    Up to 16 models get `n_starts` starts each, and more models divide that much work among them.
    Models that are given by name are searched apart from explicit ones.

    Args:
        models: A list of covariance models, or of their names.

    Returns:
        A fit for each model, in their order.

    Raises:
        ValueError: If the data or an option cannot be used. The message names the cause and the
            remedy.
    """
    if isinstance(models, CovarianceModel | str) or not len(models := list(models)):
        raise ValueError("models must be a list of at least one model; use fit for a single one")
    table = reduced(X, check_options(fit_options), subspace, [check_k(k)])
    if table.options.estimates_df or table.options.estimates_powers:
        return table.restored([fit_problem(table.problem([m]), k, [m])[0] for m in models])
    fits: dict[int, Fit] = {}
    for automatic_ones in (False, True):
        places = [i for i, model in enumerate(models) if is_automatic(model) == automatic_ones]
        if some := [models[i] for i in places]:
            fits |= dict(zip(places, fit_problem(table.problem(some), k, some)))
    return table.restored([fits[i] for i in range(len(models))])
