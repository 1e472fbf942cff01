"""What a search asks of the place where it runs."""

import abc
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._data.dataset import SAMPLE, Dataset
from .._data.options import Options, Reporter
from . import devices
from .devices import BLOCK, Placement
from .population import Cell, Population


class Job(abc.ABC):
    """Runs candidates of the given cells on one data set. Use it as a context manager.

    A job may keep the candidates' parameters to itself. Only the population that its last call
    returned is then of use, with what was taken from that or adopted since.
    """

    dtype: str  # of the screening

    def __init__(
        self, data: Dataset, cells: Sequence[Cell], options: Options, report: Reporter, width: int
    ) -> None:
        self.data, self.cells, self.options, self.report = data, cells, options, report
        self.stage = "starting"
        self.devices = devices.chosen_devices(options.devices)
        self.ks = np.array([cell.k for cell in cells])
        self.largest = max(int(self.ks.max()), width)
        self.width = devices.padded_components(self.largest)
        # The rows on which starts are compared.
        enough = BLOCK * math.ceil(20 * self.largest * (data.p + 1) / BLOCK)
        self.sample = min(len(data), max(SAMPLE, enough))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        return None

    def weight(self, n_rows: int) -> float:
        return float(self.data.ordered_weights[:n_rows].sum())

    def placement(self, chosen: tuple[Any, ...], n_rows: int) -> Placement:
        sharding = self.options.sharding
        by_rows = sharding == "rows" or (sharding == "auto" and n_rows > self.sample)
        return Placement(chosen, by_rows and len(chosen) > 1)

    def adopt(self, population: Population) -> Population:
        """Take over candidates whose parameters are on the host."""
        return population

    def fetch(self, population: Population) -> Population:
        """The candidates with their parameters on the host."""
        return population

    @abc.abstractmethod
    def polish(
        self,
        population: Population,
        which: np.ndarray,
        n_iter: int,
        n_rows: int,
        tol: float,
        cold: bool = False,
    ) -> Population:
        """The population after those in `which` took exact float64 steps on the first rows."""
