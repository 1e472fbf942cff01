"""Train a network through a constrained fit, so that its output clusters as a few labels say.

The groups are two rings, which no two Gaussians separate. One row in five has a label, and the
mixture is fitted to all of them at every step.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import cpmbc_jax as cp

rng = np.random.default_rng(0)
groups, angles = np.arange(400) % 2, rng.uniform(0, 2 * np.pi, 400)
X = (1 + groups + rng.normal(size=400) / 8)[:, None] * np.c_[np.cos(angles), np.sin(angles)]
known = np.where(np.arange(400) < 80, groups, -1)
model, optimizer = cp.EigenRatio(4), optax.adam(0.02)


def embed(layers: tuple[jax.Array, ...]) -> jax.Array:
    first, offsets, second = layers
    return jnp.tanh(X @ first + offsets) @ second


def clustered(rows: jax.Array) -> cp.Mixture:
    start = cp.m_step(cp.Statistics.from_responsibilities(rows, jax.nn.one_hot(known, 2)), model)
    return cp.solve(rows, start, model, labels=known)[0]


def loss(layers: tuple[jax.Array, ...]) -> jax.Array:
    rows = embed(layers)
    logits = cp.log_joint(clustered(rows), rows[:80])
    return optax.softmax_cross_entropy_with_integer_labels(logits, known[:80]).mean()


@jax.jit
def step(layers: tuple[jax.Array, ...], state: optax.OptState) -> tuple:
    updates, state = optimizer.update(jax.grad(loss)(layers), state)
    return optax.apply_updates(layers, updates), state


layers = tuple(jnp.asarray(rng.normal(size=shape)) for shape in [(2, 16), 16, (16, 2)])
state = optimizer.init(layers)
for _ in range(200):
    layers, state = step(layers, state)

rows = embed(layers)
fit = cp.Fit.from_mixture(rows, cp.solve(rows, clustered(rows), model)[0], model)  # without labels
before = cp.fit(X, 2, model, n_starts=32).compare(groups).ari
print(fit.summary())
print(
    f"ARI against the rings: {before:.2f} on the rows, {fit.compare(groups).ari:.2f} on the output"
)
