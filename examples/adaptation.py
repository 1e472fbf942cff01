"""Adapting a fitted mixture to a small sample, through a prior.

The prior counts as so many rows drawn from the earlier mixture, whose statistics are merged with
those of the sample. The derivative of the fit then says whether that number should be larger.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import multivariate_normal

import cpmbc_jax as cp

rng, keys = np.random.default_rng(0), jax.random.split(jax.random.key(0), 4)
roots = np.eye(5) + rng.normal(size=(3, 5, 5)) / 4
weights, means, covariances = [0.5, 0.3, 0.2], 5 * np.eye(3, 5), roots @ roots.mT
population = cp.Mixture.from_covariances(weights, means, covariances)
truth = cp.Mixture.from_covariances(weights, means + 0.7 * rng.normal(size=(3, 5)), covariances)
X, held_out = cp.sample(keys[0], truth, 40)[0], cp.sample(keys[1], truth, 2000)[0]

model = cp.EigenRatio(256)
earlier = cp.multistart(keys[2], cp.sample(keys[3], population, 3000)[0], 3, model, 16)[0]


def log_prior(mixture: cp.Mixture, prior: cp.Statistics) -> jax.Array:
    """The log-likelihood that rows with the prior's statistics would have."""
    at_means = multivariate_normal.logpdf(prior.means, mixture.means, mixture.covariances)
    spreads = jnp.linalg.solve(mixture.covariances, prior.scatters).trace(axis1=1, axis2=2)
    return prior.counts @ (jnp.log(mixture.weights) + at_means - spreads / 2)


def adapted(n_prior_rows: float) -> tuple[cp.Mixture, cp.SolveInfo]:
    prior = cp.Statistics(n_prior_rows * earlier.weights, earlier.means, earlier.covariances)

    def step(mixture: cp.Mixture) -> tuple[cp.Mixture, jax.Array]:
        statistics, log_likelihood = cp.e_step(X, mixture)
        return cp.m_step(prior.merge(statistics), model), log_likelihood + log_prior(mixture, prior)

    return cp.fixed_point(step, earlier)


def score(n_prior_rows: float) -> jax.Array:
    return cp.log_density(adapted(n_prior_rows)[0], held_out).mean()


strengths = jnp.array([0.01, 5, 20, 80, 1e5])
scores, slopes = jax.jit(jax.vmap(jax.value_and_grad(score)))(strengths)
print(f"held-out log-density of the truth: {cp.log_density(truth, held_out).mean():.2f}")
for strength, value, slope in zip(strengths, scores, slopes):
    print(f"a prior of {strength:g} rows: {value:.2f}, with a slope of {slope:.1e}")
