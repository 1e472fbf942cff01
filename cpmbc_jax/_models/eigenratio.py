"""The eigenvalue-ratio constraint of Cerioli, García-Escudero, Mayo-Iscar and Riani (2018)."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._numerics.shapes import Members, PerComponent, Variances
from .._numerics.truncation import truncate
from .base import Bounds, CovarianceModel, Manner, spread


@dataclasses.dataclass(frozen=True)
class EigenRatio(CovarianceModel):
    """Free axes, with the largest of all k·p eigenvalues at most `c` times the smallest."""

    c: Any

    is_scale_free = True

    def __post_init__(self) -> None:
        self._check_ratios()

    def n_covariance_parameters(self, k: int, p: int) -> float:
        """Equation (5) of the paper."""
        return k * p * (p - 1) / 2 + (k * p - 1) * (1 - 1 / float(self.c)) + 1

    def ratios(self, eigenvalues: np.ndarray) -> dict[str, float]:
        return {"c": spread(np.log(eigenvalues))} if eigenvalues.size > 1 else {}

    def implied_bounds(self, k: int, p: int) -> Bounds:
        return Bounds(k, k, math.inf, math.inf, math.inf, math.inf, math.log(self.c)).closed(k, p)

    def _eigenvalues(
        self,
        variances: Variances,
        counts: PerComponent,
        previous: Variances,
        members: Members | None,
        manner: Manner,
    ) -> Variances:
        k, p, *lanes = variances.shape
        flat = truncate(variances.reshape(k * p, *lanes), self.c, jnp.repeat(counts, p, 0))
        return flat.reshape(variances.shape)
