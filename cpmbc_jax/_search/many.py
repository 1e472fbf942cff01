"""One cell for each of many tables: the whole search, mapped over a batch of them in two calls."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data.dataset import SAMPLE, Dataset
from .._data.options import Options, Reporter
from .._ecm.rows import Observed
from .._models.base import CovarianceModel
from .._models.padding import for_kernel
from .._numerics.batching import FOREVER, Target
from .._runtime import devices
from .._runtime.compilation import Call, cast
from .._runtime.devices import Placement
from .._runtime.iterations import Iterations, Stage, finishing, screening
from .._runtime.population import Cell, Population, no_candidates, starting, take
from .._runtime.transfer import padded_table
from .candidates import Cells
from .driver import search
from .generations import search_cells
from .requests import Explore, Found, Request, Start
from .schedule import (
    MAX_GENERATIONS,
    PATIENCE_ALONE,
    SAME_FINISHED,
    exhaustive,
    halving,
    n_children,
    n_finalists,
)
from .solutions import Solution, solution_of
from .uniforms import seed_of

# Tables are padded to one of these lengths. The padding is never read.
_CAPACITIES = (SAMPLE // 16, SAMPLE // 4, SAMPLE)
_CPU_LANES, _CPU_TABLES = 2048, 32
_ACCELERATOR_LANES, _ACCELERATOR_TABLES = 16384, 512


class _Setting(NamedTuple):
    classification: bool
    target: Target
    diagonal: bool
    exhaustive: bool = False
    shape: tuple[int, int] = (0, 0)  # the most starts and components


def search_many(entries: Sequence[Request], options: Options, report: Reporter) -> Found:
    """The solution of each request, which has one cell and at most one known solution."""
    found: dict[int, Solution | None] = {}
    chosen = devices.chosen_devices(options.devices)
    places = [Placement((device,)) for device in devices.local(chosen)]
    batches, alone = _batches(entries, options, places[0])
    width = max(entry.cells[0].k for entry in entries)
    pool = ThreadPoolExecutor(devices.host_threads(places[0].devices) * len(places))
    try:
        tasks = [
            pool.submit(
                _run, [entries[i] for i in batch], size, width, options, places[turn % len(places)]
            )
            for turn, (batch, size) in enumerate(batches)
        ]
        for (batch, _), task in zip(batches, tasks):
            report(f"fitting {len(entries)} tables", len(found) / len(entries))
            found |= zip(batch, task.result())
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    for index in alone:
        report(f"fitting {len(entries)} tables", len(found) / len(entries))
        (found[index],) = search(entries[index], options)
    return [found[index] for index in range(len(entries))]


def each_with_each(
    tables: Sequence[Dataset], cells: Sequence[Cell], options: Options, report: Reporter
) -> list[Found]:
    """For each table, the solutions of the cells, all from the same search."""
    n = options.n_starts
    entries = [
        Explore(data=t, cells=[cell], n_starts=n, effort=n) for t in tables for cell in cells
    ]
    found = search_many(entries, options, report)
    return [found[at : at + len(cells)] for at in range(0, len(found), len(cells))]


def _given_starts(request: Request) -> Any:
    if isinstance(request, Explore):
        return None
    return request.init if isinstance(request, Start) else take(request.known[0].statistics, None)


def _capacity(data: Dataset) -> int:
    return next((length for length in _CAPACITIES if len(data) <= length), 0)


def _batches(
    entries: Sequence[Request], options: Options, place: Placement
) -> tuple[list[tuple[list[int], int]], list[int]]:
    """Batches of like tables, each with its padded size, and the tables too large for one."""
    alike = defaultdict(list)
    for index in sorted(
        range(len(entries)), key=lambda i: (len(entries[i].data), entries[i].cells[0].k)
    ):
        data, init = entries[index].data, _given_starts(entries[index])
        n_starts = options.n_starts if init is None else len(init.counts)
        n_piles = data.rounding and len(data.rounding.piles)
        alike[
            _capacity(data), n_starts, init is None, n_piles, data.has_gaps, data.diagonal
        ].append(index)
    lanes, tables = (
        (_ACCELERATOR_LANES, _ACCELERATOR_TABLES)
        if devices.is_accelerated(place.devices)
        else (_CPU_LANES, _CPU_TABLES)
    )
    k, p = max(entry.cells[0].k for entry in entries), entries[0].data.p
    n_moments, batches, alone = max(entry.data.n_moments for entry in entries), [], []
    for (capacity, n_starts, *_), members in alike.items():
        table_bytes = 8 * (n_starts * (12 * k * n_moments + capacity) + 8 * capacity * p)
        room = devices.memory_budget(place, options.memory_budget) // table_bytes
        if not capacity or not room:
            alone += members
            continue
        size = 1 << int(min(max(lanes // n_starts, 1), tables, room)).bit_length() - 1
        batches += [(members[at : at + size], size) for at in range(0, len(members), size)]
    return batches, alone


def _run(
    entries: list[Request], size: int, k: int, options: Options, place: Placement
) -> list[Solution | None]:
    """Tables with fewer than k components have empty ones."""
    p, diagonal, n_tables = entries[0].data.p, entries[0].data.diagonal, len(entries)
    filled = entries + entries[-1:] * (size - n_tables)
    length, real = _capacity(entries[0].data), np.arange(size) < n_tables
    each = [padded_table(entry.data, len(entry.data), length, "float64") for entry in filled]
    if any(entry.data.trim for entry in entries):
        each = [one.under(trim=entry.data.trim) for one, entry in zip(each, filled)]
    observed = jax.tree.map(lambda *parts: np.stack(parts), *each)
    models = jax.tree.map(
        lambda *c: np.array(c), *(for_kernel(e.cells[0].model, k, p, diagonal) for e in filled)
    )
    tables, init = (observed, models), _given_starts(entries[0])
    n_starts = options.n_starts if init is None else 0

    def call(function: Callable[..., Any], dtype: str, *arguments: Any) -> Any:
        where = Placement(devices.float64_devices(place.devices)) if dtype == "float64" else place
        budget = devices.memory_budget(where, options.memory_budget)
        target = Target(devices.is_accelerated(where.devices), budget)
        setting = _Setting(options.likelihood == "classification", target, diagonal)
        if function is _screen:
            most = (
                n_starts
                if entries[0].data.has_optima(k) or observed.likelihood.trim is not None
                else 1
            )
            setting = setting._replace(exhaustive=options.search == "exhaustive", shape=(most, k))
        return jax.device_get(Call(where, dtype, function, setting, cast(arguments, dtype)).run())

    if init is None:
        usual = "float32" if devices.is_accelerated(place.devices) else "float64"
        limits = min(options.max_iter, FOREVER - 1), float(options.tol)
        seed = seed_of(options.seed, 0)
        n_generations = 0 if options.clock.ends_search() else MAX_GENERATIONS
        counts = np.array([entry.cells[0].k for entry in filled]), n_starts * real
        arguments = (n_generations, seed, limits, tables, counts)
        finalists, n_collapsed = call(_screen, np.dtype(options.dtype or usual).name, *arguments)
    else:
        begun = (
            starting(np.zeros(len(init.counts), np.int32), _given_starts(one)) for one in filled
        )
        finalists, n_collapsed = jax.tree.map(lambda *parts: np.stack(parts), *begun), 0 * real
    stage = Stage(options.max_iter + 1, float(options.tol), cold=init is not None, accelerate=True)
    finished = call(_finish, "float64", stage, tables, finalists.marking(~real[:, None]))
    found: Found = [None] * n_tables
    for i, (data, (cell,)) in enumerate((entry.data, entry.cells) for entry in entries):
        if (own := take(finished, i).ranked()[0]).size:
            solution = solution_of(data, cell, own, own.take(0), options.tol, len(data))
            found[i] = solution._replace(n_starts=n_starts, n_collapsed=int(n_collapsed[i]))
    return found


def _screen(
    setting: _Setting, n_generations: Array, seed: Array, limits: Any, tables: Any, counts: Any
) -> tuple[Population, Array]:
    """For each table, the candidates worth finishing and the number of starts that collapsed."""
    most, width = setting.shape
    schedule = halving(most, most, n_generations).within(limits[0], jnp.minimum)
    if setting.exhaustive:
        schedule = exhaustive(limits[0], limits[1], n_finalists(most))

    schedule = schedule._replace(patience=PATIENCE_ALONE)

    def one(table: tuple[Observed, CovarianceModel], counts: Any) -> tuple[Population, Array]:
        iterations = Iterations(*table, screening(table[1], setting.classification), setting.target)
        (k, n_starts), X = (count[None] for count in counts), table[0].table.X
        cells = Cells.apart(k, table[1]._shares_axes(), n_children(most) * (n_starts > 0))
        size = schedule.n_slots(most, n_children(most))
        slots = no_candidates(jnp, size, width, X.shape[1], X.dtype, setting.diagonal)
        search = (iterations.advance, table[0], schedule, cells, jnp.minimum(n_starts, most), slots)
        best, failed = search_cells(seed, *search)
        return best.take(slice(n_finalists(most) // 2)), failed[0]

    return jax.vmap(one)(tables, counts)


def _finish(setting: _Setting, stage: Stage, tables: Any, finalists: Population) -> Population:
    def one(table: tuple[Observed, CovarianceModel], own: Population) -> Population:
        iterations = Iterations(*table, finishing(setting.classification), setting.target)
        return iterations.advance(own, stage).distinct(SAME_FINISHED * table[0].table.weights.sum())

    return jax.vmap(one)(tables, finalists)
