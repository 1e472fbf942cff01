"""The result of discriminant analysis: a rule, and its error on rows that it has not seen."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._data.density import Density
from .._data.options import Options
from .._docstrings import RESULTS, documented
from .._ecm.arguments import check_integer
from .._exported import exported
from .._search.solutions import Solution
from .assembly import tidy
from .base import Estimated, Fitted
from .folds import Training, fold_batches, predict_held_out
from .report import Report
from .saved import Record, spell, unspell
from .summaries import describe_cell, frame_of, report_of

if TYPE_CHECKING:
    import pandas as pd

_PLAIN = ("complete_log_likelihood", "training_error")


class LeaveOneOut(NamedTuple):
    error: float
    predictions: np.ndarray  # for the labelled rows, in their order


class CrossValidation(NamedTuple):
    error: float  # the mean of `errors`
    errors: np.ndarray  # for each repetition


@documented(RESULTS, heading="Attributes")
@exported
@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Discriminant(Fitted):
    """A classification rule, as `discriminant` returns it. It is also a `Distribution`.

    Component j belongs to `classes[j]`, and `weights` are the prior probabilities.

    Attributes:
        log_likelihood: As in the 2024 paper, that of the mixture with the shares of the classes as
            its weights.
        classes: The labels of the classes.
        class_sizes: The number of labelled rows in each class.
        complete_log_likelihood: The log-likelihood of the rows with their labels, which is what was
            maximized.
        training_error: The share of the labelled rows that the rule misclassifies.
    """

    classes: np.ndarray
    class_sizes: np.ndarray
    complete_log_likelihood: float
    training_error: float
    _compared: tuple[dict[str, Any], ...] = ()
    _training: Training | None = None

    @property
    def n_parameters(self) -> float:
        """The number of parameters in the criteria, which leaves out the weights."""
        return super().n_parameters - (self.k - 1)

    @property
    def table(self) -> "pd.DataFrame":
        """The models that were compared, best first."""
        return frame_of(self._compared)

    @documented(RESULTS)
    def predict(self, X: Any) -> np.ndarray:
        """Classify rows.

        Returns:
            The most probable class of each row, as one of the labels that were given.

        Raises:
            ValueError: If X lacks a column, has a missing value that the model does not allow, or
                has a value outside the domain of a transformation.
        """
        return self.classes[self.working_density.score(self._table(X)).labels]

    def leave_one_out(self) -> LeaveOneOut:
        """Classify each labelled row by this model, refitted without that row.

        The degrees of freedom and the powers are not estimated again.

        Returns:
            A named tuple of the `error` rate and the `predictions`.

        Raises:
            ValueError: If the model was loaded from a file, or a covariance becomes singular.
        """
        training = self._data()
        rows, everyone = training.labelled, np.arange(len(training.codes))
        masks = (rows[folds, None] == everyone for folds in fold_batches(training, len(rows)))
        predicted = np.concatenate([codes for _, codes in self._held_out(masks)])
        return LeaveOneOut(_error(training, rows, predicted), self.classes[predicted])

    def cross_validate(
        self, repetitions: int = 300, train_share: float = 0.8, seed: int = 0
    ) -> CrossValidation:
        """Estimate the error rate over random splits, as the 2024 paper's CV(R, p) does.

        Args:
            repetitions: The number of splits.
            train_share: The probability with which each row is kept for training.
            seed: The same seed gives every model the same splits.

        Returns:
            A named tuple of the mean `error` and the `errors` of the splits.

        Raises:
            ValueError: If the model was loaded from a file, or a covariance becomes singular.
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
        """Describe the rule for people to read.

        Returns:
            The text.
        """
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()

    def _report(self) -> Report:
        facts = [
            ("complete", f"{self.complete_log_likelihood:.3f} (the maximized log-likelihood)"),
            ("training error", f"{self.training_error:.2%}"),
        ]
        return report_of(self, f"{self.k} classes", facts, list(self.classes), self.class_sizes)

    def _record(self) -> Record:
        record = super()._record() | {name: getattr(self, name) for name in _PLAIN}
        record |= {"kind": "discriminant", "classes": self.classes, "class_sizes": self.class_sizes}
        return record | {"compared": [{n: spell(v) for n, v in r.items()} for r in self._compared]}

    @classmethod
    def _fields_of(cls, record: Record) -> dict[str, Any]:
        fields = super()._fields_of(record) | {name: record[name] for name in _PLAIN}
        return fields | {
            "classes": record["classes"],
            "class_sizes": np.array(record["class_sizes"], np.intp),
            "_compared": tuple({n: unspell(v) for n, v in r.items()} for r in record["compared"]),
        }

    def _data(self) -> Training:
        if self._training is None:
            raise ValueError("a loaded model does not hold its data; fit it again to validate it")
        if (checksum := self._training.data.checksum) is not None:
            checksum.check(self._training.data.X)
        return self._training

    def _held_out(self, masks: Any) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return predict_held_out(self._data(), self.model, self.working_density.components, masks)


def _error(training: Training, rows: np.ndarray, predicted: np.ndarray) -> float:
    return float(np.average(predicted != training.codes[rows], weights=training.data.weights[rows]))


def assemble_rule(
    training: Training,
    options: Options,
    classes: np.ndarray,
    found: Solution,
) -> Discriminant:
    """Compute every reported number from the components, in one pass over the rows."""
    data, rows, priors = training.data, training.labelled, training.priors
    components = tidy(found.components, model := found.cell.model)
    scores, own = Density.of(components, data).score_classes(data.X, training.codes, priors)
    if priors is not None:
        components = components._replace(weights=priors)
    return Discriminant(
        model=model,
        columns=data.columns,
        standardized=data.standardized,
        n_samples=float(data.weights.sum()),
        log_likelihood=float(data.weights @ scores.total),
        converged=bool(found.converged),
        working_density=Density.of(components, data),
        _estimated=Estimated.of(data),
        missing=options.missing,
        classes=classes,
        class_sizes=np.bincount(training.codes[rows], minlength=len(classes)),
        complete_log_likelihood=float(data.weights @ own),
        training_error=_error(training, rows, scores.labels[rows]),
        _training=training,
    )


def with_comparison(ranked: Sequence[Discriminant]) -> Discriminant:
    """The first rule, with all of them as its `table`."""
    names = ("complete_log_likelihood", "log_likelihood", "n_parameters", "bic", "training_error")
    compared = tuple(
        describe_cell(rule.k, rule.model)
        | {name: getattr(rule, name) for name in (*names, "converged")}
        for rule in ranked
    )
    return dataclasses.replace(ranked[0], _compared=compared)
