"""What every fitted model offers, whether its components are clusters or known classes."""

import dataclasses
import functools
import math
import os
from typing import Any

import numpy as np

from .._data.frames import refilled
from .._data.options import check_integer
from .._data.region import Region
from .._data.units import Units
from .._data.validation import matching_table
from .._ecm.state import Components, Mixture, to_mixture
from .._models.base import CovarianceModel
from .._numerics.spectrum import Spectrum
from .density import Density
from .imputation import imputed
from .saved import FORMAT, VERSION, Record, listed_arrays, upgraded, write_record

_BINDING = 1e-6
_PLAIN = ("model", "standardized", "n_samples", "log_likelihood", "converged", "missing")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fitted:
    """Arrays are NumPy float64, and everything is in the user's units."""

    model: CovarianceModel
    columns: tuple[str, ...] | None
    standardized: bool
    n_samples: float  # the total weight of the rows used
    log_likelihood: float
    converged: bool
    working_density: Density  # for the layers above: the mixture in the units of the search
    missing: str = "error"  # or "marginalize", and then new rows may have gaps too

    @property
    def k(self) -> int:
        return len(self.working_density.components.weights)

    @property
    def p(self) -> int:
        return len(self.working_density.units.centre)

    @property
    def weights(self) -> np.ndarray:
        return self.working_density.components.weights.copy()

    @property
    def means(self) -> np.ndarray:
        centre, scale = self.working_density.units
        return centre + scale * self.working_density.components.means

    @property
    def covariances(self) -> np.ndarray:
        scale = self.working_density.units.scale
        return np.asarray(
            to_mixture(self.working_density.components).covariances * scale * scale[:, None]
        )

    @functools.cached_property
    def mixture(self) -> Mixture:
        """The parameters as the pure level takes them."""
        (values, rotations), scale = (
            self.working_density.components.spectrum,
            self.working_density.units.scale,
        )
        if np.ptp(scale) == 0:
            values, rotations = values * scale**2, rotations.copy()
        else:
            rotations, roots, _ = np.linalg.svd(
                scale[:, None] * rotations * np.sqrt(values)[:, None]
            )
            values = roots**2
        parameters: Any = (self.weights, self.means, Spectrum(values, rotations))
        return to_mixture(Components(*parameters))

    @property
    def n_parameters(self) -> float:
        return self.model.n_parameters(self.k, self.p)

    @property
    def bic(self) -> float:
        """-2 log-likelihood + n_parameters · log n. Lower is better."""
        return self._criterion(self.log_likelihood)

    @property
    def ratios(self) -> dict[str, float]:
        """For each constant, the ratio that it bounds."""
        return self.model.ratios(self.working_density.components.spectrum.eigenvalues)

    @property
    def binding(self) -> tuple[str, ...]:
        """The constants whose ratio is at its bound."""
        limits = self.model.constants
        return tuple(c for c, ratio in self.ratios.items() if ratio >= limits[c] * (1 - _BINDING))

    @property
    def covariance_classes(self) -> np.ndarray | None:
        """For a grouped model, the class of each component."""
        return self.model.covariance_classes(self.working_density.components.spectrum)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The posterior probability of each component, shape (n, k). Any noise has the rest."""
        return self.working_density.probabilities(self._table(X))[:, : self.k]

    def impute(self, X: Any, *, draw: bool = False, seed: int = 0) -> Any:
        """A table like X, whose gaps hold their conditional means given the rest of their rows.

        With `draw` they hold random draws, and other seeds give a multiple imputation.
        """
        rows = matching_table(X, self.columns, self.p, gaps=True)
        rng = np.random.default_rng(check_integer("seed", seed, 0)) if draw else None
        return refilled(X, self.columns, rows, imputed(self.working_density, rows, rng))

    def log_density(self, X: Any) -> np.ndarray:
        """The logarithm of the mixture's density at each row."""
        return self.working_density.score(self._table(X)).total

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, which `load` reads back exactly."""
        write_record(self._record(), path)

    def sample(self, n: int, seed: int = 0, *, return_labels: bool = False) -> Any:
        """`n` random rows, and with `return_labels` also the component that each came from."""
        rng = np.random.default_rng(seed)
        weights, means, (values, rotations) = self.working_density.components
        if (region := self.working_density.region) is not None:
            weights = np.append(weights, self.working_density.noise_weight)
        labels = rng.choice(len(weights), check_integer("n", n, 0), p=weights / weights.sum())
        rows, noise = rng.normal(size=(n, self.p)), labels == self.k
        if region is not None:
            rows[noise], labels[noise] = region.sample(rng, noise.sum()), -1
        for j in range(self.k):
            rows[labels == j] = means[j] + (rows[labels == j] * np.sqrt(values[j])) @ rotations[j].T
        centre, scale = self.working_density.units
        return (centre + scale * rows, labels) if return_labels else centre + scale * rows

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(k={self.k}, model={self.model}, "
            f"log_likelihood={self.log_likelihood:.3f}, bic={self.bic:.3f})"
        )

    def __getstate__(self) -> Record:
        """A pickle holds the saved format, and so not the user's data."""
        return self._record()

    def __setstate__(self, record: Record) -> None:
        type(self).__init__(self, **self._fields_of(upgraded(record, "the pickle")))

    def _record(self) -> Record:
        (weights, means, (values, rotations)), (centre, scale), *rest = self.working_density
        record = {"format": FORMAT, "version": VERSION, "columns": self.columns}
        record |= {name: getattr(self, name) for name in _PLAIN}
        record |= {"centre": centre, "scale": scale, "weights": weights, "means": means}
        record |= {"region": listed_arrays(rest[0]), "gap_credit": rest[1]}
        return record | {"eigenvalues": values, "rotations": rotations}

    @classmethod
    def _fields_of(cls, record: Record) -> dict[str, Any]:
        k, p = np.shape(record["means"])

        def array(name: str, *shape: int) -> Any:
            return np.array(record[name], np.float64).reshape(shape)

        spectrum = Spectrum(array("eigenvalues", k, p), array("rotations", k, p, p))
        components = Components(array("weights", k), array("means", k, p), spectrum)
        units = Units(array("centre", p), array("scale", p))
        region = record["region"] and Region(*map(np.array, record["region"]))
        credit = None if record["gap_credit"] is None else array("gap_credit", p)
        return {name: record[name] for name in _PLAIN} | {
            "columns": record["columns"] and tuple(record["columns"]),
            "working_density": Density(components, units, region, credit),
        }

    def _criterion(self, log_likelihood: float) -> float:
        return -2 * log_likelihood + self.n_parameters * math.log(self.n_samples)

    def _table(self, X: Any) -> np.ndarray:
        return matching_table(X, self.columns, self.p, self.missing == "marginalize")
