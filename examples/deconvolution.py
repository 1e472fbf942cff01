"""Extreme deconvolution, written as a changed E-step.

Each row is observed with an error whose covariance is known, and differs from row to row. The fit
is the mixture of the true values, whereas a plain fit takes the errors for part of the groups.
"""

import jax
import jax.numpy as jnp
from jax.scipy.stats import multivariate_normal

import cpmbc_jax as cp

truth = cp.Mixture.from_covariances(
    weights=[0.6, 0.4],
    means=[[0, 0], [4, 1]],
    covariances=[[[1, 0.7], [0.7, 0.6]], [[0.3, -0.2], [-0.2, 0.8]]],
)
for_values, for_sizes, for_errors, for_starts = jax.random.split(jax.random.key(0), 4)
deviations = jax.random.uniform(for_sizes, (4000, 2), minval=0.2, maxval=1.2)
X = cp.sample(for_values, truth, 4000)[0] + deviations * jax.random.normal(for_errors, (4000, 2))
errors, model = jax.vmap(jnp.diag)(deviations**2), cp.EigenRatio(64)


def given_component(mean: jax.Array, covariance: jax.Array) -> tuple[jax.Array, ...]:
    """Each row's log-density, and the mean and covariance of its true value."""
    total = covariance + errors
    gains = covariance @ jnp.linalg.inv(total)
    values = mean + jnp.einsum("nab,nb->na", gains, X - mean)
    return multivariate_normal.logpdf(X, mean, total), values, covariance - gains @ covariance


def step(mixture: cp.Mixture) -> tuple[cp.Mixture, jax.Array]:
    densities, values, spreads = jax.vmap(given_component)(mixture.means, mixture.covariances)
    joint = jnp.log(mixture.weights)[:, None] + densities
    shares = jax.nn.softmax(joint, 0)
    found = jax.vmap(cp.Statistics.from_responsibilities)(values, shares[:, :, None])
    counts, means, scatters = (part[:, 0] for part in found)
    scatters += jnp.einsum("kn,knab->kab", shares / counts[:, None], spreads)
    following = cp.m_step(cp.Statistics(counts, means, scatters), model)
    return following, jax.nn.logsumexp(joint, 0).sum()


starts = cp.random_starts(for_starts, X, 2, 8)
mixture, info = cp.best_fixed_point(step, starts, accelerate=True)
order = jnp.argsort(-mixture.weights)
print(f"converged: {info.converged}, after {info.n_iter} steps")
print("true covariances:", truth.covariances, "found:", mixture.covariances[order], sep="\n")
