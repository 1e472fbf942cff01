"""What `gpu.py` times beside the package: plain EM, scikit-learn, and the device's own limits.

The peers apply no constraints. All of them work in float32.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import timed

_RIDGE = 1e-3


def _full_step(X: Any, parameters: tuple) -> tuple[tuple, Any]:
    weights, means, covariances = parameters
    roots = jnp.linalg.cholesky(covariances)
    white = jax.scipy.linalg.solve_triangular(roots, (X - means[:, None]).mT, lower=True)
    heights = jnp.log(weights) - jnp.log(jnp.diagonal(roots, 0, 1, 2)).sum(1)
    joint = heights[:, None] - jnp.square(white).sum(1) / 2
    shares = jax.nn.softmax(joint, 0)
    counts = shares.sum(1) + 1e-10
    means = shares @ X / counts[:, None]
    centred = X - means[:, None]
    scatters = (shares[..., None] * centred).mT @ centred / counts[:, None, None]
    following = counts / len(X), means, scatters + _RIDGE * jnp.eye(X.shape[1])
    return following, jax.nn.logsumexp(joint, 0).sum()


def _diagonal_step(X: Any, parameters: tuple) -> tuple[tuple, Any]:
    weights, means, variances = parameters
    heights = jnp.log(weights) - (jnp.log(variances) + means**2 / variances).sum(1) / 2
    joint = heights[:, None] + (means / variances) @ X.T - (0.5 / variances) @ (X**2).T
    shares = jax.nn.softmax(joint, 0)
    counts = shares.sum(1, keepdims=True) + 1e-10
    means = shares @ X / counts
    following = counts[:, 0] / len(X), means, shares @ X**2 / counts - means**2 + _RIDGE
    return following, jax.nn.logsumexp(joint, 0).sum()


def plain_em(X: np.ndarray, k: int, n_starts: int, n_iter: int, diagonal: bool) -> Callable:
    """The textbook's EM under `vmap`, from random rows as means."""
    step, p = _diagonal_step if diagonal else _full_step, X.shape[1]

    @jax.jit
    def run(X: Any, means: Any) -> Any:
        def one(means: Any) -> Any:
            spreads = jnp.tile(X.var(0) if diagonal else jnp.diag(X.var(0)), (k, 1))
            start = jnp.ones(k) / k, means, spreads if diagonal else spreads.reshape(k, p, p)
            return jax.lax.scan(lambda old, _: step(X, old), start, length=n_iter)

        with jax.default_matmul_precision("highest"):
            return jax.vmap(one)(means)

    places = np.random.default_rng(0).integers(len(X), size=(n_starts, k))
    return functools.partial(run, *jax.device_put((X, X[places])))


def scikit_learn(X: np.ndarray, k: int, n_starts: int, n_iter: int, diagonal: bool) -> Callable:
    """`GaussianMixture` on torch's tensors, which are on the card if torch has one."""
    import sklearn
    import torch
    from sklearn.mixture import GaussianMixture

    rows = torch.asarray(X, device="cuda" if torch.cuda.is_available() else "cpu")
    options = {"init_params": "random_from_data", "reg_covar": _RIDGE, "random_state": 0}
    kind = "diag" if diagonal else "full"

    def run() -> float:
        with sklearn.config_context(array_api_dispatch=True):
            peer = GaussianMixture(
                k, covariance_type=kind, n_init=n_starts, max_iter=n_iter, tol=0, **options
            )
            return float(peer.fit(rows).lower_bound_)

    return run


def ceilings(size: int) -> tuple[float, float]:
    """The operations a second of a matrix product, and the bytes a second of a copy."""
    a = jax.device_put(np.random.default_rng(0).random((size, size), "float32"))
    product = jax.jit(functools.partial(jnp.matmul, precision="highest"))
    long = jnp.tile(a.ravel(), 8)
    seconds = [
        timed(lambda job=job: job().block_until_ready(), 5)[0]
        for job in (lambda: product(a, a), lambda: long + 1)
    ]
    return 2 * size**3 / seconds[0], 2 * long.nbytes / seconds[1]


def least_work(shape: tuple[int, int], k: int, n_starts: int, diagonal: bool) -> tuple[int, int]:
    """For an iteration: the operations of the E-step's two products, and the bytes of the rows."""
    n, p = shape
    n_features = 2 * p + 1 if diagonal else math.comb(p + 2, 2)
    return 4 * n * k * n_features * n_starts, 4 * n * p
