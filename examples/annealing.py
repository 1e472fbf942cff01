"""Deterministic annealing (Ueda and Nakano, 1998), written as a changed E-step.

The responsibilities are flattened by a power that rises to 1. Early iterations then see a smoother
likelihood. Here more starts end at the best optimum; too low a first power merges components.
"""

import jax
import jax.numpy as jnp
import numpy as np

import cpmbc_jax as cp

X = jnp.asarray(cp.dataset("iris")[0].to_numpy())
model = cp.EigenRatio(16)


def anneal(start: cp.Mixture) -> cp.Mixture:
    def step(mixture: cp.Mixture, power: jax.Array) -> tuple[cp.Mixture, None]:
        responsibilities = jax.nn.softmax(power * cp.log_joint(mixture, X))
        statistics = cp.Statistics.from_responsibilities(X, responsibilities)
        return cp.m_step(statistics, model), None

    return jax.lax.scan(step, start, jnp.geomspace(0.5, 1, 40))[0]


@jax.jit
@jax.vmap
def finish(start: cp.Mixture) -> jax.Array:
    return cp.solve(X, start, model)[1].log_likelihood


starts = cp.random_starts(jax.random.key(0), X, 3, 256)
plain = np.asarray(finish(starts))
annealed = np.asarray(finish(jax.jit(jax.vmap(anneal))(starts)))
best = max(plain.max(), annealed.max())
for name, found in (("plain EM", plain), ("annealed", annealed)):
    print(f"{name}: {np.mean(found > best - 0.1):.0%} of the starts reach {best:.2f}")
