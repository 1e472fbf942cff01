"""What every fitted model offers, whether its components are clusters or known classes."""

import dataclasses
import functools
import math
import os
from typing import Any

import numpy as np

from .._ecm.state import Components, Mixture, to_mixture
from .._models.base import CovarianceModel
from .._numerics.spectrum import Spectrum
from .._search.options import check_integer
from .scoring import Density
from .validation import matching_table

FEASIBILITY = 1e-8
_BINDING = 1e-6


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fitted:
    """Arrays are NumPy float64, and everything is in the user's units."""

    model: CovarianceModel
    columns: tuple[str, ...] | None
    standardized: bool
    n_samples: float  # the total weight of the rows used
    log_likelihood: float
    converged: bool
    _density: Density

    @property
    def k(self) -> int:
        return len(self.weights)

    @property
    def p(self) -> int:
        return len(self._density.units.centre)

    @property
    def weights(self) -> np.ndarray:
        return self._density.components.weights.copy()

    @property
    def means(self) -> np.ndarray:
        centre, scale = self._density.units
        return centre + scale * self._density.components.means

    @property
    def covariances(self) -> np.ndarray:
        scale = self._density.units.scale
        return np.asarray(to_mixture(self._density.components).covariances * scale * scale[:, None])

    @functools.cached_property
    def mixture(self) -> Mixture:
        """The parameters as the pure level takes them."""
        (values, rotations), scale = self._density.components.spectrum, self._density.units.scale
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
        return self.model.ratios(self._density.components.spectrum.eigenvalues)

    @property
    def binding(self) -> tuple[str, ...]:
        """The constants whose ratio is at its bound."""
        limits = self.model.constants
        return tuple(c for c, ratio in self.ratios.items() if ratio >= limits[c] * (1 - _BINDING))

    @property
    def covariance_classes(self) -> np.ndarray | None:
        """For a grouped model, the class of each component."""
        return self.model._classes(self._density.components.spectrum)

    def predict_proba(self, X: Any) -> np.ndarray:
        """The posterior probability of each component, shape (n, k)."""
        return self._density.probabilities(self._table(X))

    def log_density(self, X: Any) -> np.ndarray:
        """The logarithm of the mixture's density at each row."""
        return self._density.score(self._table(X))[2]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, which `load` reads back exactly."""
        from .._files.saved import save

        save(self, path)

    def sample(self, n: int, seed: int = 0, *, return_labels: bool = False) -> Any:
        """`n` random rows, and with `return_labels` also the component that each came from."""
        rng = np.random.default_rng(seed)
        weights, means, (values, rotations) = self._density.components
        labels = rng.choice(self.k, check_integer("n", n, 0), p=weights / weights.sum())
        rows = rng.normal(size=(n, self.p))
        for j in range(self.k):
            rows[labels == j] = means[j] + (rows[labels == j] * np.sqrt(values[j])) @ rotations[j].T
        centre, scale = self._density.units
        return (centre + scale * rows, labels) if return_labels else centre + scale * rows

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(k={self.k}, model={self.model}, "
            f"log_likelihood={self.log_likelihood:.3f}, bic={self.bic:.3f})"
        )

    def _criterion(self, log_likelihood: float) -> float:
        return -2 * log_likelihood + self.n_parameters * math.log(self.n_samples)

    def _table(self, X: Any) -> np.ndarray:
        return matching_table(X, self.columns, self.p)


def tidy(components: Any, model: CovarianceModel) -> Any:
    """Put finished components in a standard form, and make sure that they are feasible."""
    weights, means, (values, rotations) = components
    k, p = means.shape
    twins = np.where(weights > 0, np.arange(k), weights.argmax())
    values, rotations = values[twins], rotations[twins]
    if np.all(np.ptp(values, 1) <= 1e-14 * values.min(1)):
        rotations = np.tile(np.eye(p), (k, 1, 1))
    elif model.rotation == "V":
        order = np.argsort(-values, 1, stable=True)
        values = np.take_along_axis(values, order, 1)
        rotations = np.take_along_axis(rotations, order[:, None], 2)
    for name, ratio in model.ratios(values).items():
        if not ratio <= model.constants[name] * (1 + FEASIBILITY):
            raise RuntimeError(
                f"the M-step of {model} gave a ratio of {ratio} for {name}, which is infeasible; "
                "this is a fault of the model's code"
            )
    return Components(weights / weights.sum(), means, Spectrum(values, rotations))
