"""The arguments of the pure level. A wrong shape raises, and a wrong traced value gives NaN."""

import functools
import inspect
import numbers
import types
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._forks import check_not_forked
from .._models.base import CovarianceModel
from .._numerics.derivatives import all_finite, constant_unless
from .._numerics.lanes import Function, broadcasting, epsilon, floating
from .likelihood import Likelihood
from .noise import WIDEST_TURNED, bounding_box, log_widths
from .rows import Observed
from .state import Components, Mixture, Statistics, to_components
from .student import LARGEST_DF
from .table import Table

Tree = TypeVar("Tree")

LIKELIHOODS = ("mixture", "classification")
_MODEL_REMEDY = 'pass a model such as EigenRatio(128) or Parsimonious.named("VEV", c=128)'


class _Jitted:
    """A function with the methods of a jitted one, such as `lower`.

    They must stay out of its `__dict__`. `vmap` and `grad` copy that, and a `jit` around those
    would then lower the inner function in place of their own.
    """

    __slots__ = ("__dict__", "__weakref__", "_call", "_compiled", "_traceable")

    def __init__(self, call: Any, compiled: Any, traceable: Callable[[Any], Any]) -> None:
        self._call, self._compiled, self._traceable = traceable(call), compiled, traceable

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self._call(*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        if name not in ("lower", "trace", "eval_shape", "clear_cache", "_cache_size"):
            raise AttributeError(name)
        return self._traceable(getattr(self._compiled, name))

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        """With this, `help` and `inspect` take it for a function."""
        return self if instance is None else types.MethodType(self, instance)

    def __reduce__(self) -> str:
        return self.__qualname__


def jitted(*static: str, eager: Callable[..., Any] | None = None) -> Callable[[Function], Function]:
    """`jax.jit`, for a function whose `noise` may be False and whose `fixed` may hold a word.

    Calls go to any `eager(function, static, jitted function)`, which may know a quicker way.
    """

    def decorate(function: Any) -> Any:
        compiled = jax.jit(broadcasting(function), static_argnames=static)
        names = list(inspect.signature(function).parameters)

        def prepared(name: str, value: Any) -> Any:
            if name not in static:
                return _traceable(value)
            if not isinstance(value, Hashable) or isinstance(value, jax.Array):
                raise ValueError(
                    f"{name} is static, and so must be a plain Python value, not {_kind(value)}; "
                    "check the order of the arguments, and do not trace or map this one"
                )
            return value

        def traceable(call: Callable[..., Any]) -> Callable[..., Any]:
            def inner(*arguments: Any, **options: Any) -> Any:
                check_not_forked()
                if options.get("noise") is False:
                    del options["noise"]
                if options.get("fixed") is not None:
                    options["fixed"] = _as_arrays(options["fixed"])
                if options.get("labels") is not None:
                    _check_known_labels(dict(zip(names, arguments)) | options)
                if options.get("active") is not None:
                    _check_known_active(dict(zip(names, arguments)) | options)
                _check_known_df(options.get("df"))
                placed = [prepared(*pair) for pair in zip(names, arguments)]
                named = {name: prepared(name, value) for name, value in options.items()}
                return call(*placed, *arguments[len(names) :], **named)

            return inner

        call = compiled if eager is None else eager(function, static, compiled)
        return functools.wraps(function)(_Jitted(call, compiled, traceable))

    return decorate


def _traceable(argument: Any) -> Any:
    """What the host level takes, and JAX would refuse without naming the remedy."""
    for part in argument if isinstance(argument, list | tuple) else [argument]:
        if isinstance(part, str | type):
            raise ValueError(
                f"the pure level takes arrays and models, and not {part!r}; {_MODEL_REMEDY}"
            )
    if hasattr(type(argument), "mixture"):
        raise ValueError("the pure level takes a Mixture, and not a result; pass fit.mixture")
    argument = np.asarray(argument) if hasattr(type(argument), "to_numpy") else argument
    # JAX 0.9 remembers the precision in which it first traced a NumPy array, and then fails inside
    # or outside `enable_x64`. A view is a new array to it.
    return jax.tree.map(lambda a: a.view() if type(a) is np.ndarray else a, argument)


def _check_known_active(given: dict[str, Any]) -> None:
    """`jit` would hide this value, which a traced one can only report by a failed result."""
    active, k = given["active"], given.get("k")
    if isinstance(active, jax.core.Tracer) or np.ndim(active) or not isinstance(k, int):
        return
    if np.asarray(active).dtype.kind in "iu" and not 1 <= active <= k:
        raise ValueError(f"active must be from 1 to k = {k}, not {active}; k is the most it may be")
    if isinstance(model := given.get("model"), CovarianceModel):
        model.check_components(active)


def _check_known_labels(given: dict[str, Any]) -> None:
    """Likewise. The noise has the label k, and a row without weight may have any."""
    labels, weights = given["labels"], given.get("sample_weight")
    mixture = given.get("start", given.get("mixture"))
    k = np.size(mixture.weights) if isinstance(mixture, Mixture) else given.get("k")
    if any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves((labels, weights))):
        return
    labels = np.asarray(labels)
    if weights is not None and np.shape(weights) == labels.shape:
        labels = labels[np.asarray(weights) != 0]
    largest = labels.max(initial=0) if labels.dtype.kind in "iuf" else 0
    if isinstance(k, int) and largest >= k + ("noise" in given) > 0:
        raise ValueError(
            f"labels has the value {largest}, but the {k} components are numbered from 0 to "
            f"{k - 1}; subtract 1 from labels that count from 1, and use -1 for an unknown one"
        )


def _check_known_df(df: Any) -> None:
    """A traced one that is not positive gives NaN, and `solve` reports `Status.COLLAPSED`."""
    if isinstance(df, str):
        raise ValueError(
            f"the pure level takes a number for df, not {df!r}; cp.fit estimates it, or you can "
            "maximize the log-likelihood over it by its gradient"
        )
    if not (df is None or isinstance(df, jax.core.Tracer) or np.ndim(df)):
        check_df(np.asarray(df).item())


def check_df(df: Any) -> None:
    if isinstance(df, bool) or not isinstance(df, numbers.Real) or not float(df) > 0:
        raise ValueError(
            f"df must be a positive number of degrees of freedom, not {df!r}; try df=4 for heavy "
            "tails, or leave df out for Gaussian components"
        )


def checked_df(df: Any, dtype: Any) -> Array | None:
    if df is None:
        return None
    df = checked_scalar("df", df).astype(dtype)
    return jnp.where(df > 0, jnp.minimum(df, LARGEST_DF), jnp.nan)


def checked_active(active: Any, k: int) -> tuple[Array, Array]:
    """The number of components that are used, within its limits, and whether it was within them."""
    active = checked_scalar("active", k if active is None else active)
    if not jnp.issubdtype(active.dtype, jnp.integer):
        raise ValueError(f"active must be an integer, not of type {active.dtype}")
    return jnp.clip(active, 1, k).astype(jnp.int32), (active >= 1) & (active <= k)


def check_integer(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}")
    return int(value)


def fixed_parts(fixed: Any) -> tuple[Any, Any, bool]:
    """The means, the weights, and whether those are equal."""
    if not isinstance(fixed, Mapping) or fixed.keys() - {"means", "weights"}:
        raise ValueError(
            'fixed must be a mapping with "means", "weights" or both, such as '
            f'{{"weights": "equal"}}; found {fixed!r}'
        )
    weights = fixed.get("weights")
    if (equal := isinstance(weights, str)) and weights != "equal":
        raise ValueError(f'the fixed weights must be "equal" or k numbers, not {weights!r}')
    return fixed.get("means"), None if equal else weights, equal


def _as_arrays(fixed: Any) -> dict[str, Any]:
    means, weights, equal = fixed_parts(fixed)
    means, weights = (
        jnp.asarray(a) if isinstance(a, list | tuple) else a for a in (means, weights)
    )
    return {"means": means, "weights": weights, "equal": 1.0 if equal else None}


def fixed_arrays(fixed: Any, k: int, p: int, dtype: Any) -> dict[str, Any]:
    """From what `jitted` made of it, by the names of `Likelihood`."""
    fixed = cast(fixed or {}, dtype)
    for name, shape in (("means", (k, p)), ("weights", (k,))):
        if (given := fixed.get(name)) is not None and given.shape != shape:
            raise ValueError(f"the fixed {name} must have shape {shape}, not {given.shape}")
    return fixed


def is_marginalized(missing: str) -> bool:
    if not isinstance(missing, str) or missing not in ("error", "marginalize"):
        raise ValueError(f'missing must be "error" or "marginalize", not {missing!r}')
    return missing == "marginalize"


def _noise(noise: Any, X: Array, weights: Array) -> Array | None:
    if noise is None or noise is False:
        return None
    if (noise := jnp.asarray(noise)).ndim:
        raise ValueError(
            f"noise must be True or a volume, not an array of shape {noise.shape}; "
            "use jax.vmap for a grid of volumes"
        )
    X = constant_unless(all_finite(weights), X)
    if noise.dtype != np.bool_:
        return log_widths(jnp, X, weights, jnp.log(noise.astype(X.dtype)))
    if X.shape[1] > WIDEST_TURNED:
        volume = log_widths(jnp, X, weights, None).sum()
    else:
        with jax.default_matmul_precision("highest"):
            volume = jnp.log(bounding_box(jnp, X, weights)[2]).sum()
    return log_widths(jnp, X, weights, jnp.where(noise, volume, 1e30))


def cast(tree: Tree, dtype: Any) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), tree)


def is_classification(likelihood: str) -> bool:
    if likelihood not in LIKELIHOODS:
        raise ValueError(f'likelihood must be "mixture" or "classification", not {likelihood!r}')
    return likelihood == "classification"


def checked_scalar(name: str, value: Any) -> Array:
    if (value := jnp.asarray(value)).ndim:
        raise ValueError(
            f"{name} must be a scalar, not of shape {value.shape}; use jax.vmap for a grid of them"
        )
    return value


def checked_key(key: Any) -> Array:
    kind = getattr(key, "dtype", np.dtype(object))
    if not (jnp.issubdtype(kind, jax.dtypes.prng_key) or (kind == np.uint32 and key.ndim)):
        raise ValueError(f"key must come first, from jax.random.key(seed); found {_kind(key)}")
    return key


def checked_table(X: Any, mixture: Any = None) -> Array:
    """The rows as an array of float32 or float64. Any `mixture` helps to word the error."""
    if isinstance(X, Mixture | Statistics | CovarianceModel) or X is None:
        raise ValueError(
            f"X must be an array of shape (n, p), not {_kind(X)}; check the order of the "
            "arguments: log_density takes the Mixture first, and the steps take X first"
        )
    X = floating(X)
    if X.ndim != 2 or 0 in X.shape:
        remedies = {1: "; use X[:, None] for one column", 2: ", and must not be empty", 0: ""}
        if X.shape == np.shape(getattr(mixture, "means", ()))[-1:] != (1,):
            remedies[1] = "; use X[None] for one row"
        remedy = remedies.get(X.ndim, "; use jax.vmap for a batch of tables")
        raise ValueError(f"X must have shape (n, p), not {X.shape}{remedy}")
    return X


def _kind(value: Any) -> str:
    if isinstance(value, jax.Array | np.ndarray):
        return f"an array of shape {value.shape}" if value.ndim else "a number"
    return "None" if value is None else f"a value of type {type(value).__name__}"


def checked_rows(
    X: ArrayLike,
    sample_weight: Any,
    labels: Any = None,
    trim: Any = None,
    missing: str = "error",
    noise: Any = None,
    df: Any = None,
) -> Observed:
    """With whole weights the number of trimmed rows is rounded up, and with others it is exact.

    A row that no fit could use is set to zero, and its weight to NaN unless that is zero. It then
    fails just the lanes that count it, and lanes with different weights still share one X.
    """
    X = checked_table(X)
    n = X.shape[0]
    for name, values in (("sample_weight", sample_weight), ("labels", labels)):
        if values is not None and jnp.shape(values) != (n,):
            raise ValueError(f"{name} must have shape ({n},), not {jnp.shape(values)}")
    weights = jnp.ones(n, X.dtype) if sample_weight is None else jnp.asarray(sample_weight, X.dtype)
    gaps = None
    usable = jnp.abs(X) < float(jnp.finfo(X.dtype).max) ** 0.5 / 4  # its square is finite
    if is_marginalized(missing):
        gaps, empty, usable = jnp.zeros_like(X[0]), jnp.isnan(X).all(1), usable | jnp.isnan(X)
        weights = jnp.where(empty, 0, weights)
    X, usable = jnp.where(usable.all(1, keepdims=True), X, 0), usable.all(1)
    weights = jnp.where(usable, weights, jnp.where(weights == 0, jnp.zeros_like(weights), jnp.nan))
    if trim is not None:
        trim = checked_scalar("trim", trim).astype(X.dtype)
        count, whole = weights.sum(), (weights == jnp.round(weights)).all()
        count = jnp.where(whole & (count > 0), count, 1)
        rounded = jnp.where(whole, jnp.ceil(count * trim * (1 - 4 * epsilon(X))) / count, trim)
        trim = jnp.where((trim >= 0) & (trim < 1), rounded, jnp.nan)
    labels = None if labels is None else jnp.asarray(labels, jnp.int32)
    noise, df = _noise(noise, X, weights), checked_df(df, X.dtype)
    return Observed(Table(X, weights, labels), Likelihood(gaps=gaps, df=df, noise=noise, trim=trim))


def are_options_valid(observed: Observed, k: int, n_used: ArrayLike) -> Array:
    """Whether `trim` is a share, and each label that counts is a used component or the noise."""
    (_, weights, labels), likelihood = observed.table, observed.likelihood
    valid = jnp.array(True) if likelihood.trim is None else ~jnp.isnan(likelihood.trim)
    if labels is None:
        return valid
    noisy = (labels == k) & (likelihood.noise is not None)
    return valid & ((weights == 0) | (labels < n_used) | noisy).all()


def nan_unless(valid: Array, tree: Tree) -> Tree:
    return jax.tree.map(lambda a: jnp.where(valid, a, jnp.nan), tree)


def with_fixed(observed: Observed, fixed: Any, k: int) -> Observed:
    X = observed.table.X
    return observed.under(**fixed_arrays(fixed, k, X.shape[1], X.dtype))


def checked_components(mixture: Mixture, like: Array, name: str = "mixture") -> Components:
    """For the columns and the type of `like`, whose last axis is the columns."""
    if not all(hasattr(mixture, field) for field in Mixture._fields):
        raise ValueError(
            f"{name} must be a Mixture, not {_kind(mixture)}; check the order of the arguments, "
            "and take one of a batch of starts with jax.tree.map(lambda a: a[0], starts)"
        )
    leaves = (getattr(mixture, field) for field in Mixture._fields)
    mixture = Mixture._make(a if a is None else jnp.asarray(a, like.dtype) for a in leaves)
    shape, p = np.shape(mixture.means), like.shape[-1]
    if len(shape) != 2 or shape[1] != p or not shape[0]:
        remedy = "; use jax.vmap for a batch of mixtures" * (len(shape) > 2)
        raise ValueError(f"the means of {name} must have shape (k, {p}), not {shape}{remedy}")
    k = shape[0]
    for field, leaf, wanted in zip(Mixture._fields, mixture, [(k,), shape, (k,), shape, (k, p, p)]):
        if np.shape(leaf) != wanted and (leaf is not None or field != "rotations"):
            raise ValueError(
                f"the {field} of {name} must have shape {wanted}, to go with its means of shape "
                f"{shape}, and not {np.shape(leaf)}"
            )
    return to_components(mixture)


def checked_model(
    model: CovarianceModel, k: int, dtype: Any, diagonal: bool = False
) -> CovarianceModel:
    """`diagonal` says that the covariances are held without rotations."""
    if not isinstance(model, CovarianceModel):
        raise ValueError(f"model must be a covariance model, not {_kind(model)}; {_MODEL_REMEDY}")
    if any(jnp.ndim(c) for c in jax.tree.leaves(model)):
        raise ValueError("the model's constants must be scalars; use jax.vmap for a grid of them")
    model.check_components(k)
    check_form(model, diagonal)
    return cast(model, dtype)


def check_form(model: CovarianceModel, diagonal: bool) -> None:
    if diagonal and model.rotation != "I":
        raise ValueError(
            "diagonal covariances, which have no rotations and scatters of shape (k, p), need a "
            f'model with rotation="I", and not "{model.rotation}"; use one such as '
            'EigenRatio(128, rotation="I"), or pass covariances of shape (k, p, p)'
        )
