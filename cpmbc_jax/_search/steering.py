"""An accelerator's plan: few, full calls, between which the host deals out the places."""

import contextlib
import math

import numpy as np

from .._ecm.expectation import WIDEST_EXPANDED
from .._ecm.loop import STRIDE, Status
from .._ecm.state import Statistics
from .._numerics.batching import FOREVER
from .._runtime.arena import screening
from .._runtime.board import Board
from .._runtime.board_kernels import Setting
from .._runtime.compilation import cast
from .._runtime.devices import Placement
from .._runtime.population import Population, starting
from . import grid
from .generations import Course, Tally, generations, shadow
from .moves import Orders
from .plan import Plan, as_population, contenders, places_of
from .race import SAME_SCREENED, SCREENING_TOL, n_finalists, patience
from .resident import Roles

_FEWEST_PLACES, _MOST_PLACES = 64, 8192  # for each device
_PLACES_OF_A_CELL = 4  # at least: three leaders, and one candidate that was rescued
_MOST_FINISHED = 16
_ITERATIONS, _GENERATIONS, _MOST_CALLS = 2 * STRIDE, 4, 6


class _Unresolved(Exception):
    """This form of the E-step fails on too many candidates in float32."""


def screen_widely(
    board: Board, rng: np.random.Generator, plan: Plan, collapsed: np.ndarray
) -> Population:
    """The few of each cell that are worth finishing, from the cheapest form that resolves them."""
    bounds = (model.implied_bounds(k, board.data.p) for k, model in board.cells)
    # Where components may truly collapse, float32 could not tell that from its own rounding.
    if board.dtype == "float32" and all(b is None or b.overall < math.inf for b in bounds):
        for form in ("expanded", "centred")[board.data.p > WIDEST_EXPANDED :]:
            with contextlib.suppress(_Unresolved):
                return _Steering(board, rng, plan, collapsed, form).finalists()
    if board.has_float64:
        board.dtype = "float64"
    return _Steering(board, rng, plan, collapsed, "either").finalists()


def _earlier_in_cell(marked: np.ndarray, place: np.ndarray) -> np.ndarray:
    """For each place, how many before it in its cell are marked."""
    earlier = np.cumsum(marked) - marked
    return earlier - earlier[np.arange(len(place)) - place]


class _Steering:
    """In the "either" form a candidate that fails has collapsed. Otherwise it may be rescued."""

    def __init__(
        self,
        board: Board,
        rng: np.random.Generator,
        plan: Plan,
        collapsed: np.ndarray,
        form: str,
    ) -> None:
        self.board, self.rng, self.plan, self.collapsed = board, rng, plan, collapsed
        self.careful, self.placement = form == "either", Placement(board.devices)
        options, n_cells, n_devices = board.options, len(board.cells), len(board.devices)
        self.exhaustive = options.search == "exhaustive" and not plan.known
        self.n_rows = len(board.data) if self.exhaustive else board.sample
        self.same = SAME_SCREENED * board.weight(self.n_rows)

        # Both stages of a selection get the same width, and so share a kernel.
        wanted = (
            8 * options.n_starts if plan.competing else max(plan.n_starts, plan.breeding) * n_cells
        )
        places = min(max(wanted, _FEWEST_PLACES), _MOST_PLACES, board.affordable(self.placement))
        places = max(places, math.ceil((_PLACES_OF_A_CELL + 2) * n_cells / n_devices))
        places = 1 << (places - 1).bit_length()
        self.size = places * n_devices
        # With one cell the host has no places to deal out, and the device can tell when to stop.
        self.at_once = n_cells == 1 and plan.n_starts <= self.size and not self.exhaustive
        self.at_once &= options.time_limit is None and len(plan.known) <= 1
        models = board.contestants.models
        methods = [screening(model, options.likelihood == "classification") for model in models]
        methods = [method._replace(scheme=method.scheme._replace(form=form)) for method in methods]
        self.observed = board.rows(self.placement, board.dtype, self.n_rows)
        whitened = not (board.data.has_gaps or any(method.scheme.diagonal for method in methods))
        if form == "expanded" and whitened:
            self.observed = self.observed._replace(frame=cast(board.data.frame, board.dtype))
        tile = board.target(self.placement, places if len(models) == 1 else places // 8)
        self.setting = Setting(tuple(methods), tile, n_devices, 2 * _MOST_FINISHED * self.at_once)

    def finalists(self) -> Population:
        plan = self.plan
        population = self._draw() if plan.n_starts else self._seed()
        if not (self.exhaustive or self.at_once) and plan.breeding:
            population = self._evolve(population)
        population, places = population.distinct(self.same).ranked()
        rescued = population.cell < 0
        worthy = places < np.where(rescued, 1, n_finalists(max(plan.n_starts, plan.breeding)) // 2)
        if self.careful:
            # A leader that still moves may be on its way to a collapse.
            settled = np.flatnonzero(population.status == Status.CONVERGED)
            worthy[settled[np.unique(population.cell[settled], return_index=True)[1]]] = True
        if self.exhaustive:
            worthy &= (places == 0) | (population.status == Status.CONVERGED)
        cells = np.where(rescued, shadow(population.cell), population.cell)
        return population._replace(cell=cells).take(worthy)

    def _draw(self) -> Population:
        """Random starts in every free place, until each cell has had its own."""
        board = self.board
        board.stage = f"screening {self.plan.n_starts} starts"
        vectors = np.zeros((1, board.width, board.data.p))
        nothing = Statistics(vectors[..., 0], vectors, vectors[..., None] * vectors[:, :, None])  # type: ignore[arg-type]
        population = board.adopt(starting(np.zeros(1, int), nothing)).dropping(np.ones(1, bool))
        left = np.where(board.data.has_optima(board.ks), self.plan.n_starts, 1)
        n_calls = 0
        while left.any() and not (n_calls and board.options.clock.ends_search()):
            roles, place = self._roles(left)
            cell = roles.orders.cell
            free = (roles.rank == FOREVER) | (n_calls == 0)
            if self.exhaustive:
                surplus = _earlier_in_cell(free, place) >= left[cell]
                roles = roles._replace(source=np.where(surplus, np.int32(FOREVER), cell))
            left = np.maximum(left - np.bincount(cell, free, len(left)), 0)
            # The last of these calls goes on to breed.
            breeding = not (left.any() or self.exhaustive) and board.ks.max() > 1
            n_generations = _GENERATIONS if breeding else 1
            population, tally = self._run(population, roles, n_generations, fresh=True)
            if self.careful:
                np.add.at(self.collapsed, cell, tally.failed_starts)
            n_calls += 1
        return population

    def _seed(self) -> Population:
        """Each cell from the nearest known solutions."""
        board, known = self.board, self.plan.known
        board.stage = f"seeding {len(board.cells)} cells"
        if self.at_once:
            seeds = board.adopt(as_population(board, known))
            return self._run(seeds, self._roles(np.ones(1))[0], _GENERATIONS)[0]
        near = grid.nearest(board.cells, [solution.cell for solution in known], board.data.p, 0)
        roles, place = self._roles(np.ones(len(near)))
        sources = np.concatenate(
            [np.resize(s, n) for s, n in zip(near, np.bincount(roles.orders.cell))]
        )
        unchanged = place < np.array([len(s) for s in near])[roles.orders.cell]
        # The known solutions get cells of their own, after the others.
        roles = roles._replace(
            orders=roles.orders._replace(unchanged=unchanged),
            source=(len(near) + sources).astype(np.int32),
        )
        seeds = board.adopt(as_population(board, known))
        return self._run(seeds._replace(cell=len(near) + np.arange(len(known))), roles, 1)[0]

    def _evolve(self, population: Population) -> Population:
        """Breed until each cell has had many children without a gain."""
        board, n_cells = self.board, len(self.board.cells)
        near = [grid.nearest(board.cells, board.cells, board.data.p, step) for step in (0, -1, 1)]
        neighbours = np.array(
            [
                [np.resize(one if len(one) else [i], 8) for one in steps]
                for i, steps in enumerate(zip(*near))
            ]
        )
        barren, records = np.zeros(n_cells), None
        for number in range(1, min(_MOST_CALLS, self.plan.generations)):
            real = population.take(population.cell >= 0)
            settled = real.take(real.status == Status.CONVERGED).distinct(self.same)
            latest = real.records(n_cells)
            if records is not None:
                barren[latest > records + 10 * self.same] = 0
            effort = np.full(n_cells, float(self.plan.breeding))
            if self.plan.focus:
                effort *= np.isin(np.arange(n_cells), places_of(board, self.plan.focus))
            elif self.plan.competing:
                effort[contenders(board, real, self.n_rows)] += board.options.n_starts
            allowance = effort * patience(np.bincount(settled.cell, minlength=n_cells))
            effort[(barren >= allowance) | (board.ks == 1) | np.isneginf(latest)] = 0
            if not effort.any() or board.options.clock.ends_search():
                break
            board.stage = f"improving the leaders, round {number}"
            roles = self._with_neighbours(self._roles(effort)[0], neighbours, np.isfinite(latest))
            population, _ = self._run(population, roles, _GENERATIONS)
            barren += _GENERATIONS * np.bincount(roles.orders.cell, roles.rank == FOREVER, n_cells)
            records = latest
        return population

    def _with_neighbours(self, roles: Roles, neighbours: np.ndarray, served: np.ndarray) -> Roles:
        """Of five children, one each has its parent in a cell with k, k - 1 and k + 1."""
        cell, step = roles.orders.cell, self.rng.integers(5, size=self.size)
        other = neighbours[cell, step % 3, self.rng.integers(neighbours.shape[2], size=self.size)]
        source = np.where((step < 3) & served[other], other, cell).astype(np.int32)
        # A neighbour's leader with the same k is offered once as it is.
        unchanged = np.zeros(self.size, bool)
        pairs = np.where(roles.rank == FOREVER, cell * len(served) + source, -1)
        unchanged[np.unique(pairs, return_index=True)[1]] = True
        unchanged &= (source != cell) & (step == 0)
        return roles._replace(orders=roles.orders._replace(unchanged=unchanged), source=source)

    def _roles(self, effort: np.ndarray) -> tuple[Roles, np.ndarray]:
        """Places in proportion to each cell's effort, and the number of each within its cell."""
        board = self.board
        spare = self.size - _PLACES_OF_A_CELL * len(effort)
        ends = np.round(np.cumsum(effort) / effort.sum() * spare).astype(int)
        shares = _PLACES_OF_A_CELL + np.diff(ends, prepend=0)
        cell = np.repeat(np.arange(len(effort), dtype=np.int32), shares)
        place = np.arange(self.size) - (np.cumsum(shares) - shares)[cell]
        kept = np.maximum(shares // 8, _PLACES_OF_A_CELL)[cell]
        rank = np.where(place < kept, np.maximum(place - 1, 0), FOREVER).astype(np.int32)
        shared = np.array([model.rotation not in "IV" for _, model in board.cells])
        orders = Orders(cell, board.ks[cell].astype(np.int32), place < 0, shared[cell])
        return Roles(orders, cell, np.where(place == 0, shadow(cell), cell), rank), place

    def _run(
        self, population: Population, roles: Roles, n_generations: int, fresh: bool = False
    ) -> tuple[Population, Tally]:
        board, options = self.board, self.board.options
        n_iter = options.max_iter + 1 if self.exhaustive else min(_ITERATIONS, options.max_iter + 1)
        allowance = float(n_generations)
        if self.at_once and self.plan.breeding and n_generations > 1:
            n_generations *= min(_MOST_CALLS, self.plan.generations)
            allowance = self.plan.breeding / np.sum(roles.rank == FOREVER)
        course = Course(
            self.rng.integers(2**31, dtype=np.int32),
            np.int32(n_generations),
            np.float64(allowance),
            np.bool_(fresh),
            np.int32(n_iter),
            np.float64(options.tol if self.exhaustive else SCREENING_TOL),
            np.bool_(not self.exhaustive),
            np.bool_(not self.careful),
        )
        kernel = (generations, self.setting, self.placement, self.observed)
        population, tally = board.run(*kernel, population, roles.orders.cell, roles, course)
        board.note(population, self.n_rows)
        served = np.isin(np.arange(len(board.cells)), population.cell[population.sound])
        if not self.careful and (tally.n_failed > tally.n_run / 8 or not served.all()):
            raise _Unresolved
        return population, tally
