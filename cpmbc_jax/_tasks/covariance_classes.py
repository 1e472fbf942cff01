"""Sorting covariance matrices into classes: Section 2 of the 2024 paper."""

import math
from typing import Any, NamedTuple

import numpy as np

from .._ecm.state import Statistics, to_mixture
from .._models.base import CovarianceModel
from .._models.catalogue import check_model
from .._results.assembly import tidy
from .._runtime.m_steps import best_for_groups
from .._warnings import warn


class CovarianceClasses(NamedTuple):
    classes: np.ndarray  # of each matrix, numbered in the order of their first members
    covariances: np.ndarray  # the estimates under the model
    log_likelihood: float  # of Gaussian samples with the given covariances and sizes
    converged: bool


def classify_covariances(
    covariances: Any, counts: Any, model: CovarianceModel
) -> CovarianceClasses:
    """Sort covariance matrices into classes that share their axes, or their axes and shape.

    Args:
        covariances: The sample covariances, of shape (k, p, p).
        counts: The size of each sample.
        model: A `GroupedCPC` or a `GroupedProportional`.

    Returns:
        A named tuple of `classes`, the estimated `covariances`, `log_likelihood` and `converged`.

    Raises:
        ValueError: If a matrix is no covariance, or is singular under a model without finite
            bounds.
    """
    scatters, counts = np.asarray(covariances, np.float64), np.asarray(counts, np.float64)
    _check(scatters, counts)
    k, p, _ = scatters.shape
    model = check_model(model)
    if model.rotation != "G":
        raise ValueError(
            f"{model.name} has no classes; pass GroupedCPC or GroupedProportional, or use constrain"
        )
    model.check_components(k)
    unit = np.abs(scatters).max()
    statistics: Any = (counts, np.zeros((k, p)), scatters / unit)
    components, deviance, converged = best_for_groups(model, Statistics(*statistics))
    if not np.isfinite(deviance):
        raise ValueError("some covariances are singular; give the model finite c_vol and c_sh")
    if not converged:
        warn(
            f"the axes of {model.name} did not converge, so that the classes may be "
            "wrong; use tighter bounds"
        )
    components = tidy(components, model)
    classes = model.covariance_classes(components.spectrum)
    assert classes is not None
    log_likelihood = -(deviance + counts.sum() * p * math.log(2 * math.pi * unit)) / 2
    estimates = np.asarray(to_mixture(components).covariances) * unit
    return CovarianceClasses(classes, estimates, float(log_likelihood), bool(converged))


def _check(scatters: np.ndarray, counts: np.ndarray) -> None:
    if scatters.ndim != 3 or scatters.shape[1] != scatters.shape[2] or not scatters.size:
        raise ValueError(f"covariances must have shape (k, p, p), not {scatters.shape}")
    if counts.shape != scatters.shape[:1] or not np.all((counts > 0) & np.isfinite(counts)):
        raise ValueError(f"counts must be {len(scatters)} positive sample sizes, one a matrix")
    for j, matrix in enumerate(scatters):
        if not np.isfinite(matrix).all():
            raise ValueError(f"covariance {j} contains NaN or infinity; drop it")
        slack = 1e-6 * np.abs(matrix).max()
        if np.abs(matrix - matrix.T).max() > slack or np.linalg.eigvalsh(matrix)[0] < -slack:
            raise ValueError(f"covariance {j} is not symmetric and positive semi-definite")
    if not scatters.any():
        raise ValueError("every covariance is zero, so there is nothing to classify")
