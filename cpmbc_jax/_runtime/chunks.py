"""A concrete batch of the pure level, cut into chunks of a few sizes that run on all cores.

The problems that share a table are a group, and a chunk is some members of some groups. Its padding
has a negative `max_iter`, and so takes no iteration. Padded rows have weight zero.
"""

import contextlib
import inspect
import math
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from .._numerics.platforms import is_plan_forced
from .compilation import Call, once
from .devices import Placement, host_threads, is_accelerated, memory_budget
from .threads import single_threaded_blas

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
# Up to these columns, no kernel calls a LAPACK routine that starts threads of its own.
_FEW_COLUMNS = 16


class Padding(NamedTuple):
    """What a function makes of its static sizes."""

    arguments: dict[str, Any]  # to take the place of the given ones; their arrays are traced
    k: int
    n_lanes: int  # of one problem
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


def run_in_chunks(
    function: Any,
    static: dict[str, Any],
    arguments: dict[str, Any],
    depth: int,
    padding: Padding,
    device: Any,
) -> Any:
    """The results in NumPy. Each array has `depth` leading axes, of the batch's size or of 1."""
    shape = np.broadcast_shapes(*(a.shape[:depth] for a in jax.tree.leaves(arguments)))
    if 0 in shape:
        raise ValueError("the batch is empty")
    n, p = arguments["X"].shape[depth:]
    arguments = _with_padded_rows(arguments, depth) | _lifted(padding.arguments, depth)
    arguments = {name: value for name, value in arguments.items() if value is not None}
    defaults = inspect.signature(function).parameters
    chosen = {name: value for name, value in static.items() if name not in arguments}
    chosen = {name: value for name, value in chosen.items() if value != defaults[name].default}

    # The number of each problem, by group and member.
    across = [axis for axis in range(depth) if arguments["X"].shape[axis] > 1]
    problems: Any = np.moveaxis(
        np.arange(math.prod(shape)).reshape(shape), across, range(len(across))
    )
    problems = problems.reshape(math.prod(shape[axis] for axis in across), -1)
    paths, structure = jax.tree.flatten_with_path(arguments)
    leaves = [a.reshape(math.prod(a.shape[:depth]), *a.shape[depth:]) for _, a in paths]
    entries = [_entries(a.shape[:depth], shape, problems) for _, a in paths]
    mapped = [
        (len(own) > 1, own.shape[1] > 1) if path[0].key in _OF_THE_DATA else (True, True)
        for (path, _), own in zip(paths, entries)
    ]

    place, itemsize = Placement((device,)), max(arguments["X"].itemsize, 4)
    own_bytes = sum(a[0].nbytes for a, axes in zip(leaves, mapped) if any(axes))
    problem_bytes = 4 * own_bytes + padding.n_lanes * 16 * itemsize * padding.k * (p + 1) ** 2
    room = max(int(memory_budget(place, None) // problem_bytes), 1)
    sizes: Any = _ACCELERATOR_LANES if is_accelerated([device]) else _CPU_LANES
    if (lane_work := n * padding.k * (p * p + 20)) > _COSTLY_LANE:
        sizes = [1 << power for power in range(sizes[-1].bit_length())]
    size = _chunk_size(problems.shape, padding.n_lanes, room, sizes)
    used = [axis for axis in range(2) if size[axis] > 1]
    levels = tuple(tuple(axes[axis] for axes in mapped) for axis in used)
    kernel = _Kernel(function, tuple(sorted(chosen.items())), levels, is_plan_forced())
    work = problems.size * padding.n_lanes * lane_work
    level = 0 if padding.has_bounded_work and work < _BRIEF_WORK else None
    precision = "float64" if jax.enable_x64.value else "float32"

    def call_for(groups: np.ndarray, members: np.ndarray) -> Call:
        index = [np.resize(own, length) for own, length in zip((groups, members), size)]

        def part(a: np.ndarray, own: np.ndarray, axes: tuple[bool, bool]) -> np.ndarray:
            rows, columns = (index[i] if axes[i] else index[i][:1] for i in range(2))
            own = np.broadcast_to(own, problems.shape)[np.ix_(rows, columns)]
            own = own.reshape([size[axis] for axis in used if axes[axis]])
            return a[own] if own.ndim else np.asarray(a[int(own)])

        chunk = jax.tree.unflatten(structure, map(part, leaves, entries, mapped))
        if "max_iter" in chunk:
            real = np.outer(np.arange(size[0]) < len(groups), np.arange(size[1]) < len(members))
            real = real.reshape([size[axis] for axis in used])
            chunk["max_iter"] = np.where(real, chunk["max_iter"], np.int32(-1))
        return Call(place, precision, _run_chunk, kernel, (chunk,), level=level)

    def run(chunk: tuple[np.ndarray, np.ndarray]) -> Any:
        found = jax.device_get(call_for(*chunk).run())
        kept = (*(slice(len(own)) for own in chunk), slice(padding.n_results))

        def real(a: np.ndarray) -> np.ndarray:
            a = a.reshape(*size, *a.shape[len(used) :])[kept[: 2 + bool(padding.n_results)]]
            return a.reshape(-1, *a.shape[2:])

        return jax.tree.map(real, found)

    n_threads = host_threads([device])
    wanted = min(n_threads, problems.size * padding.n_lanes // _LANES_OF_A_THREAD)
    chunks = _chunks(problems.shape, size, 1 if is_accelerated([device]) else wanted)
    if len(chunks) == 1:
        parts = [run(chunks[0])]
    else:
        first = call_for(*chunks[0])
        once(first.key, first.compile)  # in this thread, which has the caller's settings
        parts = _in_threads(run, chunks, n_threads, limit_blas=p > _FEW_COLUMNS)
    order = np.argsort(np.concatenate([problems[np.ix_(*chunk)].ravel() for chunk in chunks]))
    return jax.tree.map(lambda *a: np.concatenate(a)[order].reshape(shape + a[0].shape[1:]), *parts)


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


def _entries(own: tuple[int, ...], shape: tuple[int, ...], problems: np.ndarray) -> np.ndarray:
    """Which entry of an array each problem has. An axis along which that is one has size 1."""
    found = np.broadcast_to(np.arange(math.prod(own)).reshape(own), shape).ravel()[problems]
    found = found[:1] if (found == found[:1]).all() else found
    return found[:, :1] if (found == found[:, :1]).all() else found


def _chunk_size(shape: tuple[int, int], n_lanes: int, room: int, sizes: Any) -> tuple[int, int]:
    """Its groups, and the members of each. It has one of the `sizes` in lanes, if there is room."""
    n_groups, n_members = shape
    if n_groups * n_members == 1:
        return 1, 1
    lanes = next((size for size in sizes if size >= n_groups * n_members * n_lanes), sizes[-1])
    most = 1 << max(min(lanes // n_lanes, room), 1).bit_length() - 1
    members = most if n_groups == 1 else min(1 << (n_members - 1).bit_length(), most)
    return most // members, members


def _chunks(shape: tuple[int, int], size: tuple[int, int], least: int) -> list[tuple]:
    """The groups and the members of each. They are dealt in turn, which evens out the work."""
    n_rows, n_columns = (math.ceil(whole / part) for whole, part in zip(shape, size))
    n_rows = min(max(n_rows, math.ceil(least / n_columns)), shape[0])
    n_columns = min(max(n_columns, math.ceil(least / n_rows)), shape[1])
    return [
        (np.arange(row, shape[0], n_rows), np.arange(column, shape[1], n_columns))
        for row in range(n_rows)
        for column in range(n_columns)
    ]


def _in_threads(run: Any, chunks: list, n_threads: int, limit_blas: bool) -> list:
    pool = ThreadPoolExecutor(n_threads)
    try:
        with single_threaded_blas() if limit_blas else contextlib.nullcontext():
            return list(pool.map(run, chunks))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
