"""A name for a kernel that changes with anything that its machine code depends on."""

import functools
import hashlib
import os
import platform
import types
from collections.abc import Mapping
from typing import Any

import jax
import jaxlib
import numpy as np

from .. import _source

_PACKAGE = __name__.partition(".")[0]
_OWN_MODULES = (_PACKAGE, "builtins", "jax")
_CPU_FACTS = ("model name", "flags", "Features", "CPU implementer", "CPU part")


class _Foreign(Exception):
    """The kernel involves a user's own code, which may change under the same name."""


def fingerprint(key: Any) -> str | None:
    """The same in every process for the same key, code, settings and hardware.

    It is None for a user's own code, and once the package's files differ from the loaded code.
    """
    settings = {
        name: str(value)
        for name, value in jax.config.values.items()
        if "cache" not in name and "log" not in name
    }
    try:
        text = _spelled((key, settings, os.environ.get("XLA_FLAGS"), _installation()))
    except _Foreign:
        return None
    return hashlib.sha256(text.encode()).hexdigest()[:40] if _source.is_unchanged() else None


@functools.cache
def _installation() -> tuple[str, ...]:
    code = hashlib.sha256()
    for name, content in _source.contents().items():
        code.update(name.encode() + hashlib.sha256(content).digest())
    versions = (jax.__version__, jaxlib.__version__, np.__version__, platform.python_version())
    return (code.hexdigest(), *versions, platform.machine(), _processor())


def _processor() -> str:
    """Its model and instruction sets. Where the system does not list them, the host's name."""
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(1 << 14).partition("\n\n")[0]
    except OSError:
        return platform.node()
    return "\n".join(line for line in first.splitlines() if line.startswith(_CPU_FACTS))


def _spelled(value: Any) -> str:
    if value is None or isinstance(value, bool | int | float | str | np.dtype | np.generic):
        return repr(value)
    if isinstance(value, type | types.FunctionType):
        if value.__module__.partition(".")[0] not in _OWN_MODULES or "<" in value.__qualname__:
            raise _Foreign
        return f"{value.__module__}.{value.__qualname__}"
    if isinstance(value, tuple | list):
        return f"{_spelled(type(value))}({','.join(map(_spelled, value))})"
    if isinstance(value, Mapping):
        return _spelled(sorted(value.items()))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _spelled((value.node_data(), value.children()))
    if isinstance(value, jax.ShapeDtypeStruct):
        return _spelled((value.shape, value.dtype, value.weak_type))
    if isinstance(value, jax.Device):
        return _spelled((value.id, value.device_kind, value.client.platform_version))
    raise _Foreign
