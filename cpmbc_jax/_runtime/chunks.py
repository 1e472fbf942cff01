"""A concrete batch of the pure level, cut into chunks of a few sizes that run on all cores.

The problems that share a table are a group, and a chunk is some members of some groups. Its padding
has a negative `max_iter`, and so takes no iteration. Padded rows have weight zero.
"""

import contextlib
import functools
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics.platforms import is_plan_forced
from .._numerics.spectrum import n_entries
from .compilation import Call, once
from .devices import Placement, host_threads, is_accelerated, memory_budget
from .threads import COLUMNS_FOR_ONE_THREAD, single_threaded_blas

# These belong to the rows. Sharing them saves work, and so a kernel knows whether they are mapped.
_OF_THE_DATA = ("X", "sample_weight", "labels", "trim", "noise", "fixed", "df")
# The lanes of a chunk. A few of them fill less than one tile.
_CPU_LANES, _ACCELERATOR_LANES = (8, 512), (8, 512, 2048, 8192, 65536)
# Below this a further thread would not fill its tiles.
_LANES_OF_A_THREAD = 64
# Rows are padded to this number times a power of two, and beyond the second in finer steps.
_FEWEST_ROWS, _MANY_ROWS = 96, 3072
# Beyond this work, n k (p² + 20), idle lanes soon cost more than a kernel that has fewer of them.
_COSTLY_LANE = 1e7
# A search of less work over all its starts takes under a second even without optimization, which
# would add far more to its compilation.
_BRIEF_WORK = 2e7


class Padding(NamedTuple):
    """What a function makes of its static sizes."""

    arguments: dict[str, Any]  # to take the place of the given ones; their arrays are traced
    k: int
    n_lanes: int  # of one problem
    diagonal: bool  # the covariances are held without rotations
    n_results: int | None = None  # how much of the results' first axis is not padding
    has_bounded_work: bool = False  # its iterations are few, whatever the data


class _Kernel(NamedTuple):
    """The static choices."""

    function: Any
    static: tuple[tuple[str, Any], ...]
    mapped: tuple[tuple[bool, ...], ...]  # for each axis of a chunk, the arrays that have it
    forced_plan: bool  # only tells kernels apart


def _run_chunk(kernel: _Kernel, arguments: dict[str, Any]) -> Any:
    leaves, structure = jax.tree.flatten(arguments)

    def one(*leaves: Any) -> Any:
        return kernel.function(**dict(kernel.static), **jax.tree.unflatten(structure, leaves))

    for mapped in reversed(kernel.mapped):
        one = jax.vmap(one, [0 if own else None for own in mapped])
    return one(*leaves)


class _Chunk(NamedTuple):
    groups: np.ndarray
    members: np.ndarray  # of each of them


class _Batch:
    """Arguments whose arrays have `depth` leading axes, each of the batch's size or of 1."""

    def __init__(self, arguments: dict[str, Any], depth: int) -> None:
        paths, self._structure = jax.tree.flatten_with_path(arguments)
        self.shape = np.broadcast_shapes(*(a.shape[:depth] for _, a in paths))
        if 0 in self.shape:
            raise ValueError("the batch is empty")
        across = [axis for axis in range(depth) if arguments["X"].shape[axis] > 1]
        numbers = np.arange(math.prod(self.shape)).reshape(self.shape)
        # The number of each problem, by group and member.
        self.problems: Any = np.moveaxis(numbers, across, range(len(across))).reshape(
            math.prod(self.shape[axis] for axis in across), -1
        )
        self._arrays = [a.reshape(math.prod(a.shape[:depth]), *a.shape[depth:]) for _, a in paths]
        entries_of = functools.cache(self._entries_of)  # most arrays are mapped alike
        self._entries = [entries_of(a.shape[:depth]) for _, a in paths]
        # Whether each array is mapped over the groups, and over the members.
        self.mapped = [
            (len(own) > 1, own.shape[1] > 1) if path[0].key in _OF_THE_DATA else (True, True)
            for (path, _), own in zip(paths, self._entries)
        ]
        self.own_bytes = sum(a[0].nbytes for a, axes in zip(self._arrays, self.mapped) if any(axes))

    def _entries_of(self, shape: tuple[int, ...]) -> np.ndarray:
        """Which entry of an array each problem has, with size 1 where that does not change."""
        numbers = np.arange(math.prod(shape)).reshape(shape)
        found = np.broadcast_to(numbers, self.shape).ravel()[self.problems]
        found = found[:1] if (found == found[:1]).all() else found
        return found[:, :1] if (found == found[:, :1]).all() else found

    def chunks(self, size: tuple[int, int], least: int) -> list[_Chunk]:
        """The problems are dealt in turn, which evens out the work."""
        n_groups, n_members = self.problems.shape
        n_rows, n_columns = math.ceil(n_groups / size[0]), math.ceil(n_members / size[1])
        n_rows = min(max(n_rows, math.ceil(least / n_columns)), n_groups)
        n_columns = min(max(n_columns, math.ceil(least / n_rows)), n_members)
        return [
            _Chunk(np.arange(row, n_groups, n_rows), np.arange(column, n_members, n_columns))
            for row in range(n_rows)
            for column in range(n_columns)
        ]

    def padded(self, chunk: _Chunk, size: tuple[int, int]) -> dict[str, Any]:
        """The arguments of a chunk, without any axis along which `size` is 1."""

        def part(array: np.ndarray, entries: np.ndarray, mapped: tuple[bool, bool]) -> np.ndarray:
            lengths = [length if own else 1 for length, own in zip(size, mapped)]
            index = np.ix_(*map(np.resize, chunk, lengths))
            entries = np.broadcast_to(entries, self.problems.shape)[index].squeeze()
            return array[entries] if entries.ndim else array[int(entries), ...]

        parts = map(part, self._arrays, self._entries, self.mapped)
        arguments = jax.tree.unflatten(self._structure, parts)
        if "max_iter" in arguments:
            real = np.outer(*(np.arange(length) < len(own) for length, own in zip(size, chunk)))
            arguments["max_iter"] = np.where(real.squeeze(), arguments["max_iter"], -1)
        return arguments

    def assembled(self, chunks: list[_Chunk], results: list, size: tuple[int, int]) -> Any:
        """The results of the chunks without their padding, and with the batch's axes."""
        n_axes = sum(length > 1 for length in size)

        def whole(*parts: np.ndarray) -> np.ndarray:
            core = parts[0].shape[n_axes:]
            found = np.empty((self.problems.size, *core), parts[0].dtype)
            for chunk, part in zip(chunks, parts):
                real = part.reshape(size + core)[: len(chunk.groups), : len(chunk.members)]
                found[self.problems[np.ix_(*chunk)]] = real
            return found.reshape(self.shape + core)

        return jax.tree.map(whole, *results)


def run_in_chunks(
    function: Any,
    static: dict[str, Any],
    arguments: dict[str, Any],
    depth: int,
    padding: Padding,
    device: Any,
) -> Any:
    """The results in NumPy, for arguments with `depth` leading axes as in `_Batch`."""
    (n, p), place = arguments["X"].shape[depth:], Placement((device,))
    arguments = _with_padded_rows(arguments, depth) | _lifted(padding.arguments, depth)
    batch = _Batch({name: value for name, value in arguments.items() if value is not None}, depth)
    n_lanes = batch.problems.size * padding.n_lanes
    lane_work = n * padding.k * (n_entries(p, padding.diagonal) + 20)
    size = _chunk_size(batch, padding, p, place, is_costly=lane_work > _COSTLY_LANE)
    kernel = _Kernel(
        function=function,
        static=_chosen(function, {name: static[name] for name in static.keys() - arguments.keys()}),
        mapped=tuple(own for own, length in zip(zip(*batch.mapped), size) if length > 1),
        forced_plan=is_plan_forced(),
    )
    level = 0 if padding.has_bounded_work and n_lanes * lane_work < _BRIEF_WORK else None
    precision = "float64" if jax.enable_x64.value else "float32"

    def call(chunk: _Chunk) -> Call:
        return Call(place, precision, _run_chunk, kernel, (batch.padded(chunk, size),), level=level)

    def run(chunk: _Chunk) -> Any:
        return jax.device_get(call(chunk).run())

    n_threads = host_threads([device])
    least = 1 if is_accelerated([device]) else min(n_threads, n_lanes // _LANES_OF_A_THREAD)
    if len(chunks := batch.chunks(size, least)) == 1:
        results = [run(chunks[0])]
    else:
        first = call(chunks[0])
        once(first.key, first.compile)  # in this thread, which has the caller's settings
        results = _in_threads(run, chunks, n_threads, limit_blas=p in COLUMNS_FOR_ONE_THREAD)
    found, real = batch.assembled(chunks, results, size), (slice(None),) * depth
    if padding.n_results is None:
        return found
    return jax.tree.map(lambda a: a[*real, : padding.n_results], found)


def _chosen(function: Any, static: dict[str, Any]) -> tuple[tuple[str, Any], ...]:
    """The static arguments in a form that is the same for all calls that mean the same."""
    defaults = function.__kwdefaults__.items()
    return tuple(sorted(item for item in static.items() if item not in defaults))


def _lifted(replacements: dict[str, Any], depth: int) -> dict[str, Any]:
    """A replacement has one axis of its own, and may lack the mapped ones."""
    return jax.tree.map(lambda a: a.reshape((1,) * (depth + 1 - a.ndim) + a.shape), replacements)


def padded_length(n: int) -> int:
    """Of a table with n rows."""
    size = _FEWEST_ROWS << (math.ceil(n / _FEWEST_ROWS) - 1).bit_length()
    return size if n <= _MANY_ROWS else size // 16 * math.ceil(n / (size // 16))


def _with_padded_rows(arguments: dict[str, Any], depth: int) -> dict[str, Any]:
    X = arguments["X"]
    n, size = X.shape[depth], padded_length(X.shape[depth])
    if arguments.get("sample_weight") is None:
        dtype = X.dtype if X.dtype.kind == "f" else np.float32
        arguments = arguments | {"sample_weight": np.ones((1,) * depth + (n,), dtype)}

    def padded(a: np.ndarray | None) -> np.ndarray | None:
        if a is None or size == n:
            return a
        return np.pad(a, [(0, (size - n) * (axis == depth)) for axis in range(a.ndim)])

    by_row = ("X", "sample_weight", "labels")
    return {name: padded(a) if name in by_row else a for name, a in arguments.items()}


def _chunk_size(
    batch: _Batch, padding: Padding, p: int, place: Placement, is_costly: bool
) -> tuple[int, int]:
    """Its groups, and the members of each."""
    if batch.problems.size == 1:
        return 1, 1
    sizes: Any = _ACCELERATOR_LANES if is_accelerated(place.devices) else _CPU_LANES
    sizes = [1 << power for power in range(sizes[-1].bit_length())] if is_costly else sizes
    wanted = batch.problems.size * padding.n_lanes
    n_lanes = next((size for size in sizes if size >= wanted), sizes[-1])
    # A problem holds a few copies of its arguments, and of its lanes' parameters.
    n_moments = n_entries(p, padding.diagonal) + 2 * p + 1
    n_bytes = 4 * batch.own_bytes + 128 * padding.n_lanes * padding.k * n_moments
    most = int(max(min(n_lanes // padding.n_lanes, memory_budget(place, None) // n_bytes), 1))
    most, (n_groups, n_members) = 1 << most.bit_length() - 1, batch.problems.shape
    members = most if n_groups == 1 else min(1 << (n_members - 1).bit_length(), most)
    return most // members, members


def _in_threads(run: Any, chunks: list, n_threads: int, limit_blas: bool) -> list:
    pool = ThreadPoolExecutor(n_threads)
    try:
        with single_threaded_blas() if limit_blas else contextlib.nullcontext():
            return list(pool.map(run, chunks))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
