"""Learn the direction in which rows form two clusters, by differentiating through the fit."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import cpmbc_jax as cp

rng = np.random.default_rng(0)
hidden = np.array([2, -1, 0, 2, 0]) / 3
X = jnp.asarray(rng.normal(size=(400, 5)) + 2.5 * rng.choice([-1, 1], (400, 1)) * hidden)
ones = jnp.ones((2, 1))
start = cp.Mixture(
    ones[:, 0] / 2, jnp.array([[-1.0], [1.0]]), ones[:, 0] / 4, ones, ones[..., None]
)
optimizer = optax.adam(optax.cosine_decay_schedule(0.3, 60))


def loss(direction: jax.Array) -> jax.Array:
    """At unit variance, a higher likelihood means more distinct clusters."""
    projected = X @ direction
    projected = ((projected - projected.mean()) / projected.std())[:, None]
    mixture, _ = cp.solve(projected, start, cp.EigenRatio(1.5))
    return -cp.log_density(mixture, projected).mean()


@jax.jit
def step(direction: jax.Array, state: optax.OptState) -> tuple:
    updates, state = optimizer.update(jax.grad(loss)(direction), state)
    return optax.apply_updates(direction, updates), state


direction = jnp.array([1.0, 0.0, 0.5, 0.0, 0.5])
state, path = optimizer.init(direction), [direction]
for _ in range(60):
    direction, state = step(direction, state)
    path.append(direction)
alignment = abs(direction @ hidden) / jnp.linalg.norm(direction)
print(f"cosine between the learned and the hidden direction: {alignment:.3f}")
