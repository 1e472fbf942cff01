"""Arguments that users bring from scikit-learn, mclust and tclust, and what each is called here."""

import functools
import inspect
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any, ParamSpec, TypeVar

from .._models.catalogue import PEER_NAMES

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# For each foreign name, ours in the order of preference.
_OURS = {
    ("n_init", "nstart", "nsamp", "starts"): ("n_starts",),
    ("random_state", "seed"): ("seed", "random_state"),
    ("G", "n_components", "n_clusters", "k"): ("k", "n_components", "max_components"),
    ("covariance_type", "modelNames", "modelName", "model"): ("model",),
    ("alpha",): ("trim",),
    ("means_init",): ("init",),
    ("verbose",): ("progress",),
    ("weights",): ("sample_weight",),
    ("iter_max", "itmax"): ("max_iter",),
}
_WITHOUT_EQUIVALENTS = {
    ("reg_covar",): "drop it, since the bounds on the covariances do its job",
    ("init_params", "initialization"): "drop it, since many starts of several kinds are tried",
    ("n_jobs",): "drop it, since a search uses all the cores",
    ("restr_fact", "restrfactor"): "pass model=cp.EigenRatio({})",
    ("equal_weights", "equalPro"): 'pass fixed={{"weights": "equal"}}',
    ("weights_init", "precisions_init", "warm_start"): "use cp.fit(X, k, init=earlier.mixture)",
}
_FIT_OPTIONS = ("n_starts", "seed", "trim", "init", "progress", "sample_weight", "max_iter")


def refusing_foreign_arguments(
    function: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """Refuse a peer's keywords with the call that works."""
    own = inspect.signature(function).parameters
    is_open = any(parameter.kind is parameter.VAR_KEYWORD for parameter in own.values())
    known = {*own, *_FIT_OPTIONS * is_open}
    task = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def checked(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        if message := explanation(task, options, known):
            raise TypeError(message)
        return function(*arguments, **options)

    return checked


def explanation(task: str, options: Mapping[str, Any], known: Collection[str]) -> str | None:
    """What to write in place of the `options` that are a peer's, if any are."""
    found = {
        name: advice
        for name, value in options.items()
        if name not in known and (advice := _advice(task, name, value, known))
    }
    if not found:
        return None
    return f"{task} has no argument {' or '.join(found)}; {', and '.join(found.values())}"


def _advice(task: str, name: str, value: Any, known: Collection[str]) -> str | None:
    for names, advice in _WITHOUT_EQUIVALENTS.items():
        if name in names:
            return advice.format(_shown(value))
    ours = next((names for theirs, names in _OURS.items() if name in theirs), ())
    is_whole = isinstance(value, numbers.Integral)
    if ours == ("model",):
        value = PEER_NAMES.get(value, value) if isinstance(value, str) else value
        if not isinstance(value, str) and "iscriminant" not in task:
            return f"use cp.sweep(X, k, {value!r}) for some models, or cp.select(X) for all"
        if "model" not in known:
            return f"use cp.fit(X, k, {value!r}) for one model, or drop it to try all"
    if "k" in ours and "k" in known and not is_whole:
        return f"use cp.select(X{choices_of_k(value)}) to choose k"
    if "k" in ours and task in ("select", "cluster") and is_whole:
        value = [int(value)]
    if "seed" in ours and "seed" in known and not is_whole:
        return "pass an integer as seed"
    return next((f"pass {one}={_shown(value)}" for one in ours if one in known), None)


def choices_of_k(k: Any) -> str:
    """What follows X in a call of `select` that tries these values, or its own."""
    return "" if k is None or isinstance(k, str) else f", {_shown(k)}"


def _shown(value: Any) -> str:
    text = repr(value.tolist() if hasattr(value, "tolist") else value)
    return text if len(text) < 60 else "..."
