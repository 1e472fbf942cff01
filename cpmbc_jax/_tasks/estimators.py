"""The scikit-learn estimators."""

import numbers
import typing
from typing import Any, Self

import jax
import numpy as np
from sklearn.base import ClassifierMixin, DensityMixin
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from .._data.validation import as_weights
from .._docstrings import HOST, RESULTS, documented
from .._ecm.state import Components, to_mixture
from .._exported import exported
from .._numerics.spectrum import Spectrum
from .._policy.other_packages import refusing_foreign_arguments
from .._results.fit import Fit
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
    "subspace",
]


def _seed(random_state: Any) -> int:
    if isinstance(random_state, numbers.Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


def _start_from(last: Fit) -> Any:
    """A mixture can be a start only where its scale stays the same."""
    if last.subspace is not None or last._estimated.n_powers:
        return last.centres
    if last.working_density.components.spectrum.is_diagonal:
        weights, means, variances = typing.cast(Any, (last.weights, last.means, last._variances))
        return to_mixture(Components(weights, means, Spectrum(variances, None)))
    return last.mixture


@documented(HOST)
@exported
class ConstrainedMixture(DensityMixin, Estimator):
    """A constrained mixture as a scikit-learn estimator, in place of `GaussianMixture`.

    After `fit` it has `weights_`, `means_`, `covariances_`, `labels_`, `n_components_`, `n_iter_`,
    `converged_` and `model_`. The whole `Fit` is `result_`, and any `Selection` is `selection_`.
    Read the option `transform` with `get_params()`, since scikit-learn would take an estimator with
    such an attribute for a transformer.

    Args:
        n_components: The number of components. With "auto" or a list of values, `select` chooses it
            together with the model.
        max_components: The largest k that "auto" tries.
        tol: As for `fit`. None leaves `fit` and `select` their own defaults.
        random_state: The seed, or a NumPy `RandomState`.
        warm_start: Whether a further call of `fit` begins from the last result, and keeps its
            number of components and their order.

    Example:
        >>> X, _ = cp.dataset("iris")
        >>> clusterer = cp.ConstrainedMixture(3, model=cp.EigenRatio(128), n_starts=32).fit(X)
        >>> clusterer.means_.shape
        (3, 4)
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
        subspace: int | str | None = None,
        warm_start: bool = False,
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
        self.subspace = subspace
        self.warm_start = warm_start

    @documented(RESULTS)
    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit the mixture.

        Args:
            X: The table, of shape (n, p).

        Returns:
            The estimator itself.

        Raises:
            ValueError: If the data or an option cannot be used. The message names the cause and the
                remedy.
        """
        last = getattr(self, "result_", None) if self.warm_start else None
        table = self._named(self._validated(X, ensure_min_samples=2, reset=last is None), X)
        options = {name: vars(self)[name] for name in _PASSED_ON}
        options |= {"seed": _seed(self.random_state), "sample_weight": sample_weight}
        k, self.selection_ = self.n_components, None
        if self.tol is not None:
            options["tol"] = self.tol
        if self.likelihood != "mixture":
            options["likelihood"] = self.likelihood
        selects = k is None or (isinstance(k, str) and k == "auto") or np.ndim(k) == 1
        if last is not None:
            if not selects and k != last.k:
                raise ValueError(
                    f"warm_start goes on with {last.k} components, but n_components is {k}; "
                    "set warm_start=False"
                )
            model = last.model if selects else self.model
            result = fit(table, last.k, model, init=_start_from(last), order="start", **options)
        elif selects:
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
        """The weight of the uniform component, or 0 without one."""
        check_is_fitted(self)
        return self.result_.noise_weight

    @documented(RESULTS)
    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit the mixture, and label its rows.

        Args:
            X: The table, of shape (n, p).

        Returns:
            The component of each row, or -1 for noise and trimmed rows.

        Raises:
            ValueError: If the data or an option cannot be used. The message names the cause and the
                remedy.
        """
        return self.fit(X, sample_weight=sample_weight).labels_

    @documented(RESULTS)
    def score_samples(self, X: Any) -> np.ndarray:
        """Evaluate the mixture's density.

        Returns:
            The log-density of each row.
        """
        rows = self._rows(X)
        return self.result_.log_density(rows)

    @documented(RESULTS)
    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Score the mixture on some rows, which are trimmed as in the fit.

        Returns:
            Their mean log-density.
        """
        log_likelihood, n = self._log_likelihood(X, sample_weight, "mixture")
        return float(log_likelihood / n)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw random rows.

        Args:
            n_samples: How many.

        Returns:
            The rows, and the component of each.
        """
        check_is_fitted(self)
        return self.result_.sample(n_samples, _seed(self.random_state), return_labels=True)


@documented(HOST)
@exported
class ConstrainedDiscriminant(ClassifierMixin, Estimator):
    """Discriminant analysis as a scikit-learn classifier.

    After `fit` it has `classes_`, `weights_`, `means_`, `covariances_`, `converged_` and `model_`.
    The whole `Discriminant` is `result_`.

    Args:
        model: A covariance model or its name, or a list of them to choose from by BIC. The default
            list is that of `discriminant`.
    """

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

    @documented(RESULTS)
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the rule.

        Args:
            X: The table, of shape (n, p).
            y: The class of each row.

        Returns:
            The estimator itself.

        Raises:
            ValueError: If the data or an option cannot be used. The message names the cause and the
                remedy.
        """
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

    @documented(RESULTS)
    def predict(self, X: Any) -> np.ndarray:
        """Classify rows.

        Returns:
            The most probable class of each row.
        """
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]
