"""A whole search: the screening and the finish, for any number of cells."""

from collections.abc import Sequence

import numpy as np

from .._data.options import Options, Reporter
from .._runtime.device_runner import DeviceRunner
from .._runtime.devices import chosen_devices, is_accelerated
from .._runtime.host_runner import HostRunner
from .._runtime.population import Cell, Population, join, padded, starting
from .._runtime.progress import silent
from .._runtime.runner import Runner
from .effort import is_exhaustive
from .finishing import contenders, exact_stage, finish, grow, respect_nesting
from .grid import places_of, representatives
from .requests import Accuracy, Explore, Extend, Found, Request, Start
from .same_call import check_same_call
from .schedule import COARSE_TOL, PRELIMINARY_ITERATIONS
from .screening import finalists, screen, unchanged
from .solutions import Optimum as Optimum  # pickles of the first release look for it here
from .solutions import solution_of


def search(
    request: Request, options: Options, report: Reporter = silent, grid: Sequence[Cell] = ()
) -> Found:
    """The `grid` is that of a selection, whose cells compete by BIC and share their kernels."""
    data, preliminary = request.data, request.accuracy is Accuracy.PRELIMINARY
    distinct, position = np.unique(representatives(request.cells, data.p), return_inverse=True)
    cells = [request.cells[i] for i in distinct]
    kind = DeviceRunner if is_accelerated(chosen_devices(options.devices)) else HostRunner

    def tell(stage: str, done: float) -> None:
        report(request.stage + stage, done)

    with kind(data, cells, options, tell, grid) as runner:
        check_same_call(runner, request)
        population, collapsed = _candidates(runner, request)
        if preliminary:
            rough = np.ones(len(cells), bool)
            stage = exact_stage(options, PRELIMINARY_ITERATIONS, COARSE_TOL)
            unscored = population.waiting | population.stalled
            population = runner.run_on_sample(population, unscored, stage)
        else:
            population, rough = _finished(runner, request, population)
        population, places = population.ranked()
        best = runner.fetch(population.take(places == 0))
    found: Found = [None] * len(cells)
    n_starts = request.n_starts if isinstance(request, Explore) else 0
    n_rows, scores = runner.sample if preliminary else len(data), population.scores
    for place, i in enumerate(best.cell):
        own, tol = scores.take(scores.cell == i), COARSE_TOL if rough[i] else options.tol
        found[i] = solution_of(data, cells[i], own, best.take(place), tol, n_rows)._replace(
            rough=bool(rough[i]), n_starts=n_starts, n_collapsed=int(collapsed[i])
        )
    return [(one := found[i]) and one._replace(cell=c) for c, i in zip(request.cells, position)]


def _candidates(runner: Runner, request: Request) -> tuple[Population, np.ndarray]:
    """The few of each cell that are worth finishing, and how many of its starts collapsed."""
    n_cells, goes_on = len(runner.cells), request.accuracy is not Accuracy.PRELIMINARY
    none = np.zeros(n_cells, int)
    if isinstance(request, Start):
        cells, starts = np.indices((n_cells, len(request.init.counts))).reshape(2, -1)
        given = starting(cells[: starts.max() + 1], padded(request.init, runner.width))
        return runner.adopt(given.take(starts)._replace(cell=cells)), none
    if not isinstance(request, Explore):
        population = runner.adopt(unchanged(runner, request.known))
        if goes_on and request.accuracy is not Accuracy.FULL and runner.sample < len(runner.data):
            stage = exact_stage(runner.options, 2, COARSE_TOL)
            population = runner.run_on_sample(population, population.sound, stage)
            population = grow(runner, population, culling=True)
        return population, none
    population, collapsed = screen(runner, request)
    if goes_on and not is_exhaustive(runner.options, request):
        population = grow(runner, population)
    population = finalists(runner, request, population)
    if request.known and goes_on and (isinstance(request, Extend) or runner.is_accelerated):
        # Cheap steps may lose a little of what exact ones had gained.
        copies = runner.adopt(unchanged(runner, request.known))
        population = join([population, copies._replace(hits=0 * copies.hits)])
    return population, collapsed


def _finished(
    runner: Runner, request: Request, population: Population
) -> tuple[Population, np.ndarray]:
    """The optima, and which cells did not have to meet the tolerance."""
    coarse, cheap = request.accuracy is not Accuracy.FULL, request.accuracy is Accuracy.APPROXIMATE
    tol, cold = COARSE_TOL if coarse else runner.options.tol, isinstance(request, Start)
    if runner.options.clock.was_cut:
        population = population.best(1)
    population = finish(runner, population, population.sound, tol, cold=cold, cheap=cheap)
    population = respect_nesting(runner, population, tol, cheap)
    rough = np.full(len(runner.cells), coarse)
    if coarse:
        rough[contenders(runner, population)] = False
        rough[places_of(runner, request.focus)] = False
        population = finish(runner, population, ~rough[population.cell], runner.options.tol)
        population = respect_nesting(runner, population, tol)
    return population, rough
