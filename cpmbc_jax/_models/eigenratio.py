"""The eigenvalue-ratio constraint of Cerioli, García-Escudero, Mayo-Iscar and Riani (2018)."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._numerics.shapes import Members, PerComponent, Variances
from .._numerics.truncation import truncate
from .base import Bounds, Manner, as_number, log_of_bound, spread
from .built_in import BuiltIn


@dataclasses.dataclass(frozen=True)
class EigenRatio(BuiltIn):
    """Covariances with free axes, and one bound on all their eigenvalues (the 2018 paper).

    Args:
        c: The largest of all k·p eigenvalues is at most this many times the smallest. With 1 the
            components are equal spheres, and `inf` sets no bound.

    Raises:
        ValueError: If a bound is below 1.
    """

    c: Any

    _ratio_names = ("c",)

    def __post_init__(self) -> None:
        self._check_ratios()

    def n_covariance_parameters(self, k: Any, p: int) -> Any:
        # Equation (5) of the paper.
        return k * p * (p - 1) / 2 + (k * p - 1) * (1 - 1 / as_number(self.c)) + 1

    def ratios(self, eigenvalues: np.ndarray) -> dict[str, float]:
        return {"c": spread(np.log(eigenvalues))} if eigenvalues.size > 1 else {}

    def implied_bounds(self, k: Any, p: int) -> Bounds | None:
        if not self.is_built_in:
            return None
        return Bounds(k, k, math.inf, math.inf, math.inf, math.inf, log_of_bound(self.c)).closed(
            k, p
        )

    def _eigenvalue_step(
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
