"""What every fitted model offers, whether its components are clusters or known classes."""

import dataclasses
import math
import os
from typing import Any, NamedTuple

import numpy as np

from .._data.dataset import Dataset
from .._models.base import CovarianceModel
from .distribution import Distribution
from .importance import importance
from .saved import Record, write_record

_BINDING = 1e-6
_PLAIN = ("model", "standardized", "n_samples", "log_likelihood", "converged")


class Estimated(NamedTuple):
    """Which of the parameters that all components share were estimated, and not given."""

    df: bool = False
    n_powers: int = 0

    @classmethod
    def of(cls, data: Dataset) -> "Estimated":
        return cls(data.estimates_df, data.n_estimated - data.estimates_df)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fitted(Distribution):
    model: CovarianceModel
    standardized: bool
    n_samples: float  # the total weight of the rows used
    log_likelihood: float
    converged: bool
    _estimated: Estimated = Estimated()  # noqa: RUF009

    @property
    def n_parameters(self) -> float:
        """The number of parameters in the criteria. A bounded one counts as less than 1."""
        shared = 0 if self._subspace is None else self._subspace.shared.n_parameters
        return self.model.n_parameters(self.k, self._within.p) + sum(self._estimated) + shared

    @property
    def bic(self) -> float:
        """-2 log-likelihood + n_parameters · log n. Lower is better."""
        return self._criterion(self.log_likelihood)

    @property
    def aic(self) -> float:
        """-2 log-likelihood + 2 · n_parameters. Lower is better."""
        return -2 * self.log_likelihood + 2 * self.n_parameters

    @property
    def ratios(self) -> dict[str, float]:
        """For each bound of the model, the ratio that the covariances attain."""
        return self.model.ratios(self.working_density.components.spectrum.eigenvalues)

    @property
    def binding(self) -> tuple[str, ...]:
        """The names of the bounds that the covariances reach."""
        limits = self.model.constants
        reached = (c for c, ratio in self.ratios.items() if ratio >= limits[c] * (1 - _BINDING))
        return tuple(c for c in reached if limits[c] < math.inf)

    @property
    def covariance_classes(self) -> np.ndarray | None:
        """For a grouped model, the class of each component, and otherwise None."""
        return self.model.covariance_classes(self.working_density.components.spectrum)

    @property
    def importance(self) -> np.ndarray:
        """For each column, what it adds to telling the components apart, given the other columns.

        It is the log-likelihood that a row gains if the column's regression on the others may
        depend on the component. Columns that say the same thing all get low values.
        """
        return importance(self.working_density, self._subspace)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, which `load` reads back exactly. The data are not saved.

        Args:
            path: The file to write. An existing one is replaced only when the new one is complete.

        Raises:
            ValueError: If the covariance model is defined outside the package. Pickle it instead.
        """
        write_record(self._record(), path)

    def __repr__(self) -> str:
        kind = f"df={self.df:.3g}, " * (self.df < math.inf)
        kind += "" if self.powers is None else f"powers={self.powers.round(2).tolist()}, "
        return (
            f"{type(self).__name__}(k={self.k}, model={self.model}, {kind}"
            f"log_likelihood={self.log_likelihood:.3f}, bic={self.bic:.3f})"
        )

    def _record(self) -> Record:
        record = super()._record() | {name: getattr(self, name) for name in _PLAIN}
        return record | {"estimated": self._estimated._asdict()}

    @classmethod
    def _fields_of(cls, record: Record) -> dict[str, Any]:
        fields = super()._fields_of(record) | {name: record[name] for name in _PLAIN}
        return fields | {"_estimated": Estimated(**record["estimated"])}

    def _criterion(self, log_likelihood: float) -> float:
        return -2 * log_likelihood + self.n_parameters * math.log(self.n_samples)
