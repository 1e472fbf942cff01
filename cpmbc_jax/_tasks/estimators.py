"""The scikit-learn estimators."""

import numbers
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import ClassifierMixin, DensityMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from .._data.validation import as_weights
from .._exported import exported
from .._policy.other_packages import refusing_foreign_arguments
from .._runtime.devices import chosen_devices, local
from .classifying import discriminant
from .estimator_base import Estimator
from .fitting import fit
from .selecting import select

_PASSED_ON = [
    "n_starts",
    "trim",
    "standardize",
    "resolution",
    "time_limit",
    "missing",
    "noise",
    "fixed",
    "max_iter",
    "devices",
    "df",
    "transform",
]


def _seed(random_state: Any) -> int:
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


@exported
class ConstrainedMixture(DensityMixin, Estimator):
    """A constrained Gaussian mixture, to use in place of `GaussianMixture`.

    An integer `n_components` fits `model` as `fit` does. With "auto", or a list of values, `select`
    chooses k and the model within `family` by `criterion`. The `Fit` is kept as `result_`, and
    the `Selection`, if there is one, as `selection_`. A `tol` of None leaves each of those
    functions its own default.
    """

    @refusing_foreign_arguments
    def __init__(
        self,
        n_components: Any = 1,
        *,
        model: Any = None,
        max_components: int = 9,
        family: str = "parsimonious",
        criterion: str = "bic",
        n_starts: int = 1000,
        likelihood: str = "mixture",
        trim: float = 0.0,
        standardize: bool = False,
        resolution: Any = "auto",
        time_limit: float | None = None,
        missing: str = "error",
        noise: bool | float = False,
        fixed: Any = None,
        max_iter: int = 1000,
        tol: float | None = None,
        random_state: Any = 0,
        devices: Any = None,
        df: float | str | None = None,
        transform: Any = None,
    ) -> None:
        self.n_components = n_components
        self.model = model
        self.max_components = max_components
        self.family = family
        self.criterion = criterion
        self.n_starts = n_starts
        self.likelihood = likelihood
        self.trim = trim
        self.standardize = standardize
        self.resolution = resolution
        self.time_limit = time_limit
        self.missing = missing
        self.noise = noise
        self.fixed = fixed
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.devices = devices
        self.df = df
        self.transform = transform

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        table = self._named(self._validated(X, ensure_min_samples=2), X)
        options = {name: vars(self)[name] for name in _PASSED_ON}
        options |= {"seed": _seed(self.random_state), "sample_weight": sample_weight}
        k, self.selection_ = self.n_components, None
        if self.tol is not None:
            options["tol"] = self.tol
        if self.likelihood != "mixture":
            options["likelihood"] = self.likelihood
        if k is None or (isinstance(k, str) and k == "auto") or np.ndim(k) == 1:
            if self.model is not None:
                raise ValueError("a selected n_components also selects the model; use family")
            ks = k if np.ndim(k) == 1 else self.max_components
            self.selection_ = select(
                table, ks, family=self.family, criterion=self.criterion, **options
            )
            result = self.selection_.best
        else:
            result = fit(table, k, self.model, **options)
        self.n_components_, self.labels_, self.n_iter_ = result.k, result.labels, result.n_iter
        return self._keep(result)

    @property
    def noise_weight_(self) -> float:
        check_is_fitted(self)
        return self.result_.noise_weight

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        return self.fit(X, sample_weight=sample_weight).labels_

    def score_samples(self, X: Any) -> np.ndarray:
        """The log-density of each row."""
        rows = self._rows(X)
        return self.result_.log_density(rows)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density of these rows, trimmed as in the fit."""
        log_likelihood, n = self._log_likelihood(X, sample_weight, "mixture")
        return float(log_likelihood / n)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Random rows, and the component of each."""
        check_is_fitted(self)
        return self.result_.sample(n_samples, _seed(self.random_state), return_labels=True)


@exported
class ConstrainedDiscriminant(ClassifierMixin, Estimator):
    """Discriminant analysis as `discriminant` does it, with its result kept as `result_`."""

    @refusing_foreign_arguments
    def __init__(
        self,
        model: Any = None,
        *,
        priors: Any = None,
        standardize: bool = False,
        missing: str = "error",
        devices: Any = None,
        df: float | str | None = None,
        transform: Any = None,
    ) -> None:
        self.model = model
        self.priors = priors
        self.standardize = standardize
        self.missing = missing
        self.devices = devices
        self.df = df
        self.transform = transform

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        rows, y = self._validated(X, y, ensure_min_samples=2)
        check_classification_targets(y)
        weights = as_weights(sample_weight, len(rows))
        # A class without weight is no class, just as if its rows had been dropped.
        used = weights > 0
        with jax.default_device(local(chosen_devices(self.devices))[0]):
            result = discriminant(
                self._named(rows[used], X),
                y[used],
                self.model,
                priors=self.priors,
                sample_weight=weights[used],
                standardize=self.standardize,
                missing=self.missing,
                df=self.df,
                transform=vars(self)["transform"],
            )
        self.classes_ = np.unique(y[used])
        return self._keep(result)

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]
