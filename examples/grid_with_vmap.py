"""A grid of constants and starts, in one compiled call, with the pure level alone."""

import jax
import jax.numpy as jnp

import cpmbc_jax as cp


@jax.jit
def best_over_starts(X: jax.Array, starts: cp.Mixture, constants: jax.Array) -> jax.Array:
    def one(start: cp.Mixture, c: jax.Array) -> jax.Array:
        _, info = cp.solve(X, start, cp.EigenRatio(c))
        return jnp.where(info.converged, info.log_likelihood, -jnp.inf)

    return jax.vmap(jax.vmap(one, (0, None)), (None, 0))(starts, constants).max(1)


X = jnp.asarray(cp.dataset("faithful")[0].to_numpy())
constants = 4.0 ** jnp.arange(6)
best = best_over_starts(X, cp.random_starts(jax.random.key(0), X, 2, 16), constants)
for c, value in zip(constants, best):
    print(f"c = {c:4.0f}: log-likelihood {value:.2f}")
