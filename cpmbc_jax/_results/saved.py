"""The saved format: a versioned record, which is pickled as it is or written as JSON.

`docs/cli.md` gives the fields. A record holds its model, class labels and arrays as objects.
"""

import dataclasses
import hashlib
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import replacing
from .._data.labels import object_array
from .._models.base import CovarianceModel
from .._models.eigenratio import EigenRatio
from .._models.grouped import GroupedCPC, GroupedProportional
from .._models.parsimonious import Parsimonious

FORMAT, VERSION = "cpmbc_jax", 4

_FAMILIES = {f.__name__: f for f in (Parsimonious, EigenRatio, GroupedCPC, GroupedProportional)}
_REMEDY = "restore it from a copy, or fit and save the model again"

Record = dict[str, Any]

_NEW_IN_2: Record = {"missing": "error", "region": None, "gap_credit": None, "rounding": None}
_NEW_IN_2 |= {"fixed": {"means": None, "weights": None, "equal": False}, "n_unobserved": 0}
_NEW_IN_2 |= {"entropy": None, "n_starts": None}
_NEW_IN_3: Record = {"df": "inf", "powers": None, "estimated": {"df": False, "n_powers": 0}}
_NEW_IN_4: Record = {"subspace": None, "set_aside": [], "run": None, "low_density": None}


def listed_arrays(arrays: Any) -> list[Any] | None:
    return None if arrays is None else [array.tolist() for array in arrays]


def spell(value: Any) -> Any:
    """JSON has no infinity, so it is written as the string "inf" or "-inf"."""
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def unspell(value: Any) -> Any:
    return float(value) if value in ("inf", "-inf") else value


def model_fields(model: CovarianceModel) -> dict[str, Any]:
    fields = dataclasses.asdict(model)  # type: ignore[call-overload]
    if isinstance(model, EigenRatio) and model.rotation == "V":
        del fields["rotation"]  # the default goes without saying
    return {"family": type(model).__name__} | {name: spell(v) for name, v in fields.items()}


def _plain_label(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if isinstance(label, tuple):
        return [_plain_label(part) for part in label]
    if not isinstance(label, str | int | float) or label in (math.inf, -math.inf):
        raise ValueError(f"the label {label!r} cannot be saved as JSON; use strings or numbers")
    return label


def _label(plain: Any) -> Any:
    return tuple(map(_label, plain)) if isinstance(plain, list) else plain


def _checksum(content: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def upgraded(record: Record, source: object) -> Record:
    """The record in today's version. Every migration belongs here."""
    version = record.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{source} has format version {version}, which is newer than the version {VERSION} "
            f"that this release reads; upgrade {FORMAT}"
        )
    if version == 1:
        record = _NEW_IN_2 | record | {"version": 2}
    if record.get("version") == 2:
        record = _NEW_IN_3 | record | {"version": 3}
    if record.get("version") == 3:
        record = _NEW_IN_4 | record | {"version": 4}
    return record


def _plain(record: Record) -> Record:
    converters: dict[type, Any] = {np.ndarray: np.ndarray.tolist, dict: _plain}
    return {n: converters.get(type(v), lambda v: v)(v) for n, v in record.items()}


def write_record(record: Record, path: str | os.PathLike[str]) -> None:
    """Write a record as JSON with a checksum."""
    model = record["model"]
    if type(model) not in _FAMILIES.values():
        raise ValueError(
            f"{model.name} is defined outside the package, so a file could not rebuild it; "
            "store the arrays of fit.mixture instead"
        )
    content = _plain(record)
    content["model"] = model_fields(model)
    if (classes := record.get("classes")) is not None:
        labels = classes.astype(str) if classes.dtype.kind in "MS" else classes
        content["classes"] = [_plain_label(label) for label in labels]
        content["classes_type"] = classes.dtype.str
    text = json.dumps(content | {"checksum": _checksum(content)}, allow_nan=False)
    with replacing(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def read_record(path: str | os.PathLike[str], build: Callable[[Record], Any]) -> Any:
    """What `build` makes of the record in a file. Any fault of the file is a `ValueError`."""
    try:
        content = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError):
        raise ValueError(
            f"{path} is damaged or is not a saved model (no JSON); {_REMEDY}"
        ) from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a model saved by {FORMAT}; give the file that save wrote")
    intact = content.pop("checksum", None) == _checksum(content)
    record = upgraded(content, path)
    if not intact:
        raise ValueError(f"{path} is damaged: its checksum does not match; {_REMEDY}")
    try:
        constants = {name: unspell(value) for name, value in record["model"].items()}
        record["model"] = _FAMILIES[constants.pop("family")](**constants)
        if "classes" in record:
            classes = object_array([_label(label) for label in record["classes"]])
            record["classes"] = classes.astype(record["classes_type"])
        return build(record)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); {_REMEDY}") from None
