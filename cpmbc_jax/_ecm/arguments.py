"""The arguments of the pure level. Shapes, which are static, are checked, and values never."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._forks import check_not_forked
from .._models.base import CovarianceModel
from .._numerics.lanes import Function, broadcasting, epsilon
from .extras import Extras, bounding_box, log_widths
from .rows import Observed
from .state import Components, Mixture, to_components

Tree = TypeVar("Tree")

LIKELIHOODS = ("mixture", "classification")


def jitted(*static: str) -> Callable[[Function], Function]:
    """`jax.jit`, for a function whose `noise` may be False and whose `fixed` may hold a word."""

    def decorate(function: Any) -> Any:
        compiled = jax.jit(broadcasting(function), static_argnames=static)

        def traceable(call: Callable[..., Any]) -> Callable[..., Any]:
            def inner(*arguments: Any, **options: Any) -> Any:
                check_not_forked()
                if options.get("noise") is False:
                    del options["noise"]
                if options.get("fixed") is not None:
                    options["fixed"] = _as_arrays(options["fixed"])
                named = {n: a if n in static else _traceable(a) for n, a in options.items()}
                return call(*map(_traceable, arguments), **named)

            return inner

        found = functools.wraps(function)(traceable(compiled))
        for name in ("lower", "trace", "eval_shape", "clear_cache", "_cache_size"):
            if hasattr(compiled, name):
                setattr(found, name, traceable(getattr(compiled, name)))
        return found

    return decorate


def _traceable(argument: Any) -> Any:
    """What the host level takes, and JAX would refuse without naming the remedy."""
    if isinstance(argument, str):
        raise ValueError(
            f"the pure level takes arrays and models, and not {argument!r}; pass a model such as "
            'EigenRatio(128) or Parsimonious.named("VEV", c=128)'
        )
    if hasattr(type(argument), "mixture"):
        raise ValueError("the pure level takes a Mixture, and not a result; pass fit.mixture")
    return np.asarray(argument) if hasattr(type(argument), "to_numpy") else argument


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


def _as_arrays(fixed: Any) -> Extras:
    means, weights, equal = fixed_parts(fixed)
    means, weights = (
        jnp.asarray(a) if isinstance(a, list | tuple) else a for a in (means, weights)
    )
    return Extras(None, None, means, weights, 1.0 if equal else None)


def fixed_extras(fixed: Any, k: int, p: int, dtype: Any) -> Extras:
    """From what `jitted` made of it."""
    extras = cast(fixed or Extras(), dtype)
    for name, shape in (("means", (k, p)), ("weights", (k,))):
        if (given := getattr(extras, name)) is not None and given.shape != shape:
            raise ValueError(f"the fixed {name} must have shape {shape}, not {given.shape}")
    return extras


def is_marginalized(missing: str) -> bool:
    if not isinstance(missing, str) or missing not in ("error", "marginalize"):
        raise ValueError(f'missing must be "error" or "marginalize", not {missing!r}')
    return missing == "marginalize"


def _noise(noise: Any, X: Array, weights: Array) -> Array | None:
    if noise is None or noise is False:
        return None
    if (noise := jnp.asarray(noise)).ndim:
        raise ValueError(f"noise must be True or a volume, not an array of shape {noise.shape}")
    if noise.dtype != np.bool_:
        return log_widths(jnp, X, weights, jnp.log(noise.astype(X.dtype)))
    with jax.default_matmul_precision("highest"):
        volume = jnp.log(bounding_box(jnp, X, weights)[2]).sum()
    return log_widths(jnp, X, weights, jnp.where(noise, volume, 1e30))


def cast(tree: Tree, dtype: Any) -> Tree:
    return jax.tree.map(lambda x: jnp.asarray(x, dtype), tree)


def floating(x: ArrayLike) -> Array:
    x = jnp.asarray(x)
    return x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float)


def is_classification(likelihood: str) -> bool:
    if likelihood not in LIKELIHOODS:
        raise ValueError(f'likelihood must be "mixture" or "classification", not {likelihood!r}')
    return likelihood == "classification"


def checked_rows(
    X: ArrayLike,
    sample_weight: Any,
    labels: Any = None,
    trim: Any = None,
    missing: str = "error",
    noise: Any = None,
) -> Observed:
    """Unweighted rows are trimmed whole, rounding their number up; weighted ones exactly."""
    X = floating(X)
    if X.ndim != 2 or X.size == 0:
        raise ValueError(f"X must have shape (n, p), not {X.shape}; use X[:, None] for one column")
    n = len(X)
    for name, values in (("sample_weight", sample_weight), ("labels", labels)):
        if values is not None and jnp.shape(values) != (n,):
            raise ValueError(f"{name} must have shape ({n},), not {jnp.shape(values)}")
    weights = jnp.ones(n, X.dtype) if sample_weight is None else jnp.asarray(sample_weight, X.dtype)
    gaps, count = None, jnp.asarray(n, X.dtype)
    if is_marginalized(missing):
        gaps, empty = jnp.zeros_like(X[0]), jnp.isnan(X).all(1)
        weights, count = jnp.where(empty, 0, weights), (~empty).sum(dtype=X.dtype)
    if trim is not None:
        trim = jnp.asarray(trim, X.dtype)
        if sample_weight is None:
            trim = jnp.ceil(count * trim * (1 - 4 * epsilon(X))) / count
    labels = None if labels is None else jnp.asarray(labels, jnp.int32)
    return Observed(X, weights, labels, trim, extras=Extras(gaps, _noise(noise, X, weights)))


def with_fixed(observed: Observed, fixed: Any, k: int) -> Observed:
    extras = fixed_extras(fixed, k, observed.X.shape[1], observed.X.dtype)
    return observed._replace(extras=Extras(*observed.extras[:2], *extras[2:]))


def checked_components(mixture: Mixture, p: int, dtype: Any) -> Components:
    shape = jnp.shape(mixture.means)
    if len(shape) != 2 or shape[1] != p:
        raise ValueError(
            f"the mixture's means must have shape (k, {p}), not {shape}; "
            "use jax.vmap for a batch of mixtures"
        )
    return to_components(cast(mixture, dtype))


def checked_model(model: CovarianceModel, k: int, dtype: Any) -> CovarianceModel:
    if any(jnp.ndim(c) for c in jax.tree.leaves(model)):
        raise ValueError("the model's constants must be scalars; use jax.vmap for a grid of them")
    model.check_components(k)
    return cast(model, dtype)
