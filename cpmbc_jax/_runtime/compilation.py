"""Compiling each kernel once, with our own options and no global setting."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.sharding import PartitionSpec

from .devices import Placement

CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
if jax.__version_info__ < (0, 10):
    # The older emitters, since removed, compile a third sooner and run as fast.
    CPU_OPTIONS["xla_cpu_use_fusion_emitters"] = False


_compiled: dict[Hashable, Callable[..., Any]] = {}
_locks: dict[Hashable, threading.Lock] = {}


def is_compiled(key: Hashable) -> bool:
    return key in _compiled


def once(key: Hashable, build: Callable[[], Callable[..., Any]]) -> Callable[..., Any]:
    """The kernel for `key`, built once even when several threads ask at the same time."""
    with _locks.setdefault(key, threading.Lock()):
        if key not in _compiled:
            _compiled[key] = build()
        return _compiled[key]


def compile_for(
    placement: Placement, dtype: str, function: Callable[..., Any], shapes: tuple, specs: Any = None
) -> Callable[..., Any]:
    """Without `specs` for its arguments, every device gets them whole."""
    whole = PartitionSpec()
    # Every process gets every result, so that all of them make the same choices.
    jitted = jax.jit(
        function,
        in_shardings=jax.tree.map(placement.sharding, whole if specs is None else specs),
        out_shardings=placement.sharding(whole),
    )
    with jax.enable_x64(dtype == "float64"):
        return jitted.lower(*shapes).compile(CPU_OPTIONS if placement.on_cpu else None)


def kernel_for(
    placement: Placement, dtype: str, function: Callable[..., Any], fixed: Hashable, *like: Any
) -> Callable[..., Any]:
    """`function(fixed, *arguments)`, for arguments with the shapes and types of `like`."""
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), like)
    leaves, structure = jax.tree.flatten(shapes)
    kernel = once(
        (function, fixed, placement, structure, *leaves),
        lambda: compile_for(placement, dtype, functools.partial(function, fixed), shapes),
    )

    def call(*arguments: Any) -> Any:
        with jax.enable_x64(dtype == "float64"):
            return kernel(*arguments)

    return call
