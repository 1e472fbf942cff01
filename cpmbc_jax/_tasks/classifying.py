"""Discriminant analysis, with one Gaussian for each known class."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._data.dataset import Dataset
from .._data.labels import as_priors, encode
from .._data.options import Options, Reporter
from .._data.validation import as_table
from .._docstrings import HOST, documented
from .._models import catalogue
from .._models.base import CovarianceModel
from .._models.parsimonious import CLASSICAL_NAMES
from .._policy.advice import warnings_of_codes
from .._policy.automatic_bounds import widened
from .._policy.estimation import estimated, with_safe_df
from .._policy.other_packages import refusing_foreign_arguments
from .._policy.problem import DEFAULT_BOUND, Problem
from .._results.discriminant import Discriminant, assemble_rule, with_comparison
from .._results.folds import Training, by_em
from .._results.summaries import describe_model
from .._runtime.m_steps import WIDEST_ROTATED, best_for_groups
from .._runtime.population import Cell, take
from .._runtime.progress import reporting
from .._search.requests import Accuracy, Found, Request, answer
from .._search.solutions import Optimum, Solution
from .._warnings import warn

# The number of classes of covariances is searched up to this.
_MOST_COVARIANCE_CLASSES = 8
_N_ESTIMATES = 2


@refusing_foreign_arguments
@documented(HOST)
def discriminant(
    X: Any,
    y: Any,
    model: CovarianceModel | str | Sequence[CovarianceModel | str] | None = None,
    *,
    priors: Any = None,
    sample_weight: Any = None,
    standardize: bool = False,
    missing: str = "error",
    progress: bool | Reporter = False,
    df: float | str | None = None,
    transform: Any = None,
) -> Discriminant:
    """Fit a classification rule, with one component for each known class.

    Args:
        y: The class of each row, as labels of any type. Rows whose label is None or NaN are used
            too, as in semi-supervised learning.
        model: A covariance model or its name, or a list of them to choose from by BIC. By default
            the choice is among the 14 classical models and the G-CPC and G-PROP models, whose
            bounds are chosen from the data. Beyond 64 columns it is among the diagonal models, EEE,
            and those with free axes, as far as the rows suffice for them.

    Returns:
        The rule with the best BIC.

    Raises:
        ValueError: If the data or an option cannot be used, if there are fewer than two classes, or
            if a covariance is singular under every model.

    Example:
        >>> X, species = cp.dataset("iris")
        >>> cp.discriminant(X, species, cp.EigenRatio(100)).training_error
        0.02
    """
    models: list[Any] = list(model) if isinstance(model, list | tuple) else [model]
    if not models:
        raise ValueError("model is an empty list; pass at least one model, or None")
    options = Options(
        sample_weight=sample_weight,
        standardize=standardize,
        missing=missing,
        df=df,
        transform=transform,
    )
    X, columns = as_table(X, options.takes_gaps)
    wide_at = int(model is None and X.shape[1] > WIDEST_ROTATED)
    problem = Problem.of_table(X, columns, options, models, may_trim=False, wide_at=wide_at)
    classes, codes = encode(y, len(problem.data.X))
    k = len(classes)
    if k < 2:
        raise ValueError(f"y must have at least 2 classes, but has {k} class(es); see fit for none")
    statistics = problem.data.group_statistics(codes, k)
    if not statistics.counts.all():
        name = classes[statistics.counts.argmin()]
        raise ValueError(f"every row of class '{name}' has weight zero; drop those rows")
    if not statistics.scatters.any():
        raise ValueError("the rows within each class are all equal; classes need distinct rows")
    training = Training(problem.data, codes, as_priors(priors, classes))
    sizes = np.bincount(codes[training.labelled], minlength=k)
    if model is None:
        models = _candidates(problem, sizes, training.is_incomplete)
    automatic = [model is None or catalogue.is_automatic(given) for given in models]
    cells = [Cell(k, problem.model(given, k)) for given in models]
    warn(*problem.data_warnings(cells), *warnings_of_codes(problem))

    def fitted(data: Dataset, report: Reporter) -> list[Solution | None]:
        own, found = dataclasses.replace(problem, data=data), []
        statistics = data.group_statistics(codes, k)
        candidates = _candidates(own, sizes, training.is_incomplete) if model is None else models
        for done, (given, widens) in enumerate(zip(candidates, automatic)):
            report(f"fitting {(candidate := own.model(given, k)).name}", done / len(models))
            best = _best(data, statistics, candidate, widens)
            found.append(best and _completed(training._replace(data=data), best))
        return found

    def rule(solution: Solution) -> Discriminant:
        return assemble_rule(training._replace(data=solution.data), options, classes, solution)

    def refitted(request: Request) -> Found:
        data, (cell,) = request.data, request.cells
        best = _best(data, data.group_statistics(codes, k), cell.model, widens=False)
        return [best and _completed(training._replace(data=data), best)]

    data = with_safe_df(problem.data, k)
    with reporting(progress) as report:
        # All the models share the degrees of freedom and the powers that suit the best of them.
        for left in reversed(range(_N_ESTIMATES if data.n_estimated else 1)):
            solutions = fitted(data, report)
            rules = [one and rule(one) for one in solutions]
            if data.n_estimated and any(solutions):
                place = int(np.argmin([one.bic if one else np.inf for one in rules]))
                order = np.random.default_rng(0).permutation(np.flatnonzero(data.weights))
                labelled = data.with_rows(data.table._replace(labels=codes), order)
                best = solutions[place]._replace(data=labelled)  # type: ignore[union-attr]
                best = answer(estimated(best, Accuracy.FULL, options.clock), refitted)
                data = best.data.on_rows_of(data)
                rules[place] = rules[place] if left else rule(best._replace(data=data))
    return _choose([cell.model for cell in cells], rules)


def _candidates(problem: Problem, sizes: np.ndarray, needs_em: bool) -> list[CovarianceModel]:
    k, p = len(sizes), problem.data.p
    models = catalogue.classical_and_grouped(k, p, DEFAULT_BOUND, problem.shape_bound())
    if p > WIDEST_ROTATED:
        spare = 0 if needs_em or problem.data.diagonal else 1
        allowed = {"I": True, "V": spare * sizes.min() > p, "E": spare * (sizes.sum() - k) >= p}
        own = (m for m in models if m.name in CLASSICAL_NAMES and allowed[m.rotation])
        return [m for m in own if m.rotation != "E" or m.name == "EEE"]
    if sizes.min() <= p:
        # A singular class would win by its likelihood alone, but for bounds between the shapes.
        return list(catalogue.corners(DEFAULT_BOUND, problem.shape_bound(), DEFAULT_BOUND))
    # One class, and k of them, give classical models.
    grouped = range(2, min(k, _MOST_COVARIANCE_CLASSES + 1))
    return [m for m in models if not hasattr(m, "n_classes") or m.n_classes in grouped]


def _best(data: Dataset, statistics: Any, model: CovarianceModel, widens: bool) -> Solution | None:
    """The fit to the labelled rows, with the wider bounds that the classes call for if it may."""

    def solve(cell: Cell) -> Solution | None:
        components, deviance, converged = best_for_groups(cell.model, statistics)
        optima = (Optimum(-float(deviance) / 2, 1),)
        found = Solution(data, cell, statistics, components, optima, bool(converged))
        return found if np.isfinite(deviance) else None

    found = solve(Cell(len(statistics.counts), model))
    if found is None or not widens:
        return found
    requests = widened([found], model.constants, Accuracy.FULL, any_gain=False)
    return answer(requests, lambda asked: [*map(solve, asked.cells)])[0]


def _completed(training: Training, best: Solution) -> Solution:
    """The fit to the labelled rows, carried on by EM if the data need that."""
    if not training.is_incomplete:
        return best
    start, weights = take(best.components, None), training.data.weights[None]
    components, deviance, converged = take(by_em(training, best.cell.model, weights, start), 0)
    optima = (Optimum(-float(deviance) / 2, 1),)
    return best._replace(components=components, converged=bool(converged), optima=optima)


def _choose(models: list[CovarianceModel], rules: list[Discriminant | None]) -> Discriminant:
    ranked = sorted((rule for rule in rules if rule is not None), key=lambda rule: rule.bic)
    if len(ranked) < len(rules):
        message = (
            f"a class has a singular covariance under {describe_model(models[rules.index(None)])}, "
            "as when it has no more rows than columns; set the constants to finite bounds"
        )
        if not ranked:
            raise ValueError(message)
        warn(f"{len(rules) - len(ranked)} models are left out: {message}")
    best = ranked[0]
    if not best.converged:
        warn(
            f"{describe_model(best.model)} did not converge, so that its parameters may "
            "still be off; use tighter bounds"
        )
    pooled = best.model.name == "EEE" and best.class_sizes.sum() - best.k >= best.p
    if (
        best.class_sizes.min() <= best.p
        and best.binding
        and not (pooled or best.model.rotation == "I")
    ):
        warn(
            f"class '{best.classes[best.class_sizes.argmin()]}' has {best.class_sizes.min()} rows "
            f"for {best.p} columns, so the constraints set its smallest variances; use fewer "
            "columns, or a model that shares its covariances"
        )
    return with_comparison(ranked)
