"""How a result came about: the call, and the warnings that it gave."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

import jax
import numpy as np

from .. import __version__
from .._warnings import collecting

Task = TypeVar("Task", bound=Callable[..., Any])

# These do not bear on the result.
_UNSAID = ("X", "progress", "devices", "memory_budget", "sharding")
_MOST_SPELLED = 64


class Run(NamedTuple):
    call: str
    versions: str
    warnings: tuple[str, ...]


def versions() -> str:
    return f"cpmbc_jax {__version__}, JAX {jax.__version__}, NumPy {np.__version__}"


def recording(task: Task) -> Task:
    """The fits that the task returns or chooses remember the call, for their reports."""

    @functools.wraps(task)
    def recorded(*arguments: Any, **options: Any) -> Any:
        with collecting() as said:
            result = task(*arguments, **options)
        given = dict(zip(inspect.signature(task).parameters, arguments)) | options
        words = [
            f"{name}={_spelled(value)}" for name, value in given.items() if name not in _UNSAID
        ]
        call = f"cp.{task.__name__}({', '.join(['X', *words])})"
        for fit in result if isinstance(result, list) else [getattr(result, "best", result)]:
            object.__setattr__(fit, "_run", Run(call, versions(), tuple(dict.fromkeys(said))))
        return result

    return cast(Task, recorded)


def _spelled(value: Any) -> str:
    """A value for each row is part of the data, which no result gives away."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name!r}: {_spelled(v)}" for name, v in value.items()) + "}"
    if hasattr(value, "_fields"):
        return f"<a {type(value).__name__}>"
    if isinstance(value, str) or not (hasattr(value, "__len__") or hasattr(value, "shape")):
        return repr(value)
    values = np.asarray(value, object)
    return repr(values.tolist()) if values.size <= _MOST_SPELLED else f"<{values.size} values>"
