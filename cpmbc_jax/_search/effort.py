"""How much search a problem gets, and how long that will take."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from .._data.dataset import Dataset
from .._data.options import Options
from .._numerics.batching import FOREVER
from .._runtime import devices
from .._runtime.iterations import Stage
from .._runtime.kernel_choice import mean_work
from .._runtime.population import Cell
from .._runtime.runner import Runner, sample_size
from .._warnings import Urgent, warn
from . import schedule
from .grid import places_of
from .requests import Accuracy, Explore, Extend, Request, Start
from .schedule import COARSE_TOL, MOST_LEADERS, SCREENING_TOL, Schedule, n_children, n_finalists

# For the order of magnitude of a call's time.
_WORK_A_SECOND, _ACCELERATOR_THREADS, _LEAST_WORK = 5e9, 100, 2e5
_RACE_ITERATIONS, _FULL_ITERATIONS, _FINISH_ITERATIONS, _SIFTING_WORK = 12, 50, 200, 2e6
_LONG, _HOPELESS = 600, 30 * 86400


class Effort(NamedTuple):
    """The numbers for one search. The counts of starts and children are for each cell."""

    schedule: Schedule
    n_rows: int
    n_starts: int  # random ones
    batch: int = 0  # of those in one generation, unless the schedule fills the slots
    n_children: int = 0
    n_sifted: int = 0  # further starts, which k-means picks from all that were asked for
    stretch: int = 1  # the generations between two looks at the clock
    n_slots: int = 0  # of a population on the devices
    n_returned: int = 0  # if any, one call is the whole search, and returns so many leaders


def is_exhaustive(options: Options, request: Request) -> bool:
    return options.search == "exhaustive" and not request.known


def effort_of(runner: Runner, request: Explore) -> Effort:
    effort = (_on_devices if runner.is_accelerated else _on_host)(runner, request)
    return effort._replace(schedule=effort.schedule.within(runner.options.max_iter))


def _on_host(runner: Runner, request: Explore) -> Effort:
    data, options, n_cells = runner.data, runner.options, len(runner.cells)
    room = min(schedule.BATCH_BYTES // (16 * runner.width * data.n_moments), schedule.LARGEST_BATCH)
    most = max(room // n_cells, schedule.FEWEST_STARTS)
    if is_exhaustive(options, request):
        steps = schedule.exhaustive(options.max_iter, options.tol, n_finalists(request.n_starts))
        return Effort(steps, n_rows=len(data), n_starts=request.n_starts, batch=most)
    focus = [runner.cells[i] for i in places_of(runner, request.focus)] or runner.cells
    share = _share(focus, runner.sample, data)
    n_starts, effort = _affordable(request.n_starts, share), _affordable(request.effort, share)
    n_sifted = min(n_starts // 2, most) if n_starts < request.n_starts else 0
    batch = math.ceil(n_starts / max(math.ceil(n_starts / most), 1))
    n_generations = min(request.generations, max(round(request.generations * share**0.5), 2))
    if (k := min(cell.k for cell in focus)) >= schedule.MANY_COMPONENTS:
        fewest = min(k // schedule.COMPONENTS_OF_A_GENERATION, request.generations)
        n_generations = max(n_generations, fewest)
    coarse = request.accuracy is Accuracy.PRELIMINARY and not request.focus
    steps = schedule.halving(batch, effort, n_generations, COARSE_TOL if coarse else SCREENING_TOL)
    patience = schedule.PATIENCE_WITH_MANY if k >= schedule.MANY_COMPONENTS else steps.patience
    steps = steps._replace(turn=request.turn, patience=patience)
    steps.of_starts[0] = steps.of_starts[0]._replace(on_half=runner.sample < len(data))
    steps = steps._replace(n_leaders=n_finalists(max(n_starts, effort)))
    count = (
        min(n_children(effort), max(room // len(focus), schedule.FEWEST_STARTS)) if effort else 0
    )
    if not n_starts:  # the known solutions have only to be scored
        steps = steps._replace(of_starts=[Stage(1, SCREENING_TOL)])
    if isinstance(request, Extend):
        stages = [Stage(3, SCREENING_TOL, 1, cold=True), Stage(24, COARSE_TOL, accelerate=True)]
        steps, count = steps._replace(of_children=stages, n_generations=1), 2
    return Effort(
        steps, runner.sample, n_starts - n_sifted, batch, n_children=count, n_sifted=n_sifted
    )


def _on_devices(runner: Runner, request: Explore) -> Effort:
    options, n_cells = runner.options, len(runner.cells)
    size = _n_slots(request, runner.cells, options, runner.grid if runner.competing else ())
    if is_exhaustive(options, request):
        n_leaders = min(n_finalists(request.n_starts), size // n_cells // 3)
        steps = schedule.exhaustive(options.max_iter, options.tol, n_leaders, cold=None)
        batch = size // n_cells - n_leaders - 2
        return Effort(steps, len(runner.data), request.n_starts, batch=batch, n_slots=size)
    steps = schedule.constant_width(request.generations if request.effort else 0, request.effort)
    stretch = 12 if options.time_limit is None else 4
    effort = Effort(
        steps, runner.sample, request.n_starts, n_children=size // n_cells, n_slots=size
    )
    fits = n_cells == 1 >= len(request.known) and request.n_starts + len(request.known) <= size
    if fits and options.time_limit is None and not runner.competing:
        return effort._replace(stretch=FOREVER, n_returned=MOST_LEADERS)
    return effort._replace(stretch=stretch)


def _n_slots(
    request: Explore, cells: Sequence[Cell], options: Options, grid: Sequence[Cell] = ()
) -> int:
    """The size of a population on the devices. All searches of a selection have the same."""
    chosen = devices.chosen_devices(options.devices)
    width = devices.padded_components(max(cell.k for cell in [*cells, *grid]))
    most = devices.most_candidates(
        devices.Placement(chosen), options, width, request.data.n_moments
    )
    wanted = 8 * options.n_starts if grid else max(request.n_starts, request.effort) * len(cells)
    size = min(max(wanted, schedule.FEWEST_SLOTS), schedule.MOST_SLOTS, most)
    size = max(size, math.ceil(schedule.SLOTS_OF_A_CELL * max(len(cells), len(grid)) / len(chosen)))
    return len(chosen) << (size - 1).bit_length()


def _share(cells: Sequence[Cell], n_rows: int, data: Dataset) -> float:
    """The share of the usual effort that costly iterations leave."""
    return min(schedule.FULL_WORK / mean_work(cells, n_rows, data), 1) ** 1.25


def _affordable(n_starts: int, share: float) -> int:
    return max(math.ceil(n_starts * share), min(n_starts, schedule.FEWEST_STARTS))


def n_running(request: Explore, options: Options) -> int:
    """How many candidates of a cell run in the model itself, in the shortest likely search."""
    data, cells, n_starts = request.data, request.cells, min(request.n_starts, 10**30)
    if devices.is_accelerated(devices.chosen_devices(options.devices)):
        size = _n_slots(request, cells, options)
        return n_starts + size // len(cells) * (1 + schedule.constant_width(0, 0).patience)
    return _affordable(n_starts, _share(cells, sample_size(data, max(c.k for c in cells)), data))


def gains_by_a_pilot(request: Request, options: Options, is_wide: bool) -> bool:
    """Whether a narrow search takes much less time than this one.

    It does not on an accelerator, nor on a wide table whose search has only its fewest starts.
    """
    if not isinstance(request, Explore) or options.search != "race" or request.cells[0].k == 1:
        return False
    on_host = not devices.is_accelerated(devices.chosen_devices(options.devices))
    return on_host and (not is_wide or n_running(request, options) > schedule.FEWEST_STARTS)


def check_duration(request: Request, options: Options, times: int = 1) -> None:
    """Say at once if so many such searches will take long."""
    data, cells = request.data, request.cells
    chosen = devices.chosen_devices(options.devices)
    devices.float64_devices(chosen)  # refuses at once where nothing could finish
    if options.time_limit is not None:
        if len({device.process_index for device in chosen}) > 1:
            raise ValueError(
                "the processes of a cluster would not stop together; drop time_limit, or pass "
                "devices=jax.local_devices()"
            )
        return
    exhaustive, largest = options.search == "exhaustive", max(cell.k for cell in cells)
    n_rows = len(data) if exhaustive else sample_size(data, largest)
    work = max(mean_work(cells, n_rows, data), _LEAST_WORK) * len(cells) * times
    if isinstance(request, Explore) and data.has_optima(largest) and not exhaustive:
        n_full = n_running(request, options)
        n_sifted = max(min(request.n_starts, 10**30) - n_full, 0)
        by_starts = n_full * _RACE_ITERATIONS * work + n_sifted * _SIFTING_WORK
    else:
        n_starts = min(getattr(request, "n_starts", 1), 10**30) if data.has_optima(largest) else 1
        n_starts = len(request.init.counts) if isinstance(request, Start) else n_starts
        by_starts = n_starts * min(options.max_iter, _FULL_ITERATIONS) * work
    by_size = work * (min(options.max_iter, _FINISH_ITERATIONS) if largest > 1 else 2)
    threads = devices.host_threads(chosen) if chosen[0].platform == "cpu" else _ACCELERATOR_THREADS
    seconds = (by_starts + by_size) / (_WORK_A_SECOND * max(threads, len(chosen)))
    if seconds < _LONG:
        return
    if by_starts > 2 * by_size:
        cause, remedy = f"{options.n_starts} starts", "lower n_starts (--starts)"
    else:
        cause = f"{len(data)} rows of {data.p} columns with k up to {largest}"
        remedy = "use the first principal components (subspace=10), or a model such as VVI"
    message = f"{cause} would take roughly {_duration(seconds)}; {remedy}, or set a time_limit"
    if seconds > _HOPELESS:
        raise ValueError(message)
    warn(message, kind=Urgent)


def _duration(seconds: float) -> str:
    units = {"years": 3.15e7, "days": 86400, "hours": 3600, "minutes": 60}
    name = next(name for name, length in units.items() if seconds >= 2 * length)
    return f"{float(f'{seconds / units[name]:.1g}'):.0f} {name}"
