"""Arguments that users bring from scikit-learn, mclust and tclust, and what each is called here."""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

from .._models.catalogue import PEER_NAMES

Function = TypeVar("Function", bound=Callable[..., Any])

# For each foreign name, ours in the order of preference.
_OURS = {
    ("n_init", "nstart", "nsamp", "starts"): ("n_starts",),
    ("random_state", "seed"): ("seed", "random_state"),
    ("G", "n_components", "n_clusters", "k"): ("k", "max_components", "n_components"),
    ("covariance_type", "modelNames", "modelName", "model"): ("model",),
    ("alpha",): ("trim",),
    ("means_init", "init_params"): ("init",),
    ("verbose",): ("progress",),
}


def explaining(function: Function) -> Function:
    """Refuse a peer's keyword with the call that works."""
    own = inspect.signature(function).parameters
    is_open = any(parameter.kind is parameter.VAR_KEYWORD for parameter in own.values())
    known = {*own, *(["n_starts", "seed", "trim", "init", "progress"] if is_open else [])}
    task = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        for name in options.keys() - known:
            if advice := _advice(task, name, options, known):
                raise TypeError(f"{task} has no argument {name}; {advice}")
        return function(*arguments, **options)

    return checked  # type: ignore[return-value]


def _advice(task: str, name: str, options: Mapping[str, Any], known: Collection[str]) -> str | None:
    value = options[name]
    ours = next((names for theirs, names in _OURS.items() if name in theirs), None)
    if name == "reg_covar":
        return "drop it, since the bounds on the covariances do its job"
    if ours is None:
        return None
    if ours == ("model",):
        value = PEER_NAMES.get(value, value) if isinstance(value, str) else value
        if not isinstance(value, str):
            return f"use cp.sweep(X, k, {value!r}) for some models, or cp.select(X) for all"
        if "model" not in known:
            return f"use cp.fit(X, k, {value!r}) for one model, or drop it to try all"
    if "k" in ours and "k" in known and not isinstance(value, int):
        return f"use cp.select(X, {value!r}) to choose k"
    if "k" in ours and task == "select" and isinstance(value, int):
        value = [value]
    shown = repr(value) if len(repr(value)) < 40 else "..."
    return next((f"pass {one}={shown}" for one in ours if one in known), None)
