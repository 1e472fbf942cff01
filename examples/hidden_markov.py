"""A hidden Markov model whose emissions have bounded covariances, fitted by Baum-Welch.

The derivative of the forward algorithm gives the E-step: by the log-densities it is the states'
probabilities, and by the logarithms of the transition matrix the expected transitions.
"""

import jax
import jax.numpy as jnp
import numpy as np

import cpmbc_jax as cp

rng, n = np.random.default_rng(0), 3000
true_transitions = np.array([[0.9, 0.1, 0], [0.05, 0.85, 0.1], [0.15, 0.05, 0.8]])
true_means, states = np.array([[0, 0], [2, 1], [4, -1]]), [0]
while len(states) < n:
    states.append(rng.choice(3, p=true_transitions[states[-1]]))
X = true_means[states] + rng.normal(size=(n, 2)) * np.array([0.7, 1, 1.2])[states, None]
model = cp.EigenRatio(8)

State = tuple[cp.Mixture, jax.Array]


def log_likelihood(log_densities: jax.Array, transitions: jax.Array) -> jax.Array:
    def forward(predicted: jax.Array, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        top = jax.lax.stop_gradient(row.max())
        joint = predicted * jnp.exp(row - top)
        return joint / joint.sum() @ transitions, top + jnp.log(joint.sum())

    return jax.lax.scan(forward, jnp.ones(3) / 3, log_densities)[1].sum()


def step(state: State) -> tuple[State, jax.Array]:
    emissions, transitions = state
    log_densities = cp.log_joint(emissions, X) - jnp.log(emissions.weights)
    e_step = jax.value_and_grad(log_likelihood, (0, 1))
    objective, (responsibilities, slopes) = e_step(log_densities, transitions)
    emissions = cp.m_step(cp.Statistics.from_responsibilities(X, responsibilities), model)
    counts = transitions * slopes
    return (emissions, counts / counts.sum(1, keepdims=True)), objective


starts = cp.random_starts(jax.random.key(0), X, 3, 16), jnp.full((16, 3, 3), 1 / 3)
(emissions, transitions), info = cp.best_fixed_point(step, starts)

order = jnp.argsort(emissions.means[:, 0])
found = transitions[order][:, order]
print(f"converged: {info.converged}, after {info.n_iter} steps")
print("true transitions:", true_transitions, "found:", found.round(2), sep="\n")
