"""What a finished mixture makes of each row of a large table, computed on an accelerator."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._ecm.densities import joint_of_tile
from .._ecm.extras import Extras
from .._ecm.state import Components
from .._numerics.lanes import namespace
from . import devices
from .compilation import Call, cast
from .population import join, take

# Below this n k p (p + 20), NumPy takes less time than the kernel does to compile.
_LEAST_WORK = 5e9
_LONGEST_TILE = 1 << 16


class Scores(NamedTuple):
    """What a mixture makes of each row."""

    labels: np.ndarray  # the most probable component, or -1 for the noise
    best: np.ndarray  # the logarithm of that component's weighted density
    total: np.ndarray  # the log-density
    entropy: np.ndarray  # of the probabilities of the components

    @classmethod
    def of(cls, joint: Any) -> "Scores":
        """From the weighted log-densities, of shape (k, rows), for NumPy or JAX."""
        xp, top = namespace(joint), joint.max(0)
        below = xp.maximum(joint - top, -1e3)
        shares = xp.exp(below)
        sums = shares.sum(0)
        rest = xp.log(sums)
        return cls(joint.argmax(0), top, top + rest, rest - (shares * below).sum(0) / sums)

    def objective(self, likelihood: str) -> np.ndarray:
        """Each row's term of the mixture or the classification log-likelihood."""
        return self.total if likelihood == "mixture" else self.best


class Scorer(NamedTuple):
    """A device that scores rows in float64, and the bytes of working memory that it may use."""

    placement: devices.Placement
    budget: float

    @classmethod
    def worth_using(
        cls, given: Sequence[Any] | None, budget: float | None, n: int, k: int, p: int
    ) -> "Scorer | None":
        """One of the `given` devices, unless the host would be quicker."""
        if n * k * p * (p + 20) < _LEAST_WORK:
            return None
        chosen = devices.float64_devices(devices.local(devices.chosen_devices(given)))[:1]
        if not devices.is_accelerated(chosen):
            return None
        placement = devices.Placement(chosen)
        return cls(placement, devices.memory_budget(placement, budget))

    def scores(
        self, components: Components, extras: Extras, n: int, read: Callable[[slice], np.ndarray]
    ) -> Scores:
        """For the n rows that `read` gives, in its units. Any noise has the label k."""
        k, p = components.means.shape
        per_row = 8 * k * (3 * p if extras.gaps is None else 8 * p * p)
        length = (
            1 << int(np.clip(min(self.budget // per_row, 2 * n), 1, _LONGEST_TILE)).bit_length() - 1
        )
        mixture, tiles = cast((components, extras), "float64"), []
        for first in range(0, n, length):
            rows = read(slice(first, first + length))
            if len(rows) < length:
                rows = np.pad(rows, [(0, length - len(rows)), (0, 0)])
            tiles.append(Call(self.placement, "float64", _score, None, (*mixture, rows)).run())
            # The host prepares one tile while the device scores another, and gets no further ahead.
            if len(tiles) > 1:
                tiles[-2] = jax.device_get(tiles[-2])
        return take(join(jax.device_get(tiles)), slice(n))


def _score(_: None, components: Components, extras: Extras, rows: Any) -> Scores:
    return Scores.of(joint_of_tile(components, extras, rows.T))
