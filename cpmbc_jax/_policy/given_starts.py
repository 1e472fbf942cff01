"""The user's `init`, as a batch of statistics in working units."""

from typing import Any

import jax
import numpy as np

from .._data.dataset import SAMPLE, Dataset
from .._data.frames import by_names, unmasked
from .._data.validation import is_missing
from .._ecm.state import Mixture, Statistics, to_components


def given_starts(init: Any, data: Dataset, k: int) -> Statistics:
    """From a `Mixture` or a batch of them, a label for each row, or k means."""
    if isinstance(init, Mixture):
        found = _of_mixture(jax.tree.map(lambda a: np.asarray(a, np.float64), init), data, k)
    elif isinstance(init, str):
        raise ValueError(f"drop init={init!r}, since many starts of several kinds are tried")
    elif (given := np.asarray(unmasked(by_names(init, data.columns)))).shape == (len(data.X),):
        found = _of_labels(given, data, k)
    elif given.shape == (k, data.p) and given.dtype.kind in "fiu":
        found = _of_means(given, data)
    else:
        raise ValueError(
            f"init must be a Mixture, {len(data.X)} labels, or means of shape {(k, data.p)}; "
            f"found shape {given.shape}"
        )
    return found._replace(counts=data.likelihood.starting_weights(found.counts))


def _of_labels(labels: np.ndarray, data: Dataset, k: int) -> Statistics:
    if labels.dtype.kind in "if":
        left_out = (labels == -1) | np.isnan(labels)
    else:
        left_out = np.fromiter(map(is_missing, labels), bool, len(labels))
    names, found = np.unique(labels[~left_out], return_inverse=True)
    if len(names) != k:
        raise ValueError(f"init has {len(names)} distinct labels, but k is {k}")
    codes = np.full(len(labels), -1)
    codes[~left_out] = found
    counts, means, scatters = data.group_statistics(codes, k)
    shares = counts if data.region is None else counts / data.weights.sum()
    return Statistics(shares[None], means[None], scatters[None])


def _of_means(means: np.ndarray, data: Dataset) -> Statistics:
    """With equal weights, and the pooled scatter of the rows about their nearest means."""
    if not np.isfinite(means).all():
        raise ValueError("the means of init must be finite")
    k, means, (rows, weights) = len(means), data.units.convert(means), data.take(slice(SAMPLE))
    squares = np.array([((rows - mean) ** 2).sum(1) for mean in means])
    far = squares.min(0)
    weights = weights * (far <= np.quantile(far, 1 - (data.likelihood.seeding_trim or 0)))
    deviations = rows - means[squares.argmin(0)]
    shares = weights / weights.sum()
    pooled = shares @ deviations**2 if data.diagonal else (shares * deviations.T) @ deviations
    scatters = np.repeat([pooled + 1e-9 * data.covariance], k, 0)
    return Statistics(np.full((1, k), 1 / k), means[None], scatters[None])  # type: ignore[arg-type]


def _of_mixture(init: Mixture, data: Dataset, k: int) -> Statistics:
    p, (centre, scale, _) = data.p, data.units
    if data.free_powers is not None:
        raise ValueError(
            "a Mixture given as init is on the transformed scale, which is not known while the "
            "powers are estimated; give labels or means as init, or give the powers as transform"
        )
    if init.means.shape[-2:] != (k, p):
        raise ValueError(f"the means of init must have shape {(k, p)}, not {init.means.shape}")
    if (
        not all(np.isfinite(part).all() for part in jax.tree.leaves(init))
        or (init.weights < 0).any()
    ):
        raise ValueError("init must be finite, and its weights must not be negative")
    if data.diagonal:
        flat = jax.tree.map(lambda a: a.reshape(-1, *a.shape[init.weights.ndim :]), init)
        scatters = to_components(flat).spectrum.variances / scale**2
    else:
        scatters = init.covariances / scale / scale[:, None]
    return Statistics(
        init.weights.reshape(-1, k),
        ((init.means - centre) / scale).reshape(-1, k, p),
        scatters.reshape(-1, k, *data.covariance.shape),
    )
