"""Discriminant analysis, with one Gaussian for each known class."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .._models import catalogue
from .._models.base import CovarianceModel
from .._search.known_groups import best_for_groups
from .._search.options import Options, Reporter, check_integer
from .diagnostics import warn
from .fitted import Fitted, tidy
from .folds import Training, fold_batches, predict_held_out, with_unlabelled
from .labels import as_priors, encode
from .problem import DEFAULT_BOUND, Problem
from .progress import reporting
from .report import describe_discriminant, describe_model
from .scoring import Density
from .tables import describe_cell, frame_of

if TYPE_CHECKING:
    import pandas as pd

# The number of classes of covariances is searched up to this.
_MOST_COVARIANCE_CLASSES = 8


class LeaveOneOut(NamedTuple):
    error: float
    predictions: np.ndarray  # for the labelled rows, in their order


class CrossValidation(NamedTuple):
    error: float  # the mean of `errors`
    errors: np.ndarray  # for each repetition


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Discriminant(Fitted):
    """A classification rule. Component j belongs to `classes[j]`, and `weights` are the priors.

    As in the 2024 paper, `log_likelihood` is that of the mixture with the class proportions as
    weights, and `n_parameters` leaves those weights out.
    """

    classes: np.ndarray
    class_sizes: np.ndarray  # the numbers of labelled rows
    complete_log_likelihood: float  # what was maximized
    training_error: float
    _compared: tuple[dict[str, Any], ...] = ()
    _training: Training | None = None

    @property
    def n_parameters(self) -> float:
        return super().n_parameters - (self.k - 1)

    @property
    def table(self) -> "pd.DataFrame":
        """The models that were compared, best first."""
        return frame_of(self._compared)

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row, as one of the user's own labels."""
        return self.classes[self._density.score(self._table(X))[0]]

    def leave_one_out(self) -> LeaveOneOut:
        """Classify each labelled row by this model refitted without it."""
        training = self._data()
        rows, everyone = training.labelled, np.arange(len(training.codes))
        masks = (rows[folds, None] == everyone for folds in fold_batches(training, len(rows)))
        predicted = np.concatenate([codes for _, codes in self._held_out(masks)])
        return LeaveOneOut(_error(training, rows, predicted), self.classes[predicted])

    def cross_validate(
        self, repetitions: int = 300, train_share: float = 0.8, seed: int = 0
    ) -> CrossValidation:
        """The paper's CV(R, p): each row is kept for training with probability `train_share`.

        The same seed gives every model the same splits.
        """
        check_integer("repetitions", repetitions, 1)
        if not 0 < train_share < 1:
            raise ValueError(f"train_share must lie strictly between 0 and 1, not {train_share}")
        training, rng = self._data(), np.random.default_rng(seed)
        rows = training.labelled

        def draw(count: int) -> np.ndarray:
            out = rng.random((count, len(rows))) >= train_share
            # Every split has something to test, and something to learn from.
            out[~out.any(1), rng.integers(len(rows))] = True
            out[out.all(1), rng.integers(len(rows))] = False
            masks = np.zeros((count, len(training.codes)), bool)
            masks[:, rows] = out
            return masks

        masks = (draw(len(folds)) for folds in fold_batches(training, repetitions))
        errors = np.array([_error(training, *fold) for fold in self._held_out(masks)])
        return CrossValidation(float(errors.mean()), errors)

    def summary(self) -> str:
        """A description for people to read."""
        return describe_discriminant(self)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle of a model does not carry the user's data along."""
        return self.__dict__ | {"_training": None}

    def _data(self) -> Training:
        if self._training is None:
            raise ValueError("a loaded model does not hold its data; fit it again to validate it")
        return self._training

    def _held_out(self, masks: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return predict_held_out(self._data(), self.model, self._density.components, masks)


def _error(training: Training, rows: np.ndarray, predicted: np.ndarray) -> float:
    return float(np.average(predicted != training.codes[rows], weights=training.data.weights[rows]))


def discriminant(
    X: Any,
    y: Any,
    model: CovarianceModel | str | Sequence[CovarianceModel | str] | None = None,
    *,
    priors: Any = None,
    sample_weight: Any = None,
    standardize: bool = False,
    progress: bool | Reporter = False,
) -> Discriminant:
    """Fit one Gaussian to each class of `y`.

    Args:
        y: Labels of any type. Rows whose label is None or NaN are used semi-supervised.
        model: A model, or a list to choose from by BIC. By default the choice is among the 14
            classical models and the G-CPC and G-PROP models.
        priors: A mapping by label, or a sequence in the order of the sorted labels. They serve
            prediction only, and default to the class proportions.
    """
    models: list[Any] = list(model) if isinstance(model, list | tuple) else [model]
    if not models:
        raise ValueError("model is an empty list; pass at least one model, or None")
    problem = Problem.of(X, Options(sample_weight=sample_weight, standardize=standardize), models)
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
    models = _candidates(problem, sizes) if model is None else [problem.model(m, k) for m in models]
    problem.warn_of_data()

    rules = []
    with reporting(progress) as report:
        for done, candidate in enumerate(models):
            report(f"fitting {candidate.name}", done / len(models))
            rules.append(_fit(problem, training, statistics, classes, candidate))
    return _choose(models, rules)


def _candidates(problem: Problem, sizes: np.ndarray) -> list[CovarianceModel]:
    k, p = len(sizes), problem.data.p
    models = catalogue.classical_and_grouped(k, p, DEFAULT_BOUND, problem.shape_bound())
    if sizes.min() <= p:
        # A singular class would win by its likelihood alone, but for bounds between the shapes.
        return list(catalogue.corners(DEFAULT_BOUND, problem.shape_bound(), DEFAULT_BOUND))
    # One class, and k of them, give classical models.
    grouped = range(2, min(k, _MOST_COVARIANCE_CLASSES + 1))
    return [m for m in models if not hasattr(m, "n_classes") or m.n_classes in grouped]


def _fit(
    problem: Problem,
    training: Training,
    statistics: Any,
    classes: np.ndarray,
    model: CovarianceModel,
) -> Discriminant | None:
    data, rows = problem.data, training.labelled
    found = best_for_groups(model, statistics)
    if not np.isfinite(found.deviance):
        return None
    if training.semi_supervised:
        start = jax.tree.map(lambda a: a[None], found.components)
        found = jax.tree.map(
            lambda a: a[0], with_unlabelled(training, model, data.weights[None], start)
        )
    components = tidy(found.components, model)
    density = Density(components, data.units)
    totals = density.score(data.X)[2]
    own = np.where(training.codes >= 0, density.log_joint_of(data.X, training.codes), totals)
    if training.priors is not None:
        density = Density(components._replace(weights=training.priors), data.units)
    return Discriminant(
        model=model,
        columns=problem.columns,
        standardized=bool(problem.options.standardize),
        n_samples=float(data.weights.sum()),
        log_likelihood=float(data.weights @ totals),
        converged=bool(found.converged),
        _density=density,
        classes=classes,
        class_sizes=np.bincount(training.codes[rows], minlength=len(classes)),
        complete_log_likelihood=float(data.weights @ own),
        training_error=_error(training, rows, density.score(data.X)[0][rows]),
        _training=training,
    )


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
        warn(f"{describe_model(best.model)} did not converge; tighter constraints may help")
    if best.class_sizes.min() <= best.p and best.binding:
        warn(
            f"class '{best.classes[best.class_sizes.argmin()]}' has {best.class_sizes.min()} rows "
            f"for {best.p} columns, so the constraints set its smallest variances"
        )
    names = ("complete_log_likelihood", "log_likelihood", "n_parameters", "bic", "training_error")
    compared = tuple(
        describe_cell(rule.k, rule.model)
        | {name: getattr(rule, name) for name in (*names, "converged")}
        for rule in ranked
    )
    return dataclasses.replace(best, _compared=compared)
