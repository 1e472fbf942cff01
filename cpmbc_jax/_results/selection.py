"""The result of choosing among models."""

import dataclasses
import functools
import math
import os
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._docstrings import RESULTS, documented
from .._ecm.table import Table
from .._exported import exported
from .._text import table
from .choice import Choice, with_stability
from .fit import Fit, smallest_share
from .page import write_page
from .ranking import RankedSolution, rank
from .report import Report, html_table, paragraph
from .summaries import describe_cell, describe_kind, describe_model, frame_of

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN = 5
_PARTITIONS = "The best distinct partitions:"


def criterion_of(fit: Fit, criterion: str) -> float:
    """Under the classification likelihood, which "cla" fits, the BIC and the ICL agree."""
    return fit.bic if criterion == "bic" else fit.icl


class Estimate(NamedTuple):
    """What a fit's figures are taken to be, so that a large table need not be read for it."""

    log_likelihood: float
    classification_log_likelihood: float
    entropy: float | None
    smallest_share: float  # of the rows in any cluster

    @classmethod
    def of(cls, fit: Fit) -> "Estimate":
        likelihoods = fit.log_likelihood, fit.classification_log_likelihood
        return cls(*likelihoods, fit.entropy, smallest_share(fit))

    def shifted(self, shift: float) -> "Estimate":
        return Estimate(self[0] + shift, self[1] + shift, self.entropy, self.smallest_share)

    def criterion(self, fit: Fit, criterion: str) -> float:
        value = (
            self.log_likelihood
            if criterion in ("bic", "aic")
            else self.classification_log_likelihood
        )
        return -2 * value + fit.n_parameters * (
            2 if criterion == "aic" else math.log(fit.n_samples)
        )


@exported
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The fits that `select` or `cluster` compared.

    Attributes:
        fits: The chosen fit, and then the others in the order of the criterion.
        family: The family of models that was compared, or "given", or "cluster".
        criterion: "bic", "icl" or "cla".
    """

    fits: tuple[Fit, ...]
    family: str
    criterion: str
    _held_up: tuple[str, ...] = ()
    _rough: tuple[bool, ...] = ()
    _estimates: tuple[Any, ...] = ()  # the fields of an `Estimate`, or None
    _judged: tuple[float, ...] = ()  # the values that the rule of `cluster` saw
    _known_stability: tuple[float, ...] | None = None  # kept by a pickle, which has no rows

    @property
    def held_up(self) -> tuple[str, ...]:
        """For each of `fits`, why its likelihood may be misleadingly high.

        That is "few rows" or "ties" if some components rest on those, and otherwise "".
        """
        return self._held_up or ("",) * len(self.fits)

    @property
    def rough(self) -> tuple[bool, ...]:
        """For each of `fits`, whether it was searched only briefly, and could be improved."""
        return self._rough or (False,) * len(self.fits)

    @property
    def best(self) -> Fit:
        """The chosen fit."""
        return self.fits[0]

    @functools.cached_property
    def table(self) -> "pd.DataFrame":
        """A data frame with a row for each of `fits`, in their order."""
        criteria = ("bic", "icl", "cla") if self.criterion == "cla" else ("bic", "icl")
        rows = [
            describe_cell(fit.k, fit.model)
            | ({"df": fit.df, "transformed": fit.powers is not None} if self._has_kinds else {})
            | {"log_likelihood": value.log_likelihood, "n_parameters": fit.n_parameters}
            | {name: value.criterion(fit, name) for name in criteria}
            | {"converged": fit.converged, "binding": " ".join(fit.binding)}
            | {"held_up": mark, "rough": rough}
            | {"aic": value.criterion(fit, "aic"), "entropy": value.entropy}
            | {"smallest_share": value.smallest_share}
            for fit, value, mark, rough in zip(self.fits, _values(self), self.held_up, self.rough)
        ]
        return frame_of(rows)

    @functools.cached_property
    def _has_kinds(self) -> bool:
        return self.family == "cluster" or describe_kind(self.best) != "Gaussian"

    @documented(RESULTS)
    def ranked(self, ari_threshold: float = 0.8) -> list[RankedSolution]:
        """List the plausible solutions, as the 2018 paper does.

        Fits whose criterion is better than the chosen one's, and which were passed over, are left
        out.

        Returns:
            The solutions, best first. Each has `fit`, `k`, `criterion`, `order`, `rank`,
            `best_interval` and `stable_interval`. It is `spurious` if a better one has the same
            partition.

        Raises:
            ValueError: If the threshold is not between 0 and 1.
        """
        if not 0 <= ari_threshold <= 1:
            raise ValueError(f"ari_threshold must lie between 0 and 1, not {ari_threshold}")
        criteria = criteria_of(self)
        return rank(self.fits, np.where(criteria < criteria[0], np.inf, criteria), ari_threshold)

    @documented(RESULTS)
    def summary(self, ari_threshold: float = 0.8) -> str:
        """Describe the chosen fit and its alternatives for people to read.

        Returns:
            The text.
        """
        caption, header, rows = self._others(ari_threshold)
        return f"{self._title()}\n{self._report().text()}\n\n{caption}\n{table(header, rows)}"

    @documented(RESULTS)
    def report(
        self, path: str | os.PathLike[str], X: Any = None, sample_weight: Any = None
    ) -> None:
        """Write a report for people to read: one HTML file that needs no network.

        It has the groups in the units of the data, the figures, the warnings, any alternatives,
        and the call. It also measures the groups' `stability`.

        Args:
            path: The file to write. An existing one is replaced only when the new one is complete.
            X: The rows that the model was fitted to. A loaded model's report lacks some figures
                without them.
        """
        write_page(self, path, X, sample_weight)

    def _stability_on(self, rows: Table | None) -> tuple[float, ...]:
        return self._stability or self.best._stability_on(rows)

    def _repr_html_(self) -> str:
        caption, header, rows = self._others(0.8)
        others = paragraph(caption) + html_table(header, rows)
        return paragraph(self._title()) + self._report().html() + others

    def _report(self) -> Report:
        return with_stability(self.best._report(None), self._stability)

    @functools.cached_property
    def _stability(self) -> tuple[float, ...]:
        """Of each group that `cluster` chose, if that can be known."""
        if self._known_stability is not None or self.family != "cluster" or self.best.k == 1:
            return self._known_stability or ()
        try:
            return tuple(self.best.stability().by_cluster.tolist())
        except ValueError:  # the rows are gone, or their weights count too few to be resampled
            return ()

    def _title(self) -> str:
        criteria = criteria_of(self)
        if self.family == "cluster":
            return self._choice.title()
        passed = criteria < criteria[0]
        causes = " or ".join(sorted({mark for mark, over in zip(self.held_up, passed) if over}))
        note = f", apart from {sum(passed)} with clusters that rest on {causes}" if causes else ""
        return f"Best of {len(self.fits)} models by {self.criterion.upper()}{note}:"

    @property
    def _choice(self) -> Choice:
        values = criteria_of(self)
        judged = np.array(self._judged or values)
        return Choice(self.fits, values, judged, self.held_up, self.criterion.upper())

    def _others(self, ari_threshold: float) -> tuple[str, list[str], list[list[Any]]]:
        """The caption, the header and the rows of the table of alternatives."""
        if self.family == "cluster":
            return self._choice.alternatives()
        solutions = [entry for entry in self.ranked(ari_threshold) if not entry.spurious]
        rows = [
            [describe_model(entry.fit.model), entry.k, f"{entry.criterion:.2f}"]
            for entry in solutions[:_MOST_SHOWN]
        ]
        return _PARTITIONS, ["model", "k", self.criterion.upper()], rows

    def __reduce__(self) -> tuple:
        """Each fit is pickled in the saved format, and the table is built again."""
        *fields, _ = (getattr(self, field.name) for field in dataclasses.fields(self))
        return type(self), (*fields, self._stability)

    def __repr__(self) -> str:
        return f"Selection({len(self.fits)} models by {self.criterion}, best={self.best})"


def _values(selection: Selection) -> list[Estimate]:
    estimates = selection._estimates or (None,) * len(selection.fits)
    return [
        Estimate(*one) if one else Estimate.of(fit) for fit, one in zip(selection.fits, estimates)
    ]


def criteria_of(selection: Selection) -> np.ndarray:
    """For each of its fits, as in its table."""
    pairs = zip(selection.fits, _values(selection))
    return np.array([value.criterion(fit, selection.criterion) for fit, value in pairs])
