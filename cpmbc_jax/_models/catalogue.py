"""Models by name, and the grids of them that model selection compares."""

import dataclasses
import itertools
import math
import re
from collections.abc import Collection
from typing import Any

import jax
import numpy as np

from .base import CovarianceModel
from .eigenratio import EigenRatio
from .grouped import GroupedCPC, GroupedProportional
from .parsimonious import CLASSICAL_NAMES, Parsimonious

# The covariance types of scikit-learn.
PEER_NAMES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}


@dataclasses.dataclass(frozen=True)
class Named:
    """A model by name with some of its constants. The data will set the others."""

    name: str
    constants: dict[str, Any]  # and perhaps the rotation of eigenratio


def check_model(model: Any) -> CovarianceModel:
    """The model with plain numbers for constants."""
    if isinstance(model, list | tuple):
        raise ValueError(f"that is a list of models; use cp.sweep(X, k, {model!r}), or pass one")
    if not isinstance(model, CovarianceModel):
        raise ValueError(
            f"unknown model {model!r}; pass one such as EigenRatio(128), or a name such as 'VEV'"
        )
    if any(np.ndim(leaf) for leaf in jax.tree.leaves(model)):
        raise ValueError(
            "a model's constants must be single numbers; use sweep for a grid of them, or hold "
            "several numbers in a tuple, and name that field in the class's static"
        )
    return jax.tree.map(float, model)


def powers_of_two(largest: float) -> list[float]:
    """1, 2, 4 and so on, ending with `largest` itself."""
    return [2.0**i for i in range(math.ceil(math.log2(largest)))] + [float(largest)]


def corner(name: str, c_det: float, c_shw: float, c_shb: float) -> Parsimonious:
    """A classical model, with these bounds for what it leaves variable."""
    free = Parsimonious.named(name)
    return Parsimonious(
        min(free.c_det, c_det), min(free.c_shw, c_shw), min(free.c_shb, c_shb), free.rotation
    )


def corners(c_det: float, c_shw: float, c_shb: float) -> list[Parsimonious]:
    return list(dict.fromkeys(corner(name, c_det, c_shw, c_shb) for name in CLASSICAL_NAMES))


def refinements(corner: Parsimonious, p: int, kept: Collection[str] = ()) -> list[Parsimonious]:
    """The powers of two below a corner, less those that Lemma 1 shows to be needless.

    The constants named in `kept` stay as they are.
    """
    exponent = (p - 1) / p * (1 if corner.rotation == "V" else 2)
    grids = ([c] if name in kept else powers_of_two(c) for name, c in corner.constants.items())
    return [
        Parsimonious(c_det, c_shw, c_shb, corner.rotation)
        for c_det, c_shw, c_shb in itertools.product(*grids)
        if c_shb <= c_shw**exponent * (1 + 1e-12)
    ]


def is_automatic(model: Any) -> bool:
    """Whether what the user gave for a model leaves all its bounds to the data."""
    return (
        model is None
        or isinstance(model, str)
        or (isinstance(model, Named) and not model.constants)
    )


def compares_columns(model: Any) -> bool:
    """Whether what the user gave names a model that holds the columns' variances to one scale."""
    name = model.name if isinstance(model, Named) else model
    return isinstance(name, str) and name.upper() in ("EII", "VII", "EIGENRATIO")


def is_diagonal(model: Any) -> bool:
    """Whether what the user gave has the columns as its axes."""
    name = model.name if isinstance(model, Named) else model
    if isinstance(model, Named) and "rotation" in model.constants:
        return model.constants["rotation"] == "I"
    if isinstance(name, str):
        return name.upper() in CLASSICAL_NAMES and name.upper().endswith("I")
    return isinstance(model, CovarianceModel) and model.rotation == "I"


def classical_and_grouped(
    k: int, p: int, c_vol: float, c_sh: float, c_shb: float = math.inf
) -> list[CovarianceModel]:
    """The 14 classical models and every G-CPC and G-PROP, under the same bounds."""
    c_det = math.exp(min(p * math.log(c_vol), 700))
    grouped = [
        family(n_classes, c_vol, c_sh)
        for family in (GroupedCPC, GroupedProportional)
        for n_classes in range(1, k + 1)
    ]
    return [*corners(c_det, c_sh, c_shb), *grouped]


def named(name: str, constants: dict[str, float], c: float, c_shape: float) -> CovarianceModel:
    """A model from a name such as VEV, eigenratio or 2-CPC.

    What the name leaves variable and `constants` do not set is bounded by `c`, and the shape
    within a component by `c_shape`.
    """
    model: Any
    if name in PEER_NAMES:
        raise ValueError(
            f"that is scikit-learn's name for the model; pass model={PEER_NAMES[name]!r}"
        )
    if match := re.fullmatch(r"(\d+)-(CPC|PROP)", name.upper()):
        family = GroupedCPC if match[2] == "CPC" else GroupedProportional
        model = family(int(match[1]), c, c_shape)
    elif name.lower() == "eigenratio":
        model = EigenRatio(c)
    elif name.upper() in CLASSICAL_NAMES:
        model = corner(name, c, c_shape, c)
    else:
        raise ValueError(
            f"unknown model {name!r}; choose from {', '.join(CLASSICAL_NAMES)}, eigenratio, "
            "or G-CPC and G-PROP with a number for G"
        )
    for constant in constants.keys() - {field.name for field in dataclasses.fields(model)}:
        raise ValueError(
            f"the model {name} has no constant {constant}; it has {', '.join(model.constants)}"
        )
    return dataclasses.replace(model, **constants)
