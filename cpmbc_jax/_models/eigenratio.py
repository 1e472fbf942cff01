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


@dataclasses.dataclass(frozen=True, init=False, repr=False)
class EigenRatio(BuiltIn):
    """Covariances with one bound on all their eigenvalues (the 2018 paper).

    Args:
        c: The largest of all k·p eigenvalues is at most this many times the smallest. With 1 the
            components are equal spheres, and `inf` sets no bound.
        rotation: "V" for free axes, as in the paper, or "I" for diagonal covariances.

    Raises:
        ValueError: If the bound is below 1, or the rotation is unknown.
    """

    c: Any
    # A keyword to the dataclass, so that the fields of a subclass still follow `c`.
    rotation: str = dataclasses.field(default="V", kw_only=True)
    static = ("rotation",)

    _ratio_names = ("c",)

    def __init__(self, c: Any, rotation: str = "V") -> None:
        vars(self).update(c=c, rotation=rotation)
        self.__post_init__()

    def __init_subclass__(cls) -> None:
        cls.static = tuple(dict.fromkeys([*cls.static, "rotation"]))  # type: ignore[assignment]
        super().__init_subclass__()

    def __post_init__(self) -> None:
        if self.rotation not in ("I", "V", type(self).rotation):
            raise ValueError(f'rotation must be "I" or "V", not {self.rotation!r}')
        if self.rotation == "V":  # a subclass may have set another
            vars(self)["rotation"] = type(self).rotation
        self._check_ratios()

    def __repr__(self) -> str:
        rotation = "" if self.rotation == "V" else f", rotation={self.rotation!r}"
        return f"{type(self).__qualname__}(c={self.c!r}{rotation})"

    def n_covariance_parameters(self, k: Any, p: int) -> Any:
        # Equation (5) of the paper.
        return (
            self._n_rotations(k) * p * (p - 1) / 2 + (k * p - 1) * (1 - 1 / as_number(self.c)) + 1
        )

    def ratios(self, eigenvalues: np.ndarray) -> dict[str, float]:
        return {"c": spread(np.log(eigenvalues))} if eigenvalues.size > 1 else {}

    def implied_bounds(self, k: Any, p: int) -> Bounds | None:
        if not self.is_built_in:
            return None
        ratios = (math.inf, math.inf, math.inf, math.inf, log_of_bound(self.c))
        return Bounds(self._n_rotations(k), k, *ratios).closed(k, p)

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
