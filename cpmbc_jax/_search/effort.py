"""How much search a problem gets, and whether it is within reach at all."""

import math
from collections.abc import Sequence

from .._data.dataset import Dataset
from .._data.options import Options
from .._runtime import devices
from .._runtime.cost import mean_work
from .._runtime.job import sample_size
from .._runtime.population import Cell
from .._warnings import Urgent, warn

# Up to this work in an iteration, every start runs in the model itself.
_FULL_WORK = 3e6
_FEWEST_STARTS = 12
# Rough figures, for the order of magnitude of a call's time.
_WORK_A_SECOND, _ACCELERATOR_THREADS, _LEAST_WORK = 5e9, 100, 2e5
_RACE_ITERATIONS, _FULL_ITERATIONS, _FINISH_ITERATIONS, _SKETCH_WORK = 12, 50, 200, 2e6
_LONG, _HOPELESS = 600, 30 * 86400


def share_of(cells: Sequence[Cell], n_rows: int, data: Dataset) -> float:
    """The share of the usual effort that costly iterations leave."""
    return min(_FULL_WORK / mean_work(cells, n_rows, data), 1) ** 1.25


def affordable(n_starts: int, share: float) -> int:
    return max(math.ceil(n_starts * share), min(n_starts, _FEWEST_STARTS))


def check_reach(data: Dataset, cells: Sequence[Cell], options: Options, n_starts: int) -> None:
    """Say at once if the search will take long. `n_starts` is for each cell."""
    chosen = devices.chosen_devices(options.devices)
    if options.time_limit is not None:
        if len({device.process_index for device in chosen}) > 1:
            raise ValueError(
                "the processes of a cluster would not stop together; drop time_limit, or pass "
                "devices=jax.local_devices()"
            )
        return
    exhaustive, largest = options.search == "exhaustive", max(cell.k for cell in cells)
    n_rows = len(data) if exhaustive else sample_size(data, largest)
    work = max(mean_work(cells, n_rows, data), _LEAST_WORK) * len(cells)
    n_starts = min(n_starts, 10**30) if data.has_optima(largest) else 1
    if exhaustive:
        by_starts = n_starts * min(options.max_iter, _FULL_ITERATIONS) * work
    else:
        n_full = affordable(n_starts, share_of(cells, n_rows, data))
        by_starts = n_full * _RACE_ITERATIONS * work + (n_starts - n_full) * _SKETCH_WORK
    by_size = work * (min(options.max_iter, _FINISH_ITERATIONS) if largest > 1 else 2)
    threads = devices.host_threads(chosen) if chosen[0].platform == "cpu" else _ACCELERATOR_THREADS
    seconds = (by_starts + by_size) / (_WORK_A_SECOND * max(threads, len(chosen)))
    if seconds < _LONG:
        return
    if by_starts > 2 * by_size:
        cause, remedy = f"{options.n_starts} starts", "lower n_starts (--starts)"
    else:
        cause = f"{len(data)} rows of {data.p} columns with k up to {largest}"
        remedy = "use fewer columns, such as the first principal components, or a model such as VVI"
    message = f"{cause} would take roughly {_duration(seconds)}; {remedy}, or set a time_limit"
    if seconds > _HOPELESS:
        raise ValueError(message)
    warn(message, kind=Urgent)


def _duration(seconds: float) -> str:
    units = {"years": 3.15e7, "days": 86400, "hours": 3600, "minutes": 60}
    name = next(name for name, length in units.items() if seconds >= 2 * length)
    return f"{float(f'{seconds / units[name]:.1g}'):.0f} {name}"
