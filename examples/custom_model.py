"""A covariance model defined outside the package: no variance may fall below a floor."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import cpmbc_jax as cp


@dataclasses.dataclass(frozen=True)
class Floored(cp.CovarianceModel):
    floor: float

    def eigenvalues(self, variances: jax.Array, counts: jax.Array) -> jax.Array:
        return jnp.maximum(variances, self.floor)

    def n_covariance_parameters(self, k: int, p: int) -> float:
        return k * p * (p + 1) / 2


fit = cp.fit(cp.dataset("iris")[0], 3, Floored(0.02), n_starts=100)
print(fit.summary())
print("smallest eigenvalue:", np.linalg.eigvalsh(fit.covariances).min().round(6))
