"""Fitting one model, or a grid of them."""

from collections.abc import Sequence
from typing import Any

from .._data.options import DEFAULT_TOL, Options, Reporter, check_options
from .._models.base import CovarianceModel
from .._models.catalogue import is_automatic
from .._policy.fit_steps import fit_problem
from .._policy.other_packages import refusing_foreign_arguments
from .._policy.problem import Problem
from .._results.fit import Fit


@refusing_foreign_arguments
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
) -> Fit:
    """Fit a mixture of `k` Gaussians to the rows of an array or data frame.

    Args:
        model: The covariance model, or a name such as "VEV" or "2-CPC"; by default "VVV", or
            "VVI" for at most k p rows. The bounds of a name follow the data, and `fit.model`
            holds those that were chosen.
        n_starts: The number of random starts. Where iterations are costly, k-means sifts them.
        seed: The same seed gives the same result.
        likelihood: "mixture" for EM, or "classification" for CEM.
        sample_weight: A weight of 2 is the same as a repeated row.
        trim: The share of the rows to leave out as outliers.
        init: Labels (-1 to leave a row out), k means or a `Mixture`, in place of random starts.
        search: "race" drops poor starts early and makes new ones from the leaders.
            "exhaustive" runs every start for up to `max_iter` iterations.
        max_iter: The most iterations for a start, and again for finishing it.
        tol: Converged means that an iteration gained less log-likelihood than this per row.
        standardize: Apply the constraints to columns of unit variance. Bounds that follow the
            data do so by themselves if the columns' units differ by many powers of ten.
        resolution: The step to which the columns were rounded: one for all, one for each, or a
            mapping by name. "auto" finds the steps, and uses them only if ties would decide the
            fit; with an explicit model it only warns. None takes the values as exact.
        time_limit: Seconds, after which the best start so far is finished, with a warning.
        missing: "marginalize" takes NaN for a missing value, and fits what was observed.
        noise: True adds a uniform component over the data's region, and a number one over that
            volume. Its rows are labelled -1.
        fixed: A mapping with "means" of shape (k, p), or "weights" of shape (k,) or "equal", or
            both. NaN leaves a component's mean or weight free.
        dtype: The precision of the screening: "float64" on a CPU and "float32" elsewhere by
            default. The finish is always in float64.
        progress: True for a bar, or a function of a stage's name and its share done.
        devices: JAX devices, or names such as "gpu" or "gpu:1". By default they are those of
            `jax.default_device` if that is set, and otherwise all.
        sharding: What several devices divide: "starts", "rows", or "auto" to go by size.
        memory_budget: The bytes of working memory for one tile of starts on one device.
    """
    options = {name: value for name, value in locals().items() if name not in ("X", "k", "model")}
    return fit_problem(Problem.of(X, Options(**options), [model]), k, [model])[0]


@refusing_foreign_arguments
def sweep(X: Any, k: int, models: Sequence[CovarianceModel], **fit_options: Any) -> list[Fit]:
    """Fit each model with `k` components; the options are those of `fit`.

    The models seed one another, and none ends below a model nested in it.
    Up to 16 models get `n_starts` starts each, and more divide that much work among them.
    Models given by name, whose bounds follow the data, are searched apart from explicit ones.
    """
    if isinstance(models, CovarianceModel | str) or not len(models := list(models)):
        raise ValueError("models must be a list of at least one model; use fit for a single one")
    options = check_options(fit_options)
    if options.estimates_df or options.estimates_powers:
        return [fit_problem(Problem.of(X, options, [model]), k, [model])[0] for model in models]
    fits: dict[int, Fit] = {}
    for automatic_ones in (False, True):
        places = [i for i, model in enumerate(models) if is_automatic(model) == automatic_ones]
        if some := [models[i] for i in places]:
            fits |= dict(zip(places, fit_problem(Problem.of(X, options, some), k, some)))
    return [fits[i] for i in range(len(models))]
