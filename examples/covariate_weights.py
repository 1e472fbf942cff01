"""Mixing weights that depend on covariates, through a multinomial logistic regression.

The state has the regression's coefficients beside the mixture, whose own weights go unused. Each
step moves them by a Newton step with a bound for the curvature, which cannot lower the likelihood.
"""

import jax
import jax.numpy as jnp
import numpy as np

import cpmbc_jax as cp

rng, n = np.random.default_rng(0), 3000
covariates = np.column_stack([np.ones(n), rng.normal(size=(n, 2))])
true_coefficients = np.array([[0, 0.5, -0.5], [0, 1.5, 0], [0, -1, 1]])
true_means = np.array([[0, 0], [3, 1], [6, -1]])
groups = (covariates @ true_coefficients + rng.gumbel(size=(n, 3))).argmax(1)
X = true_means[groups] + rng.normal(size=(n, 2)) * [0.8, 1]
model, least_squares = cp.EigenRatio(16), np.linalg.pinv(covariates)

State = tuple[cp.Mixture, jax.Array]


def step(state: State) -> tuple[State, jax.Array]:
    mixture, coefficients = state
    log_weights = jax.nn.log_softmax(covariates @ coefficients)
    joint = log_weights + cp.log_joint(mixture, X) - jnp.log(mixture.weights)
    responsibilities = jax.nn.softmax(joint)
    mixture = cp.m_step(cp.Statistics.from_responsibilities(X, responsibilities), model)
    coefficients += 2 * least_squares @ (responsibilities - jnp.exp(log_weights))
    return (mixture, coefficients), jax.nn.logsumexp(joint, 1).sum()


starts = cp.random_starts(jax.random.key(0), X, 3, 16), jnp.zeros((16, 3, 3))
(mixture, coefficients), info = cp.best_fixed_point(step, starts, accelerate=True)

# Only differences between the groups matter, so the leftmost one is the baseline.
order = jnp.argsort(mixture.means[:, 0])
found = coefficients[:, order] - coefficients[:, order[:1]]
print(f"converged: {info.converged}, after {info.n_iter} steps")
print("true coefficients:", true_coefficients, "found:", found.round(2), sep="\n")
