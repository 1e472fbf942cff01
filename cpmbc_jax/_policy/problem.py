"""One user's table with the options of a call: checked once, then searched as often as needed."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._data.checks import (
    coarse_columns,
    column_names,
    condition_number,
    degeneracies,
)
from .._data.dataset import SAMPLE, Dataset, n_rows_of
from .._data.gaps import warnings_of_gaps
from .._data.memory import check_search
from .._data.options import Options
from .._data.preparation import prepare
from .._data.roles import STILL_CLUSTERED, roles
from .._data.validation import as_table, count_distinct
from .._ecm.arguments import check_integer
from .._ecm.state import Statistics
from .._models import catalogue
from .._models.base import CovarianceModel
from .._numerics.moments import weighted_moments
from .._runtime.population import Cell
from .given_starts import given_starts
from .other_packages import choices_of_k

DEFAULT_BOUND = 128
# Beyond this, a covariance matrix cannot be told from a singular one in float64.
LARGEST_SHAPE_BOUND = 2.0**40
_WIDEST_CORRELATED = 64


def check_k(k: Any) -> int:
    if k is None or (isinstance(k, str) and k == "auto") or np.ndim(k) == 1:
        raise ValueError(
            f"k must be an integer; to have it chosen, use cp.select(X{choices_of_k(k)}).best"
        )
    return check_integer("k", k, 1)


def warnings_of_roles(X: np.ndarray, columns: Sequence[Any] | None) -> Iterator[str]:
    if columns and len(columns) > 1:
        for j, role in roles(columns, [*np.asarray(X[:SAMPLE], np.float64).T]):
            if role.certain or role.named:
                yield f"column {columns[j]!r} seems to hold {role.what}, {STILL_CLUSTERED}"


def _warnings_of_weights(weights: np.ndarray, chooses_k: bool) -> Iterator[str]:
    """Shares, or uneven weights that are no counts, misstate how much the rows can tell."""
    total = weights.sum()
    effective = 1 / np.sum((weights / total) ** 2)
    uneven = chooses_k and 2 * effective < min(total, np.count_nonzero(weights))
    if total <= 1 + 1e-9 or (uneven and np.any(weights % 1)):
        yield (
            f"the sample weights sum to {total:.3g}, which the criteria take as the number of "
            "rows; unless they count rows, scale them to sum to the effective sample size, "
            f"{effective:.0f}, as w * w.sum() / (w**2).sum() does"
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    data: Dataset
    options: Options
    automatic: bool  # the user gave no bounds

    @classmethod
    def of(
        cls,
        X: Any,
        options: Options,
        models: Sequence[Any],
        may_trim: bool = True,
        wide_at: Any = 0,
    ) -> "Problem":
        """`models` are as the user gave them.

        The caller will fit only diagonal ones if the table is wide for `wide_at` components.
        """
        return cls.of_table(*as_table(X, options.takes_gaps), options, models, may_trim, wide_at)

    @classmethod
    def of_table(
        cls,
        table: np.ndarray,
        columns: tuple[str, ...] | None,
        options: Options,
        models: Sequence[Any],
        may_trim: bool = True,
        wide_at: Any = 0,
    ) -> "Problem":
        rescale = all(getattr(model, "is_scale_free", True) for model in models)
        automatic = all(map(catalogue.is_automatic, models))
        free_units = automatic and not all(map(catalogue.compares_columns, models))
        diagonal = all(map(catalogue.is_diagonal, models)) or (
            wide_at > 0 and n_rows_of(options.table_of(table).weights) <= wide_at * table.shape[1]
        )
        may_trim &= automatic
        data = prepare(table, columns, options, rescale, may_trim, free_units, diagonal)
        return cls(data=data, options=options, automatic=automatic)

    @property
    def fields(self) -> dict[str, Any]:
        """With which a `Task` is built."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(Problem)}

    @property
    def may_round(self) -> bool:
        """Whether the values are to count as rounded if ties would decide the fit."""
        return self.automatic and self.options.finds_resolution

    @property
    def has_own_trim(self) -> bool:
        """Whether more is trimmed than the user asked for, beyond completing a row."""
        return self.data.trim >= self.options.trim + 0.999 / self.data.weights.sum() and (
            self.data.trim > self.options.trim
        )

    @functools.cached_property
    def _coarse_columns(self) -> np.ndarray:
        if not self.options.finds_resolution:
            return np.zeros(0, int)
        return coarse_columns(*self.data.read(slice(SAMPLE))[:2])

    @property
    def has_coarse_columns(self) -> bool:
        """Whether `data_warnings` warns of ties, before any fit has shown them."""
        return bool(self._coarse_columns.size) and not self.may_round

    def shape_bound(self) -> float:
        """128 times the condition number of the tame rows, rounded up to a power of two."""
        data, covariance = self.data, self.data.covariance
        if data.diagonal and 1 < data.p <= _WIDEST_CORRELATED:
            # Distant clusters make columns correlated, and are thinner than those are wide.
            rows, weights = data.take(slice(SAMPLE))
            weights = weights * data.extent.tame(data.X, data.order[:SAMPLE])
            covariance = weighted_moments(rows, weights[:, None])[2][0]
        bound = DEFAULT_BOUND * condition_number(covariance)
        return min(2.0 ** math.ceil(math.log2(bound) - 1e-9), LARGEST_SHAPE_BOUND)

    def is_wide(self, k: int) -> bool:
        """Whether k clusters of equal size would each have no more rows than there are columns."""
        return n_rows_of(self.data.weights) <= k * self.data.p

    def default_name(self, k: int) -> str:
        return "VVI" if self.is_wide(k) else "VVV"

    def largest_k(self, wanted: int) -> int:
        """`wanted`, or the most components for which the likelihood has a maximum."""
        if len(self.data.X) <= SAMPLE:  # its equal rows are merged already
            return min(wanted, len(self.data) - 1)
        return min(wanted, count_distinct(self.data.X, self.data.weights, wanted) - 1)

    def checked_cells(self, k: Any, models: Sequence[Any]) -> list[Cell]:
        k = check_k(k)
        self.check_rows(k)
        return [Cell(k, self.model(model, k)) for model in models]

    def check_rows(self, k: int) -> None:
        """Raise if k components are too many for the memory, or for a bounded likelihood."""
        check_search(k, self.data.p, self.data.diagonal)
        distinct = self.largest_k(k) + 1
        if k >= distinct:
            raise ValueError(
                f"k = {k} components need more than {k} distinct rows, but X has {distinct}; "
                + (f"use k of at most {distinct - 1}" if distinct > 1 else "give more data")
            )
        kept = (1 - self.data.trim) * np.count_nonzero(self.data.weights)
        if self.data.trim and np.ptp(self.data.weights) == 0 and kept < k + 0.5:
            raise ValueError(f"trim leaves {kept:.0f} rows, too few for k = {k}; trim less")

    def model(self, model: Any, k: int) -> CovarianceModel:
        """A checked model. `None` stands for the default one, and a string for one by name."""
        if model is None or isinstance(model, str):
            model = catalogue.Named(model or self.default_name(k), {})
        if isinstance(model, catalogue.Named):
            model = catalogue.named(model.name, model.constants, DEFAULT_BOUND, self.shape_bound())
        self.data.fixed.check_components(k)
        model = catalogue.check_model(model)
        model.check_components(k)
        return model

    def data_warnings(self, cells: Sequence[Cell]) -> Iterator[str]:
        """What a warning should say of the data, if these are to be fitted."""
        data, diagonal = self.data, all(cell.model.rotation == "I" for cell in cells)
        yield from degeneracies(
            data.covariance, *data.read(slice(SAMPLE))[:2], data.columns, diagonal
        )
        yield from warnings_of_roles(data.X, data.columns)
        if data.has_patterns:
            yield from warnings_of_gaps(data.X, data.weights, data.columns)
        if data.n_unobserved:
            yield (
                f"nothing is observed in {data.n_unobserved} of the rows; they are left out of n, "
                "and predicted by the weights alone"
            )
        if self.has_coarse_columns:
            yield (
                "columns with few distinct values or mostly one value "
                f"({column_names(data.columns, self._coarse_columns)}): a component may "
                "shrink on to "
                "identical values; give the steps of the rounding as resolution, or use automatic "
                "bounds"
            )
        elif 2 * self._coarse_columns.size > data.p:
            yield (
                "most columns have few distinct values or mostly one value "
                f"({column_names(data.columns, self._coarse_columns)}), which the clusters "
                "describe only roughly; check the clusters against a table of those values"
            )
        yield from _warnings_of_weights(data.weights, len({cell.k for cell in cells}) > 1)

    def starts(self, k: int) -> Statistics | None:
        """The user's `init` as a batch of statistics in working units."""
        init = self.options.init
        return None if init is None else given_starts(init, self.data, k)
