"""Finished components, as results hold them."""

from typing import Any

import numpy as np

from .._ecm.state import Components
from .._models.base import CovarianceModel
from .._models.built_in import BuiltIn
from .._numerics.spectrum import Spectrum

FEASIBILITY = 1e-8


def tidy(components: Any, model: CovarianceModel, free_weights: bool = True) -> Any:
    """Put finished components in a standard form, and make sure that they are feasible.

    Weights that are fixed, or that leave a share to noise, are not `free_weights`, and stay.
    """
    weights, means, (values, rotations) = components
    k, p = means.shape
    if not weights.all():
        twins = np.where(weights > 0, np.arange(k), weights.argmax())
        values, rotations = values[twins], rotations[twins]
    least = values.min(1)
    if (values.max(1) - least <= 1e-14 * least).all():
        rotations = np.tile(np.eye(p), (k, 1, 1))
    elif model.rotation == "V" and (values[:, 1:] > values[:, :-1]).any():
        order = np.argsort(-values, 1, stable=True)
        values = np.take_along_axis(values, order, 1)
        rotations = np.take_along_axis(rotations, order[:, None], 2)
    # Whoever overrides the eigenvalues of a built-in family may leave that family's bounds.
    limits, overridden = model.constants, isinstance(model, BuiltIn) and not model.is_built_in
    for name, ratio in model.ratios(values).items():
        if not (overridden or ratio <= limits[name] * (1 + FEASIBILITY)):
            raise RuntimeError(
                f"the M-step of {model} gave a ratio of {ratio} for {name}, which is infeasible; "
                "this is a fault of the model's code"
            )
    weights = weights / weights.sum() if free_weights else weights
    return Components(weights, means, Spectrum(values, rotations))
