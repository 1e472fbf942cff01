"""Online EM (Cappé and Moulines, 2009) over a stream of batches, of which one is held at a time.

Only the sufficient statistics are kept. Older batches were judged by a worse mixture, and so their
counts decay.
"""

from collections.abc import Iterator

import jax
import numpy as np

import cpmbc_jax as cp

truth = cp.Mixture.from_covariances(
    weights=[0.5, 0.3, 0.2],
    means=[[0, 0], [3, 1], [5, -2]],
    covariances=[[[1, 0.5], [0.5, 1]], [[0.5, 0], [0, 1.5]], [[1, -0.3], [-0.3, 0.4]]],
)
model = cp.EigenRatio(16)


def stream(n_batches: int) -> Iterator[jax.Array]:
    """It stands for a file or a sensor."""
    for key in jax.random.split(jax.random.key(0), n_batches):
        yield cp.sample(key, truth, 500)[0]


@jax.jit
def update(
    seen: cp.Statistics, mixture: cp.Mixture, batch: jax.Array, decay: float
) -> tuple[cp.Statistics, cp.Mixture]:
    seen = seen.merge(cp.e_step(batch, mixture)[0], decay)
    return seen, cp.m_step(seen, model)


batches = stream(1000)
first = next(batches)
starts = cp.random_starts(jax.random.key(1), first, 3, 16)
mixtures, info = jax.vmap(lambda start: cp.solve(first, start, model))(starts)
mixture = jax.tree.map(lambda a: a[info.log_likelihood.argmax()], mixtures)
seen = cp.e_step(first, mixture)[0]
for number, batch in enumerate(batches, 2):
    seen, mixture = update(seen, mixture, batch, 1 - number**-0.7)

order = np.argsort(-np.asarray(mixture.weights))
print("weights:", mixture.weights[order].round(3))
print("means:", mixture.means[order].round(2), sep="\n")
