"""The result of clustering."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._search.dataset import Dataset
from .._search.driver import Optimum, Solution
from .._search.options import Options
from .fitted import Fitted, tidy
from .influence import Sensitivity, influence, standard_errors
from .report import describe_fit
from .scoring import Density, trim_rows
from .validation import as_weights


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Fitted):
    """A fitted mixture. `log_likelihood` is the objective that was maximized."""

    likelihood: str
    _labels: np.ndarray  # in the smallest type, since a selection holds a thousand fits
    classification_log_likelihood: float
    trim: float  # the share of the weight that was left out
    trim_threshold: float  # rows whose term of the objective is lower are trimmed
    n_iter: int
    optima: tuple[Optimum, ...]  # best first
    n_collapsed: int  # starts that were discarded
    _rows: tuple[np.ndarray, np.ndarray] | None = None  # the data and their weights

    @property
    def labels(self) -> np.ndarray:
        """For each row, 0 to k - 1 by decreasing weight, or -1 where it was trimmed."""
        return self._labels.astype(np.intp)

    @property
    def icl(self) -> float:
        """The BIC with the classification log-likelihood. Lower is better."""
        return self._criterion(self.classification_log_likelihood)

    def predict(self, X: Any) -> np.ndarray:
        """The most probable component of each row, or -1 if a trimmed fit would leave it out."""
        labels, best, total = self._density.score(self._table(X))
        scores = total if self.likelihood == "mixture" else best
        return np.where(scores < self.trim_threshold, -1, labels)

    def influence(
        self, X: Any = None, sample_weight: Any = None, *, covariances: bool = False
    ) -> Sensitivity:
        """The derivative of the parameters by each row's weight, with the rows on axis 0.

        Only a loaded model needs to be given its data again.
        """
        return influence(self, *self._training_rows(X, sample_weight), covariances)

    def standard_errors(
        self, X: Any = None, sample_weight: Any = None, *, covariances: bool = False
    ) -> Sensitivity:
        """Sandwich standard errors, from the influence of the rows."""
        return standard_errors(self, *self._training_rows(X, sample_weight), covariances)

    def summary(self, *, standard_errors: bool = False) -> str:
        """A description for people to read."""
        return describe_fit(self, self.standard_errors() if standard_errors else None)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle of a model does not carry the user's data along."""
        return self.__dict__ | {"_rows": None}

    def _training_rows(self, X: Any, sample_weight: Any) -> tuple[np.ndarray, np.ndarray]:
        if X is not None:
            table = self._table(X)
            return table, as_weights(sample_weight, len(table))
        if self._rows is None:
            raise ValueError("a loaded model does not hold its data; pass the X it was fitted to")
        return self._rows


def assemble(
    data: Dataset, columns: tuple[str, ...] | None, options: Options, solution: Solution
) -> Fit:
    """Order the components, and compute every reported number from them and all the rows."""
    model = solution.cell.model
    components = tidy(solution.components, model)
    # Rounding lets the means decide between weights that are equal in all but their last digits.
    order = np.lexsort((*components.means.round(7).T[::-1], -components.weights.round(9)))
    density = Density(jax.tree.map(lambda a: a[order], components), data.units)
    labels, best, total = density.score(data.X)
    scores = total if options.likelihood == "mixture" else best
    kept, threshold = trim_rows(scores, data.weights, data.trim)
    objective = float(kept @ scores)
    shift = objective - solution.optima[0].log_likelihood
    return Fit(
        model=model,
        columns=columns,
        standardized=bool(options.standardize),
        n_samples=float(kept.sum()),
        log_likelihood=objective,
        converged=solution.converged,
        _density=density,
        likelihood=options.likelihood,
        _labels=np.where(scores < threshold, -1, labels).astype(np.min_scalar_type(-len(order))),
        classification_log_likelihood=float(kept @ best),
        trim=data.trim,
        trim_threshold=threshold,
        n_iter=solution.n_iter,
        optima=tuple(Optimum(value + shift, count) for value, count in solution.optima),
        n_collapsed=solution.n_collapsed,
        _rows=(data.X, data.weights),
    )
