"""The best parameters for groups that are known in advance."""

from typing import Any

import jax
import numpy as np

from .._ecm.state import Statistics
from .._models.base import CovarianceModel
from .._models.maximize import ROUGH
from .._numerics.lanes import lanes_first
from .._numerics.spectrum import Spectrum
from .._runtime.compilation import in_float64
from .._runtime.m_steps import Maximized, maximize_batch
from .._runtime.population import take

_FINALISTS = 4


def _guesses(model: CovarianceModel, scatters: Any) -> Spectrum:
    return lanes_first(model.starting_guesses(scatters))


def best_for_groups(model: CovarianceModel, statistics: Statistics) -> Maximized:
    """The M-step for one set of statistics, searched from many starts if it has local optima."""
    k, p = statistics.means.shape
    batch = jax.tree.map(lambda a: a[None], statistics)
    starts: Any = Spectrum(np.ones((1, k, p)), np.tile(np.eye(p), (1, k, 1, 1)))  # type: ignore[arg-type]
    if model.rotation not in ("I", "V"):
        guesses = jax.device_get(
            in_float64(_guesses, model.for_shared_kernel(k, p), statistics.scatters)
        )
        fresh = np.unique(guesses.rotations.reshape(len(guesses[0]), -1), axis=0, return_index=True)
        rough = maximize_batch(model, batch, take(guesses, fresh[1]), ROUGH)
        starts = take(rough.components.spectrum, np.argsort(rough.deviance)[:_FINALISTS])
    found = maximize_batch(model, batch, starts)
    return take(found, found.deviance.argmin())
