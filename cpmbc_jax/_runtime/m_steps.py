"""M-steps for statistics that are known in advance, in tiles over starts or folds."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._ecm.gaussians import unresolved
from .._ecm.maximization import stand_in
from .._ecm.state import Components, Statistics
from .._models.base import CovarianceModel
from .._models.eigenratio import EigenRatio
from .._models.maximize import FINE, ROUGH, Effort, descend
from .._models.padding import for_kernel, for_width
from .._models.parsimonious import Parsimonious
from .._numerics.batching import lanes_in_cache
from .._numerics.lanes import lanes_first, lanes_last
from .._numerics.spectrum import Spectrum, n_entries
from .compilation import in_float64
from .devices import padded_components
from .population import cold_axes, padded, take

_FINALISTS = 4
# Beyond this many columns, plane rotations take far longer than eigenvectors do.
WIDEST_ROTATED = 64


class Maximized(NamedTuple):
    components: Any
    deviance: Any  # infinite where a covariance is singular
    converged: Any


def _descend_tile(model: CovarianceModel, statistics: Any, start: Any, effort: Effort) -> Maximized:
    model, statistics, start = lanes_last((model, statistics, start))
    counts, (means, scatters, start) = stand_in(statistics.counts, (*statistics[1:], start))
    spectrum, deviance, _, moving = descend(model, counts, scatters, start, effort, exact=True)
    components = Components(counts / counts.sum(0), means, spectrum)
    sound = jnp.isfinite(deviance) & ~unresolved(components, 0)
    found = Maximized(components, jnp.where(sound, deviance, jnp.inf), ~moving)
    return lanes_first(found)


def maximize_batch(
    model: CovarianceModel, statistics: Statistics, starts: Spectrum, effort: Effort = FINE
) -> Maximized:
    """The M-step from each start. Either batch may have length 1, and is then repeated."""
    if not starts.is_diagonal and _has_known_axes(model, statistics.means.shape[-1]):
        return _along_known_axes(model, statistics, effort)
    (n_statistics, k, p), n_starts = statistics.means.shape, len(starts.eigenvalues)
    width, size = padded_components(k), max(n_statistics, n_starts)
    lanes = lanes_in_cache(width, n_entries(p, starts.is_diagonal), 16)
    statistics, starts = padded((statistics, starts), width)
    model = for_kernel(for_width(model, k, width, p), width, p, starts.is_diagonal)
    searched = jax.tree.map(lambda c: np.full(lanes, c, float), model)

    def tile(first: int) -> Maximized:
        chosen = np.minimum(np.arange(first, first + lanes), size - 1)
        parts = jax.tree.map(lambda a: a[chosen % len(a)], (statistics, starts))
        return in_float64(_descend_tile, searched, *parts, effort)

    tiles = jax.device_get([tile(first) for first in range(0, size, lanes)])
    found = jax.tree.map(lambda *parts: np.concatenate(parts)[:size], *tiles)
    return found._replace(components=jax.tree.map(lambda a: a[:, :k], found.components))


def _has_known_axes(model: CovarianceModel, p: int) -> bool:
    """Whether the table is wide, and the best axes are the columns or plain eigenvectors."""
    if p <= WIDEST_ROTATED or type(model) not in (Parsimonious, EigenRatio):
        return False
    return model.rotation != "E" or model.name == "EEE"


def _along_known_axes(model: CovarianceModel, statistics: Statistics, effort: Effort) -> Maximized:
    """NumPy finds the axes, and the variances along them are a diagonal model's problem."""
    counts, means, scatters = statistics
    axes: Any = np.eye(means.shape[-1])
    if model.rotation != "I":
        pooled = np.einsum("bk,bkpq->bpq", counts, scatters)[:, None]
        axes = np.linalg.eigh(scatters if model.rotation == "V" else pooled)[1][..., ::-1]
    along = Statistics(counts, means, np.maximum((axes * (scatters @ axes)).sum(-2), 0))
    diagonal = dataclasses.replace(model, rotation="I")  # type: ignore[type-var]
    found = maximize_batch(diagonal, along, cold_axes(take(along, slice(1))), effort)
    spectrum = found.components.spectrum._replace(rotations=np.broadcast_to(axes, scatters.shape))
    return found._replace(components=found.components._replace(spectrum=spectrum))


def _guesses(model: CovarianceModel, scatters: Any) -> Spectrum:
    return lanes_first(model.starting_guesses(scatters))


def best_for_groups(model: CovarianceModel, statistics: Statistics) -> Maximized:
    """The M-step for one set of statistics, searched from many starts if it has local optima."""
    k, p = statistics.means.shape
    batch = jax.tree.map(lambda a: a[None], statistics)
    starts = cold_axes(batch)
    if model.rotation not in ("I", "V") and not _has_known_axes(model, p):
        guesses = jax.device_get(
            in_float64(_guesses, model.for_shared_kernel(k, p), statistics.scatters)
        )
        fresh = np.unique(guesses.rotations.reshape(len(guesses[0]), -1), axis=0, return_index=True)
        rough = maximize_batch(model, batch, take(guesses, fresh[1]), ROUGH)
        starts = take(rough.components.spectrum, np.argsort(rough.deviance)[:_FINALISTS])
    found = maximize_batch(model, batch, starts)
    return take(found, found.deviance.argmin())
