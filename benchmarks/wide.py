"""Many columns and many components: diagonal fits, training steps and chosen columns.

Name the parts to run, or none for all. The output is Markdown.
"""

import functools
import json
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from common import in_fresh_process, peak_gigabytes, timed
from sklearn.mixture import GaussianMixture

import cpmbc_jax as cp


def child(p: int) -> None:
    X = np.random.default_rng(0).normal(size=(200, p)) + 20
    X[::2] += 2
    call = functools.partial(cp.fit, X, 2, "VVI", n_starts=16)
    print(json.dumps({"first": timed(call)[0], "warm": timed(call, 2)[0], "gb": peak_gigabytes()}))


def columns() -> None:
    print("| columns of a VVI fit | first call | warm | peak memory |\n" + "|---" * 4 + "|")
    for p in (100, 1000, 10_000):
        found = in_fresh_process(__file__, p)
        print(f"| {p} | {found['first']:.1f} s | {found['warm']:.2f} s | {found['gb']:.2f} GB |")


def codebook() -> None:
    rng, (n, k, p) = np.random.default_rng(0), (20_000, 128, 32)
    size = 3 / np.sqrt(np.arange(1, p + 1))
    means, spreads = rng.normal(size=(k, p)), 0.7 * np.exp(0.25 * rng.normal(size=(k, p)))
    labels = rng.integers(0, k, n)
    X = (size * (means[labels] + spreads[labels] * rng.normal(size=(n, p)))).astype(np.float32)

    equal = {"max_iter": 20, "tol": 0}
    peer = GaussianMixture(k, covariance_type="diag", random_state=0)
    steps = GaussianMixture(k, covariance_type="diag", init_params="random_from_data", **equal)
    for dtype in ("float64", "float32"):
        options = {"n_starts": 32, "search": "exhaustive", "dtype": dtype, **equal}
        ours = timed(functools.partial(cp.fit, X, k, cp.EigenRatio(1e4, "I"), **options), 3)[0]
        theirs = 32 * timed(functools.partial(steps.fit, X.astype(dtype)), 3)[0]
        print(f"In {dtype}, equal work is {theirs / ours:.1f} times as fast.")
    first, (warm, fit) = timed(call := lambda: cp.fit(X, k, "VVI"))[0], timed(call)
    theirs = timed(lambda: peer.fit(X), 2)[0]
    print(
        f"A default fit takes {warm:.1f} s ({first:.0f} s at first) for a log-likelihood of "
        f"{fit.log_likelihood:.0f}. scikit-learn takes {theirs:.1f} s for {n * peer.score(X):.0f}."
    )


def by_hand(X: jax.Array, shares: jax.Array, centred: bool) -> jax.Array:
    """With a ridge in place of a bound. Only the centred form is safe from cancellation."""
    counts = shares.sum(0)
    means = shares.T @ X / counts[:, None]
    if centred:
        squares = (X[:, None] - means) ** 2
        variances = (shares[:, :, None] * squares).sum(0) / counts[:, None] + 1e-6
        distances = (squares / variances).sum(2)
    else:
        variances = shares.T @ X**2 / counts[:, None] - means**2 + 1e-6
        distances = X**2 @ (1 / variances).T - 2 * X @ (means / variances).T
        distances += (means**2 / variances).sum(1)
    return jnp.log(counts / len(X)) - (distances + jnp.log(2 * jnp.pi * variances).sum(1)) / 2


def with_ours(X: jax.Array, shares: jax.Array) -> jax.Array:
    statistics = cp.Statistics.from_responsibilities(X, shares, diagonal=True)
    return cp.log_joint(cp.m_step(statistics, cp.EigenRatio(1e4, "I")), X)


def training() -> None:
    print("| rows, k | ours | by hand, centred | by hand, with products |\n" + "|---" * 4 + "|")
    steps = [with_ours, *(functools.partial(by_hand, centred=form) for form in (True, False))]
    for n, k in ((256, 8), (1024, 16), (4096, 32)):
        X, logits = (jax.random.normal(jax.random.key(m), (n, m)) for m in (64, k))
        cells = []
        for step in steps:

            def loss(X: jax.Array, logits: jax.Array, step=step) -> jax.Array:
                return jax.nn.logsumexp(step(X, jax.nn.softmax(logits)), 1).mean()

            functions = jax.jit(loss), jax.jit(jax.grad(loss, (0, 1)))
            calls = (lambda f=f, a=(X, logits): jax.block_until_ready(f(*a)) for f in functions)
            cells.append(" / ".join(f"{1e3 * timed(call, 50)[0]:.2f}" for call in calls) + " ms")
        print(f"| {n}, {k} | {' | '.join(cells)} |", flush=True)


def chosen() -> None:
    """Five useful columns among fifteen plain, correlated, skewed and uniform ones."""
    means = 2.2 * np.array([[0, 0, 0, 0, 0], [1, 1, 0, 0, 1], [0, 1, 1, 1, 0]])
    for seed in range(4):
        rng, n = np.random.default_rng(seed), 400
        useful = means[labels := rng.integers(0, 3, n)] + rng.normal(size=(n, 5))
        plain = rng.normal(size=(n, 5))
        correlated = 0.8 * rng.normal(size=(n, 1)) + 0.6 * rng.normal(size=(n, 5))
        X = np.c_[
            useful, plain, correlated, rng.lognormal(0, 0.6, (n, 3)), rng.uniform(0, 4, (n, 2))
        ]
        seconds, found = timed(functools.partial(cp.cluster, X, 5, subspace="columns"))
        kept, ari = found.best.subspace.argmax(1).tolist(), found.best.compare(labels).ari
        print(f"Draw {seed}: columns {kept}, ARI {ari:.2f}, {seconds:.0f} s", flush=True)


def limited() -> None:
    labels = np.arange(3_000_000) % 3
    X = np.exp((np.random.default_rng(0).normal(size=(len(labels), 2)) + 6 * labels[:, None]) / 4)
    for call in ("first", "warm"):
        start, seconds = time.process_time(), timed(lambda: cp.cluster(X, time_limit=2))[0]
        print(f"A {call} call takes {seconds:.1f} s, and {time.process_time() - start:.1f} CPU s.")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        child(int(sys.argv[2]))
    else:
        parts = {part.__name__: part for part in (columns, codebook, training, chosen, limited)}
        for name in sys.argv[1:] or parts:
            parts[name]()
