"""The saved model: JSON with a format version and a checksum. `docs/cli.md` gives the fields."""

import dataclasses
import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from .._ecm.state import Components
from .._host.discriminant import Discriminant
from .._host.fitted import Fitted
from .._host.labels import object_array
from .._host.result import Fit
from .._host.scoring import Density
from .._models.base import CovarianceModel
from .._models.eigenratio import EigenRatio
from .._models.grouped import GroupedCPC, GroupedProportional
from .._models.parsimonious import Parsimonious
from .._numerics.spectrum import Spectrum
from .._search.dataset import Units
from .._search.driver import Optimum
from .atomic import replacing

FORMAT, VERSION = "cpmbc_jax", 1

_FAMILIES = {f.__name__: f for f in (Parsimonious, EigenRatio, GroupedCPC, GroupedProportional)}
_COMMON = ("standardized", "n_samples", "log_likelihood", "converged")
_OF_FIT = ("likelihood", "classification_log_likelihood", "trim", "n_iter", "n_collapsed")
_OF_RULE = ("complete_log_likelihood", "training_error")


def spell(value: Any) -> Any:
    """JSON has no infinity, so it is written as the string "inf" or "-inf"."""
    return str(value) if isinstance(value, float) and math.isinf(value) else value


def _unspell(value: Any) -> Any:
    return float(value) if value in ("inf", "-inf") else value


def model_fields(model: CovarianceModel) -> dict[str, Any]:
    fields = dataclasses.asdict(model)  # type: ignore[call-overload]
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


def save(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    if type(fitted.model) not in _FAMILIES.values():
        raise ValueError(
            f"{fitted.model.name} is defined outside the package, so a file could not rebuild it; "
            "store the arrays of fit.mixture instead"
        )
    (weights, means, (values, rotations)), (centre, scale) = fitted._density
    arrays = {"centre": centre, "scale": scale, "weights": weights, "means": means}
    arrays |= {"eigenvalues": values, "rotations": rotations}
    content = {"format": FORMAT, "version": VERSION, "model": model_fields(fitted.model)}
    content |= {"columns": fitted.columns} | {name: getattr(fitted, name) for name in _COMMON}
    content |= {name: array.tolist() for name, array in arrays.items()}
    if isinstance(fitted, Fit):
        content |= {"kind": "fit"} | {name: getattr(fitted, name) for name in _OF_FIT}
        content |= {"trim_threshold": spell(fitted.trim_threshold), "optima": fitted.optima}
        content |= {"labels": fitted.labels.tolist()}
    else:
        assert isinstance(fitted, Discriminant)
        dtype = fitted.classes.dtype
        labels = fitted.classes.astype(str) if dtype.kind in "MS" else fitted.classes
        content |= {"kind": "discriminant"} | {name: getattr(fitted, name) for name in _OF_RULE}
        content |= {"classes": [_plain_label(label) for label in labels], "classes_type": dtype.str}
        content |= {"class_sizes": fitted.class_sizes.tolist()}
        content |= {"compared": [{n: spell(v) for n, v in r.items()} for r in fitted._compared]}
    text = json.dumps(content | {"checksum": _checksum(content)}, allow_nan=False)
    with replacing(path) as temporary:
        temporary.write_text(text + "\n", encoding="utf-8")


def load(path: str | os.PathLike[str]) -> Any:
    """Read a `Fit` or a `Discriminant` that its `save` method wrote."""
    remedy = "restore it from a copy, or fit and save the model again"
    try:
        content = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError):
        raise ValueError(f"{path} is damaged or is not a saved model (no JSON); {remedy}") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise ValueError(f"{path} is not a model saved by {FORMAT}; give the file that save wrote")
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than the version {VERSION} "
            f"that this release reads; upgrade {FORMAT}"
        )
    if content.pop("checksum", None) != _checksum(content):
        raise ValueError(f"{path} is damaged: its checksum does not match; {remedy}")
    try:
        return _build(content)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}); {remedy}") from None


def _build(content: dict[str, Any]) -> Fitted:
    k, p = np.shape(content["means"])

    def array(name: str, *shape: int) -> Any:
        return np.array(content[name], np.float64).reshape(shape)

    spectrum = Spectrum(array("eigenvalues", k, p), array("rotations", k, p, p))
    components = Components(array("weights", k), array("means", k, p), spectrum)
    constants = {name: _unspell(value) for name, value in content["model"].items()}
    fields: dict[str, Any] = {name: content[name] for name in _COMMON} | {
        "model": _FAMILIES[constants.pop("family")](**constants),
        "columns": content["columns"] and tuple(content["columns"]),
        "_density": Density(components, Units(array("centre", p), array("scale", p))),
    }
    if content["kind"] == "fit":
        return Fit(
            **fields,
            **{name: content[name] for name in _OF_FIT},
            _labels=np.array(content["labels"], np.intp),
            trim_threshold=_unspell(content["trim_threshold"]),
            optima=tuple(Optimum(*optimum) for optimum in content["optima"]),
        )
    classes = object_array([_label(label) for label in content["classes"]])
    return Discriminant(
        **fields,
        **{name: content[name] for name in _OF_RULE},
        classes=classes.astype(content["classes_type"]),
        class_sizes=np.array(content["class_sizes"], np.intp),
        _compared=tuple({n: _unspell(v) for n, v in row.items()} for row in content["compared"]),
    )
