"""Compiling each kernel once, with our own options and no global setting."""

import contextlib
import ctypes
import functools
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import PartitionSpec

from .._numerics.batching import FOREVER
from .._numerics.lanes import broadcasting
from .._numerics.platforms import tracing_for
from .cache import kept
from .devices import Placement, float64_device, float64_scope, is_accelerated, local

WHOLE = PartitionSpec()

CPU_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}

_LEVEL = "xla_backend_optimization_level"
# Triton's search for tilings takes a minute on the finishing kernels, and finds nothing of use.
GPU_OPTIONS: dict[str, Any] = {"xla_disable_hlo_passes": "triton-softmax-rewriter"}

_compiled: dict[Hashable, Callable[..., Any]] = {}
_locks: dict[Hashable, threading.Lock] = {}
# Tracing holds the interpreter and compiling does not, so one kernel at a time gets there sooner.
_tracing = threading.Lock()


def are_mappings_running_out(safe_share: float = 0.6) -> bool:
    """Linux limits them for a process. A kernel can take a thousand, and XLA then aborts."""
    try:
        limit = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") > safe_share * limit
    except (OSError, ValueError):
        return False


def is_compiled(key: Hashable) -> bool:
    return key in _compiled


def once(key: Hashable, build: Callable[[], Callable[..., Any]]) -> Callable[..., Any]:
    """The kernel for `key`, built once even when several threads ask at the same time."""
    with _locks.setdefault(key, threading.Lock()):
        if (kernel := _compiled.get(key)) is None:
            if are_mappings_running_out():
                # The older half can be loaded again.
                for old in list(_compiled)[: (len(_compiled) + 1) // 2]:
                    _compiled.pop(old, None)
            kernel = _compiled[key] = build()
            _release_memory()
        return kernel


def _release_memory() -> None:
    """The compiler frees hundreds of megabytes, which glibc would keep."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


@functools.cache
def _is_known(device: Any, name: str, value: Any) -> bool:
    """Options come and go between the releases of XLA, which refuses one that it lacks."""
    where = Placement((device,)).sharding(PartitionSpec())
    trivial = jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), "int32", sharding=where))
    try:
        trivial.compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _wanted(devices: Sequence[Any], level: int | None = None) -> dict[str, Any]:
    platform = devices[0].platform
    wanted = {"cpu": CPU_OPTIONS, "gpu": GPU_OPTIONS}.get(platform, {})
    if level is None or platform != "cpu" or _LEVEL in os.environ.get("XLA_FLAGS", ""):
        return wanted
    return {_LEVEL: level} | wanted


def _options(devices: Sequence[Any], level: int | None = None) -> dict[str, Any]:
    device, wanted = local(devices)[0], _wanted(devices, level)
    return {name: value for name, value in wanted.items() if _is_known(device, name, value)}


def default_options() -> dict[str, Any] | None:
    """For a function that runs briefly in float64, on the default device."""
    device = float64_device()
    return None if device.platform == "cpu" else _options([device])


def in_float64(function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
    """Compile and start a function that runs briefly, on the default device."""

    def build() -> Any:
        jitted = jax.jit(functools.partial(function, **static), compiler_options=default_options())
        with tracing_for(accelerator):
            return jitted.lower(*arguments).compile()

    with float64_scope():
        device, (leaves, structure) = float64_device(), jax.tree.flatten(arguments)
        kinds = (
            jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)
            for kind in map(jax.typeof, leaves)
        )
        accelerator = is_accelerated([device])
        key = (function, device, accelerator, tuple(static.items()), structure, *kinds)
        return once(key, lambda: kept(key, [device], build))(*arguments)


class Call(NamedTuple):
    """A kernel with its arguments: `function(fixed, *arguments)`.

    Several devices each run it, on the parts of the arguments that `specs` give them.
    """

    placement: Placement
    dtype: str
    function: Callable[..., Any]
    fixed: Hashable
    arguments: tuple
    specs: Any = WHOLE
    result_specs: Any = WHOLE
    level: int | None = None  # of optimization on a CPU, if not the highest

    @property
    def key(self) -> Hashable:
        """All that the kernel depends on."""
        leaves, structure = jax.tree.flatten(self.arguments)
        return (*self[:4], self.level, structure, *((a.shape, a.dtype) for a in leaves))

    def compile(self) -> Any:
        placement, function = self.placement, functools.partial(self.function, self.fixed)
        if len(placement.devices) > 1:
            specs = {"in_specs": self.specs, "out_specs": self.result_specs}
            function = jax.shard_map(function, mesh=placement.mesh, check_vma=False, **specs)  # type: ignore[assignment]
        # Every process gets every result, so that all of them make the same choices.
        jitted = jax.jit(
            broadcasting(function),
            in_shardings=jax.tree.map(placement.sharding, self.specs),
            out_shardings=placement.sharding(WHOLE),
        )
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype), self.arguments)

        def build() -> Any:
            with _tracing:
                lowered, options = jitted.lower(*shapes), _options(placement.devices, self.level)
            return lowered.compile(options)

        with jax.enable_x64(self.dtype == "float64"):
            key = (self.key, _wanted(placement.devices, self.level))
            return kept(key, placement.devices, build)

    def compile_later(self) -> None:
        """In the background, once the kernels that are needed sooner have had time to begin."""

        def quietly() -> None:
            with contextlib.suppress(Exception):  # `run` will meet the same error
                once(self.key, self.compile)

        threading.Timer(0.1, quietly).start()

    def run(self) -> Any:
        kernel = once(self.key, self.compile)
        with jax.enable_x64(self.dtype == "float64"):
            return kernel(*self.arguments)


def cast(tree: Any, dtype: Any) -> Any:
    """The host's numbers in a kernel's types. One that is too large is as good as infinite."""

    def one(a: Any) -> Any:
        if isinstance(a, jax.Array):
            return a
        a = np.asarray(min(a, FOREVER) if isinstance(a, int) else a)
        return a.astype({"f": dtype, "i": np.int32}.get(a.dtype.kind, a.dtype), copy=False)

    with np.errstate(over="ignore"):
        return jax.tree.map(one, tree)
