"""One cell for each of many tables: the whole search, mapped over a batch of them in two calls."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._data.dataset import SAMPLE, Dataset
from .._data.options import Options, Reporter
from .._ecm.loop import Status
from .._ecm.rows import Observed
from .._models.base import CovarianceModel
from .._numerics.batching import Target
from .._runtime import devices
from .._runtime.arena import Arena, finishing, screening
from .._runtime.compilation import Call, cast
from .._runtime.devices import Placement
from .._runtime.population import Cell, Population, starting, take
from .contest import contest
from .driver import search
from .plan import Plan
from .race import MAX_GENERATIONS, SAME_FINISHED, Heat, n_finalists
from .resident import drawn, leaders, run_heat, same
from .solutions import Solution, solution_of

# Tables are padded to one of these lengths. The padding is never read.
_CAPACITIES = (SAMPLE // 16, SAMPLE // 4, SAMPLE)
_CPU_LANES, _CPU_TABLES = 2048, 32
_ACCELERATOR_LANES, _ACCELERATOR_TABLES = 16384, 512


class Entry(NamedTuple):
    """A table, and what to fit to it."""

    data: Dataset
    cell: Cell
    init: Any  # the `Statistics` of given starts, or None


class _Setting(NamedTuple):
    classification: bool
    exhaustive: bool
    target: Target


def search_many(
    entries: Sequence[Entry], options: Options, report: Reporter
) -> Iterator[tuple[int, Solution | None]]:
    """The number of each entry with its solution, as the batches finish."""
    if not entries:
        return
    chosen = devices.chosen_devices(options.devices)
    places = [Placement((device,)) for device in devices.local(chosen)]
    devices.float64_devices(chosen)  # refuses at once where nothing could finish
    batches, alone = _batches(entries, options, places[0])
    done, width = 0, max(entry.cell.k for entry in entries)
    pool = ThreadPoolExecutor(devices.host_threads(places[0].devices) * len(places))
    try:
        tasks = [
            pool.submit(
                _run, [entries[i] for i in batch], size, width, options, places[turn % len(places)]
            )
            for turn, (batch, size) in enumerate(batches)
        ]
        for (batch, _), task in zip(batches, tasks):
            report(f"fitting {len(entries)} tables", done / len(entries))
            yield from zip(batch, task.result())
            done += len(batch)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    for done, index in enumerate(alone, len(entries) - len(alone)):
        report(f"fitting {len(entries)} tables", done / len(entries))
        data, cell, init = entries[index]
        plan = Plan(options.n_starts, init, breeding=options.n_starts)
        yield index, search(data, [cell], options, lambda *_: None, plan)[0]


def _capacity(data: Dataset) -> int:
    return next((length for length in _CAPACITIES if len(data) <= length), 0)


def _batches(
    entries: Sequence[Entry], options: Options, place: Placement
) -> tuple[list[tuple[list[int], int]], list[int]]:
    """Batches of like tables, each with its padded size, and the tables too large for one."""
    alike = defaultdict(list)
    for index in sorted(
        range(len(entries)), key=lambda i: (len(entries[i].data), entries[i].cell.k)
    ):
        data, _, init = entries[index]
        n_starts = options.n_starts if init is None else len(init.counts)
        alike[_capacity(data), n_starts, init is None, data.rounding is None, data.has_gaps].append(
            index
        )
    lanes, tables = (
        (_ACCELERATOR_LANES, _ACCELERATOR_TABLES)
        if devices.is_accelerated(place.devices)
        else (_CPU_LANES, _CPU_TABLES)
    )
    k, p = max(entry.cell.k for entry in entries), entries[0].data.p
    batches, alone = [], []
    for (capacity, n_starts, *_), members in alike.items():
        table_bytes = 8 * (n_starts * (12 * k * (p + 1) ** 2 + capacity) + 8 * capacity * p)
        room = devices.memory_budget(place, options.memory_budget) // table_bytes
        if not capacity or not room:
            alone += members
            continue
        size = 1 << int(min(max(lanes // n_starts, 1), tables, room)).bit_length() - 1
        batches += [(members[at : at + size], size) for at in range(0, len(members), size)]
    return batches, alone


def _observed(entries: Sequence[Entry], dtype: str) -> Observed:
    length, p = _capacity(entries[0].data), entries[0].data.p
    X, weights = np.zeros((len(entries), length, p), dtype), np.zeros((len(entries), length), dtype)
    for i, (data, _, _) in enumerate(entries):
        X[i, : len(data)], weights[i, : len(data)] = data.read(slice(None))
    trim = np.array([data.trim for data, _, _ in entries], dtype)
    n_rows = np.array([len(data) for data, _, _ in entries], np.int32)
    rest = ((data.blur, data.extras) for data, _, _ in entries)
    blur, extras = jax.tree.map(lambda *parts: np.stack(parts), *rest)
    return Observed(X, weights, None, trim if trim.any() else None, n_rows, None, blur, extras)  # type: ignore[arg-type]


def _run(
    entries: list[Entry], size: int, k: int, options: Options, place: Placement
) -> list[Solution | None]:
    """Tables with fewer than k components have empty ones."""
    p, n_tables = entries[0].data.p, len(entries)
    filled = entries + entries[-1:] * (size - n_tables)
    observed, real = _observed(filled, "float64"), np.arange(size) < n_tables
    models = jax.tree.map(
        lambda *c: np.array(c), *(e.cell.model.for_shared_kernel(k, p) for e in filled)
    )
    limits = np.int32(options.max_iter), np.float64(options.tol)

    def call(function: Callable[..., Any], dtype: str, *arguments: Any) -> Any:
        where = Placement(devices.float64_devices(place.devices)) if dtype == "float64" else place
        target = Target(
            devices.is_accelerated(where.devices),
            devices.memory_budget(where, options.memory_budget),
        )
        exhaustive = options.search == "exhaustive" and function is _screen
        setting = _Setting(options.likelihood == "classification", exhaustive, target)
        arguments = cast((observed, models, real, *limits, *arguments), dtype)
        return jax.device_get(Call(where, dtype, function, setting, arguments).run())

    n_collapsed = np.zeros(size, int)
    if entries[0].init is None:
        dtype = np.dtype(
            options.dtype or ("float32" if devices.is_accelerated(place.devices) else "float64")
        ).name
        # These are the numbers from which `fit` would draw the starts of each table.
        rng = np.random.default_rng([options.seed, 1])
        several = k > 1 or observed.trim is not None or options.is_noisy
        uniforms = rng.random((options.n_starts if several else 1, k, p + 1))
        seed = rng.integers(2**31, dtype=np.int32)
        n_generations = np.int32(0 if options.clock.ends_search() else MAX_GENERATIONS)
        ks = np.array([entry.cell.k for entry in filled], np.int32)
        finalists, n_collapsed = call(_screen, dtype, ks, uniforms, seed, n_generations)
    else:
        each = (starting(np.zeros(len(e.init.counts), np.int32), e.init) for e in filled)
        finalists = jax.tree.map(lambda *parts: np.stack(parts), *each)
    finished = call(_finish, "float64", finalists, np.bool_(entries[0].init is not None))
    ranked = (take(finished, i).ranked()[0] for i in range(n_tables))
    found = (
        solution_of(entry.cell, own, own, 0, options.tol, failed)
        for entry, own, failed in zip(entries, ranked, n_collapsed)
    )
    n_starts = options.n_starts if entries[0].init is None else 0
    return [solution and solution._replace(n_starts=n_starts) for solution in found]


def _screen(
    setting: _Setting,
    observed: Observed,
    models: CovarianceModel,
    real: Array,
    max_iter: Array,
    tol: Array,
    ks: Array,
    uniforms: Array,
    seed: Array,
    n_generations: Array,
) -> tuple[Population, Array]:
    """For each table, the candidates worth finishing and the number of starts that collapsed."""

    def one(
        observed: Observed, model: CovarianceModel, real: Array, k: Array
    ) -> tuple[Population, Array]:
        arena = Arena(observed, model, screening(model, setting.classification), setting.target)
        starts = drawn(observed, uniforms, jnp.full(len(uniforms), k)).dropping(~real)
        if setting.exhaustive:
            found = run_heat(arena, starts, Heat(max_iter + 1, None, cold=True), tol)
            n_collapsed = (found.status == Status.COLLAPSED.value).sum(dtype=jnp.int32)
        else:
            key = jax.random.key(seed)
            found, n_collapsed = contest(key, arena, starts, n_generations, max_iter, k)
        return leaders(found, same(observed), n_finalists(len(uniforms)) // 2), n_collapsed

    return jax.vmap(one)(observed, models, real, ks)


def _finish(
    setting: _Setting,
    observed: Observed,
    models: CovarianceModel,
    real: Array,
    max_iter: Array,
    tol: Array,
    finalists: Population,
    cold: Array,
) -> Population:
    def one(observed: Observed, model: CovarianceModel, real: Array, own: Population) -> Population:
        arena = Arena(observed, model, finishing(setting.classification), setting.target)
        found = run_heat(arena, own.dropping(~real), Heat(max_iter + 1, None, cold, True), tol)
        return found.distinct(same(observed, SAME_FINISHED))

    return jax.vmap(one)(observed, models, real, finalists)
