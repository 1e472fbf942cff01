"""A model whose covariances are known beforehand, compared with built-in ones by BIC.

Each row is one of a few true values, read by three instruments whose errors have been calibrated.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import cpmbc_jax as cp


@dataclasses.dataclass(frozen=True)
class KnownErrors(cp.CovarianceModel):
    """Every component has these independent errors, and so no covariance is estimated."""

    deviations: tuple[float, ...]

    rotation = "I"
    static = ("deviations",)

    def eigenvalues(self, variances: jax.Array, counts: jax.Array) -> jax.Array:
        return jnp.broadcast_to(jnp.square(jnp.array(self.deviations)), variances.shape)

    def n_covariance_parameters(self, k: int, p: int) -> float:
        return 0


errors = (0.5, 1.0, 0.2)
values = np.array([[0, 0, 0], [2, 1, 0.3], [0.5, 3, 0.8]])
rng = np.random.default_rng(0)
X = values[rng.integers(3, size=150)] + rng.normal(size=(150, 3)) * errors

selection = cp.select(X, 4, models=[KnownErrors(errors), "EII", "EEI", "VVV"], n_starts=100)
print(selection.table[["name", "k", "n_parameters", "bic"]].head())
print(selection.best.summary())
