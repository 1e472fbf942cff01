"""Outside a `jit`, running the pure level in kernels that are compiled once and kept on disk.

A primitive collects the axes of any nesting of `vmap`. If it is then evaluated, its arguments are
concrete, and the same function as inside a `jit` runs on padded arrays. If JAX traces or
differentiates it instead, the call takes the usual way.
"""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jaxtyping import Array

from .._ecm.state import Mixture
from .._models.base import CovarianceModel
from .._numerics.lanes import floating_type
from .chunks import Padding, run_in_chunks
from .devices import chosen_devices, local


class Count(NamedTuple):
    """A static number that has become traced, below a static capacity."""

    used: Any  # a mask as long as the capacity

    @property
    def value(self) -> Array:
        return self.used.sum(dtype=jnp.int32)


def capacity_of(count: int | Count) -> int:
    return len(count.used) if isinstance(count, Count) else count


def padded_count(count: int, least: float) -> Count:
    """With a power of two as its capacity."""
    return Count(np.arange(1 << (int(max(count, least)) - 1).bit_length()) < count)


class _NotReady(Exception):
    """The call must be traced, or has a fault that tracing will report."""


class _Call:
    """What is to be done with the primitive's operands, and the axes that are mapped so far."""

    def __init__(self, run: Callable[[Sequence, tuple], list], levels: tuple = ()) -> None:
        self.run, self.levels = run, levels


def _refuse(*_: Any, **__: Any) -> Any:
    raise _NotReady


def _batched(operands: Sequence[Any], axes: Sequence[Any], *, call: _Call) -> tuple[list, list]:
    found = _ready.bind(*operands, call=_Call(call.run, (tuple(axes), *call.levels)))
    return found, [0] * len(found)


_ready = Primitive("ready_kernel")
_ready.multiple_results = True
_ready.def_impl(lambda *operands, call: call.run(operands, call.levels))
_ready.def_abstract_eval(_refuse)
ad.primitive_jvps[_ready] = _refuse
batching.primitive_batchers[_ready] = _batched


def ready_kernels(pad: Callable[[dict[str, Any]], Padding]) -> Callable[..., Any]:
    """For `jitted`. `pad` gets the arguments by name, with the mapped axes first in each array."""

    def eager(function: Any, static: Sequence[str], usual: Any) -> Callable[..., Any]:
        signature = inspect.signature(function)

        def call(*arguments: Any, **options: Any) -> Any:
            try:
                given = signature.bind(*arguments, **options).arguments
            except TypeError:
                return usual(*arguments, **options)
            if "max_iter" in signature.parameters:
                given.setdefault("max_iter", signature.parameters["max_iter"].default)
            chosen = {name: given.pop(name) for name in static if name in given}
            try:
                return _bound(function, pad, chosen, given)
            except _NotReady:
                pass
            return usual(*arguments, **options)

        return call

    return eager


def _bound(function: Any, pad: Callable, static: dict[str, Any], given: dict[str, Any]) -> Any:
    leaves, structure = jax.tree.flatten(given)
    if not (_are_settings_usual() and _is_usual(static, given)):
        raise _NotReady
    traced = [i for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)]
    forms, dtype = [], jax.dtypes.canonicalize_dtype(floating_type(given["X"].dtype))

    def run(operands: Sequence[Any], levels: tuple) -> list:
        arrays, axes = list(leaves), [[None] * len(levels) for _ in leaves]
        for place, i in enumerate(traced):
            arrays[i], axes[i] = operands[place], [level[place] for level in levels]
        device, committed = _device_of(arrays)
        try:
            lifted = [_on_host(a, own, dtype) for a, own in zip(arrays, axes)]
            arguments = jax.tree.unflatten(structure, lifted)
            padding = pad(static | arguments)
            found = run_in_chunks(function, static, arguments, len(levels), padding, device)
        except (TypeError, ValueError, OverflowError):
            raise _NotReady from None
        results, form = jax.tree.flatten(found)
        forms.append(form)
        return jax.device_put(results, device if committed else None)

    # The last operand gives a trace something to work on where no argument is traced.
    results = _ready.bind(*(leaves[i] for i in traced), 0, call=_Call(run))
    return jax.tree.unflatten(forms[0], results)


def _are_settings_usual() -> bool:
    """A kernel knows no mesh and no debugging, and padding must leave the random numbers alone."""
    config = jax.config.values
    return (
        not (config["jax_disable_jit"] or config["jax_debug_nans"] or config["jax_debug_infs"])
        and config["jax_threefry_partitionable"]
        and config["jax_default_prng_impl"] == "threefry2x32"
        and jax.sharding.get_abstract_mesh().empty
    )


def _is_usual(static: dict[str, Any], given: dict[str, Any]) -> bool:
    """Whether the rows can be padded, and all the code is the package's own."""
    X, arrays = given["X"], (jax.Array, np.ndarray)
    if not isinstance(X, arrays) or X.ndim != 2 or not X.size:
        return False
    by_row = [given[name] for name in ("sample_weight", "labels") if given.get(name) is not None]
    models = jax.tree.leaves(given, lambda node: isinstance(node, CovarianceModel))
    counts = [static[name] for name in ("k", "n_starts") if name in static]
    return (
        all(isinstance(a, arrays) and a.shape == X.shape[:1] for a in by_row)
        and all(model.is_built_in for model in models if isinstance(model, CovarianceModel))
        and all(isinstance(n, int | np.integer) and n is not True and n > 0 for n in counts)
        and ("start" not in given or _is_one_mixture(given["start"]))
    )


def _is_one_mixture(start: Any) -> bool:
    return isinstance(start, Mixture) and getattr(start.weights, "ndim", 0) == 1


def _device_of(arrays: Sequence[Any]) -> tuple[Any, bool]:
    """The device that JAX would choose, and whether an argument is committed to it."""
    held = {d for a in arrays if isinstance(a, jax.Array) and a.committed for d in a.devices()}
    if len(held) > 1:
        raise _NotReady
    return (held.pop(), True) if held else (local(chosen_devices(None))[0], False)


def _on_host(array: Any, axes: Sequence[int | None], dtype: np.dtype) -> np.ndarray:
    """With an axis for each level of `vmap` first, of size 1 where it is not mapped."""
    if isinstance(array, jax.Array):
        if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            if jax.random.key_impl(array) != "threefry2x32":
                raise _NotReady
            array = jax.random.key_data(array)
        array = jax.device_get(array)
    own = np.asarray(array).dtype
    if not (is_float := jnp.issubdtype(own, jnp.floating)) and own.kind not in "biu":
        raise _NotReady
    with np.errstate(over="ignore"):
        array = np.asarray(array, dtype if is_float else jax.dtypes.canonicalize_dtype(own))
    for level, axis in enumerate(axes):
        array = (
            np.expand_dims(array, level)
            if axis is None
            else np.moveaxis(array, level + axis, level)
        )
    return array
