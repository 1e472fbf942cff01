"""What the estimators share: their parameters, pickles, input and criteria."""

import copy
import dataclasses
import functools
import inspect
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from .._data.frames import as_new_rows, for_scikit_learn, has_columns, is_frame, names_of, unmasked
from .._data.gaps import unobserved_rows
from .._data.preparation import whole_rows
from .._data.validation import as_weights, refuse_other_things
from .._docstrings import RESULTS, documented
from .._ecm.trimming import trim_rows
from .._models.base import CovarianceModel
from .._models.catalogue import Named
from .._policy.other_packages import explanation


def _by_name(devices: Any) -> Any:
    if isinstance(devices, list | tuple):
        return type(devices)(map(_by_name, devices))
    return f"{devices.platform}:{devices.id}" if hasattr(devices, "platform") else devices


def _with_fields(model: Any, fields: dict[str, Any]) -> Any:
    if isinstance(model, CovarianceModel):
        own = [field.name for field in dataclasses.fields(model)]  # type: ignore[arg-type]
        for name in fields.keys() - own:
            raise ValueError(
                f"{model.name} has no parameter {name!r}; choose from {', '.join(own)}"
            )
        return dataclasses.replace(model, **fields)  # type: ignore[type-var]
    if isinstance(model, Named):
        return Named(model.name, model.constants | fields)
    if not (model is None or isinstance(model, str)):
        raise ValueError(f"constants can be set for one model or name, and not for {model!r}")
    return Named(model or ("eigenratio" if "c" in fields else "VVV"), fields)


class _Unlisted:
    """A parameter that is stored under its name, and cannot be read as an attribute.

    scikit-learn takes anything with an attribute `transform` for a transformer.
    """

    def __set__(self, estimator: Any, value: Any) -> None:
        vars(estimator)["transform"] = value

    def __get__(self, estimator: Any, owner: Any = None) -> Any:
        if estimator is None:
            return self
        raise AttributeError('this is no transformer; the option is get_params()["transform"]')


class Estimator(BaseEstimator):
    transform = _Unlisted()
    devices: Any
    missing: str
    model: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "marginalize"
        return tags

    def _validated(self, X: Any, *y: Any, **options: Any) -> Any:
        """NaN is left to our own check, whose message names the option that allows it."""
        refuse_other_things(X)
        data = (for_scikit_learn(X), *map(unmasked, y))
        return validate_data(
            self, *data, dtype=np.float64, ensure_all_finite="allow-nan", **options
        )

    def __getstate__(self) -> dict[str, Any]:
        """JAX's devices can be neither pickled nor copied, and their names can."""
        return super().__getstate__() | {"devices": _by_name(self.devices)}

    def __sklearn_clone__(self) -> Self:
        twin = BaseEstimator.__sklearn_clone__(copy.copy(self))
        twin.devices = self.devices
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Parameters that are newer than a pickle take their defaults."""
        parameters = inspect.signature(type(self)).parameters.values()
        defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
        super().__setstate__(defaults | state)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Get the parameters of the estimator.

        Args:
            deep: Whether to include the bounds of the model, under names such as `model__c`.

        Returns:
            The parameters by name.
        """
        constants = getattr(self.model, "constants", {}) if deep else {}
        own = {name: vars(self)[name] for name in self._get_param_names()}
        return own | {f"model__{name}": c for name, c in constants.items()}

    def set_params(self, **params: Any) -> Self:
        """Set parameters of the estimator.

        Args:
            **params: The new values by name. A name such as `model__c` sets a bound of the model.

        Returns:
            The estimator itself.

        Raises:
            ValueError: If there is no parameter of such a name.
        """
        inner = {name[7:]: params.pop(name) for name in [*params] if name.startswith("model__")}
        if message := explanation(type(self).__name__, params, self.get_params(deep=False)):
            raise ValueError(message)
        super().set_params(**params)
        if inner:
            self.model = _with_fields(self.model, inner)
        return self

    def _rows(self, X: Any) -> np.ndarray:
        """New rows, with a frame's columns matched by name."""
        check_is_fitted(self)
        # Where columns are lacking, the error is scikit-learn's own.
        if not is_frame(X) or has_columns(X, self.result_.column_keys):
            X = as_new_rows(X, self.result_.column_keys, self.result_.p)
        return self._validated(for_scikit_learn(X, self.result_.column_keys), reset=False)

    def _named(self, rows: np.ndarray, X: Any) -> Any:
        """The training rows, under the names of X if it has any."""
        if not is_frame(X := for_scikit_learn(X)):
            return rows
        import pandas as pd

        return pd.DataFrame(rows, columns=names_of(X), copy=False)

    @functools.cached_property
    def covariances_(self) -> np.ndarray:
        """The covariances, of shape (k, p, p). They are built when they are first read."""
        check_is_fitted(self)
        return self.result_.covariances

    @property
    def precisions_(self) -> np.ndarray:
        """The inverses of `covariances_`."""
        check_is_fitted(self)
        if self.result_.subspace is not None:
            return np.linalg.inv(self.covariances_)
        density = self.result_.working_density
        whitening = density.whitening / density.units.scale
        return whitening.swapaxes(1, 2) @ whitening

    @property
    def df_(self) -> float:
        """The degrees of freedom of t components, or infinity for Gaussian ones."""
        check_is_fitted(self)
        return self.result_.df

    @property
    def powers_(self) -> np.ndarray | None:
        """Each column's power, if `means_` and `covariances_` are of transformed columns."""
        check_is_fitted(self)
        return self.result_.powers

    @documented(RESULTS)
    def aic(self, X: Any, sample_weight: Any = None) -> float:
        """Compute the AIC on some rows, which are trimmed as in the fit.

        Returns:
            The criterion. Lower is better.
        """
        log_likelihood, _ = self._log_likelihood(X, sample_weight)
        return float(-2 * log_likelihood + 2 * self.result_.n_parameters)

    @documented(RESULTS)
    def bic(self, X: Any, sample_weight: Any = None) -> float:
        """Compute the BIC on some rows, which are trimmed as in the fit.

        Returns:
            The criterion. Lower is better.
        """
        log_likelihood, n = self._log_likelihood(X, sample_weight)
        return float(-2 * log_likelihood + self.result_.n_parameters * np.log(n))

    def _log_likelihood(self, X: Any, sample_weight: Any, kind: str = "") -> tuple[float, float]:
        """Of the rows that trimming leaves, and their weight."""
        rows, result = self._rows(X), self.result_
        rows = result._table(rows)
        weights = as_weights(sample_weight, len(rows)) * ~unobserved_rows(rows)
        density, projected = result.working_density, result._projected(rows)
        kind = kind or getattr(result, "likelihood", "mixture")
        terms = density.score(projected).objective(kind == "classification")
        # Whole rows go, as in the fit, since a part of an outlier would outweigh all the rest.
        trim = whole_rows(getattr(result, "trim", 0), weights)
        kept, _ = trim_rows(density.standing(projected, terms), weights, trim if trim < 1 else 0)
        if result._subspace is not None:
            terms = terms + result._subspace.log_density(rows)
        return kept @ terms, kept.sum()

    def _keep(self, result: Any) -> Self:
        self.result_, self.model_, self.converged_ = result, result.model, result.converged
        self.weights_, self.means_ = result.weights, result.means
        self.__dict__.pop("covariances_", None)
        return self

    @documented(RESULTS)
    def predict(self, X: Any) -> np.ndarray:
        """Assign rows to components.

        Returns:
            The most probable component of each row, or -1 for noise and trimmed rows.
        """
        rows = self._rows(X)
        return self.result_.predict(rows)

    @documented(RESULTS)
    def predict_proba(self, X: Any) -> np.ndarray:
        """Compute the probability that each row belongs to each component.

        Returns:
            An array of shape (n, k).
        """
        rows = self._rows(X)
        return self.result_.predict_proba(rows)
