"""Turning any nesting of `jax.vmap` into tiles of lanes.

Left to itself, `vmap` puts the batch first, holds every intermediate for the whole batch, and
keeps all of it in a loop until the slowest member is done. The rule here collects the mapped axes
and broadcasts nothing. The batch then runs a tile at a time, with its lanes last.

The code is traced only when the program is lowered. The depth of the nesting and the platform are
known by then, so that it is traced once.

A problem is `data`, which lanes may share, and its `own` parameters. The lanes that share the
first array of `data` are a group. A tile is some units, each of lanes from one group.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array, ArrayLike, Int

from .lanes import broadcasting, lanes_first, lanes_last
from .platforms import (
    DEFAULT_BUDGET,
    accelerator_budget,
    is_plan_forced,
    on_accelerator,
    tracing_for,
)

FOREVER = np.iinfo(np.int32).max
# Finished lanes leave their tiles after this many steps. The ECM loop can pause there.
_ROUND = 12
_FEWEST_IN_A_UNIT = 4
_CACHED_ENTRIES = 19200


def lanes_in_cache(k: int, n_entries: int, most: int) -> int:
    """How many lanes of a CPU's tile keep their covariances, of so many entries, in its cache."""
    return int(np.clip(_CACHED_ENTRIES // (k * max(n_entries, 64)), 1, most))


class Target(NamedTuple):
    """What the tiles should suit."""

    accelerator: bool | None = None  # None leaves it to the platform that the code is lowered for
    budget: float = 0  # the most bytes of working memory for a tile; 0 leaves it to the device
    # The most lanes in an accelerator's tile. It runs until its slowest lane pauses, and so a wider
    # one would spend more on lanes that have finished.
    lanes: int = 8192

    def resolved(self) -> "Target":
        """With nothing left open, inside `tracing_for`."""
        usual = accelerator_budget if on_accelerator() else lambda: DEFAULT_BUDGET
        return self._replace(accelerator=on_accelerator(), budget=self.budget or usual())

    def width(self, on_cpu: int, bytes_per_lane: int) -> int:
        """The lanes of a tile: as many as stay in a CPU's cache, or as fill an accelerator."""
        most = min(self.lanes if self.accelerator else on_cpu, self.budget // bytes_per_lane)
        return 1 << max(int(most), 1).bit_length() - 1


class Batch:
    """Problems whose arrays all have `depth` leading axes, each of the batch's size or of 1."""

    def __init__(self, data: Any, own: Any, depth: int) -> None:
        self.data, self.own, self.depth = data, own, depth
        self.shape = np.broadcast_shapes(*(a.shape[:depth] for a in jax.tree.leaves((data, own))))
        shared = jax.tree.leaves(data)[:1]
        self._across = [i for i in range(depth) if any(a.shape[i] > 1 for a in shared)]
        self._within = [i for i in range(depth) if i not in self._across]
        self.n_groups = math.prod(self.shape[i] for i in self._across)
        self.n_lanes = math.prod(self.shape[i] for i in self._within)

    def map(self, width: int, step: Callable[[Any, Any], Any]) -> Any:
        """`step(data, own)` for every lane, in tiles of up to `width`.

        The arrays of `data` get two leading axes, for the units and their lanes, of which either
        has size 1 where they are shared. Those of `own`, and the results, have the lanes last.
        """
        n_units, length = self._tile(width)
        per_group = math.ceil(self.n_lanes / length)
        n_tiles = math.ceil(self.n_groups * per_group / n_units)

        def tile(number: Array) -> Any:
            groups, places = jnp.divmod(number * n_units + _count(n_units), per_group)
            return lanes_first(
                step(*self._gather(groups, places[:, None] * length + _count(length)))
            )

        def unpadded(a: Array) -> Array:
            units = a.reshape(n_tiles * n_units, length, *a.shape[2:])[: self.n_groups * per_group]
            return units.reshape(self.n_groups, per_group * length, *a.shape[2:])[:, : self.n_lanes]

        return self._unfold(jax.tree.map(unpadded, lax.map(tile, _count(n_tiles))), 2)

    def iterate(
        self,
        width: int,
        begin: Callable[[Any], Any],
        advance: Callable[[Any, Any, Any, ArrayLike, ArrayLike], Any],
        pending: Callable[[Any, Any, ArrayLike], Array],
    ) -> Any:
        """Run a loop in every lane, packing the tiles again with the lanes that still move.

        `begin(own)` is the first state, and `advance(data, own, state, first, last)` takes those
        steps in the lanes that are `pending(own, state, first)`.
        """
        n_units, length = self._tile(width)
        n_groups, n_lanes, per_group = self.n_groups, self.n_lanes, math.ceil(self.n_lanes / length)
        if n_units >= n_groups * per_group:
            return self.map(width, lambda data, own: advance(data, own, begin(own), 0, FOREVER))
        everyone = self._own(_count(n_groups), jnp.tile(_count(n_lanes), (n_groups, 1)))

        def waiting(count: Array, state: Any) -> Array:
            return pending(lanes_last(everyone), lanes_last(state), count).reshape(n_groups, -1)

        def sweep(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            count, state = carry
            moving = waiting(count, state)
            lanes = marked_first(moving, per_group * length).reshape(-1, length)
            busy = (_count(per_group) * length < moving.sum(1, keepdims=True)).ravel()
            units = marked_first(busy, n_units * math.ceil(len(busy) / n_units)).reshape(
                -1, n_units
            )

            def tile(number: Array, state: Any) -> Any:
                groups, members = units[number] // per_group, _rows(lanes, units[number])
                places = groups[:, None] * n_lanes + members
                places = jnp.where(members < n_lanes, places, n_groups * n_lanes).ravel()
                old = lanes_last(jax.tree.map(lambda a: _rows(a, places), state))
                new = advance(*self._gather(groups, members), old, count, count + _ROUND)
                return jax.tree.map(
                    lambda a, b: a.at[places].set(b, mode="drop"), state, lanes_first(new)
                )

            n_tiles = -(-busy.sum(dtype=jnp.int32) // n_units)
            return count + _ROUND, lax.fori_loop(jnp.int32(0), n_tiles, tile, state)

        first = (jnp.int32(0), jax.vmap(begin)(everyone))
        return self._unfold(lax.while_loop(lambda c: waiting(*c).any(), sweep, first)[1], 1)

    def _tile(self, width: int) -> tuple[int, int]:
        """The units of a tile and their length. Short ones waste less as their lanes finish."""
        length = min(self.n_lanes, width)
        if self.n_groups > 1 and self.n_groups * self.n_lanes > width:
            length = min(length, max(1 << (self.n_lanes // 16).bit_length(), _FEWEST_IN_A_UNIT))
        return min(width // length, self.n_groups * math.ceil(self.n_lanes / length)), length

    def _pick(self, a: Array, groups: Int[Array, " units"], lanes: Array) -> Array:
        """An array's entries for some lanes of some groups. Those past the end repeat the last."""
        index: Any = np.zeros((1, 1), np.int32)
        for axes, flat, size in (
            (self._across, groups[:, None], self.n_groups),
            (self._within, lanes, self.n_lanes),
        ):
            flat = jnp.minimum(flat, size - 1)
            for axis in reversed(axes):
                flat, place = jnp.divmod(flat, self.shape[axis])
                if a.shape[axis] > 1:
                    index = index + place * math.prod(a.shape[axis + 1 : self.depth])
        a = a.reshape(math.prod(a.shape[: self.depth]), *a.shape[self.depth :])
        return a[None] if len(a) == 1 else _rows(a, index)

    def _own(self, groups: Array, lanes: Array) -> Any:
        def for_each_lane(a: Array) -> Array:
            core = a.shape[self.depth :]
            picked = jnp.broadcast_to(self._pick(a, groups, lanes), (*lanes.shape, *core))
            return picked.reshape(lanes.size, *core)

        return jax.tree.map(for_each_lane, self.own)

    def _gather(self, groups: Array, lanes: Array) -> tuple[Any, Any]:
        # Units of the only group are one long unit.
        if self.n_groups == 1:
            groups, lanes = groups[:1], lanes.reshape(1, -1)
        data = jax.tree.map(lambda a: self._pick(a, groups, lanes), self.data)
        return data, lanes_last(self._own(groups, lanes))

    def _unfold(self, results: Any, n_leading: int) -> Any:
        """From the order of groups and lanes back to the mapped axes."""
        axes = self._across + self._within

        def unfold(a: Array) -> Array:
            a = a.reshape(*(self.shape[axis] for axis in axes), *a.shape[n_leading:])
            return jnp.moveaxis(a, range(self.depth), axes)

        return jax.tree.map(unfold, results)


def _count(n: int) -> Array:
    return jnp.arange(n, dtype=jnp.int32)


def _rows(a: Array, index: Array) -> Array:
    return jnp.take(a, index, 0, mode="clip")


def marked_first(mask: Array, size: int) -> Array:
    """Indices along the last axis, those of `mask` first, padded with one past the end."""
    n = mask.shape[-1]
    order = lax.sort_key_val(~mask, jnp.broadcast_to(_count(n), mask.shape))[1]
    return jnp.pad(order, [(0, 0)] * (mask.ndim - 1) + [(0, size - n)], constant_values=n)


def batchable(
    single: Callable[[Any, Any], Any],
    tiled: Callable[[Batch, Target], Any],
    problem: tuple[Any, Any],
    like: Any,
    target: Target,
    traced_closure: bool = False,
) -> Any:
    """`single(data, own)`, which under `vmap` becomes `tiled`. It has no derivative.

    The result has the shapes of `like`. Code with a `traced_closure` cannot wait to be traced, and
    so is mapped as it is.
    """
    if traced_closure:
        return lax.stop_gradient(single(*varying_together(lax.stop_gradient(problem))))
    (leaves, structure), (results, form) = map(jax.tree.flatten, (problem, like))
    x64, chosen = jax.enable_x64.value, tracing_for.value

    @broadcasting
    def function(depth: int, accelerator: bool, leaves: Sequence[Array]) -> list[Array]:
        data, own = jax.tree.unflatten(structure, leaves)
        if depth:
            known = (a for a in (target.accelerator, chosen, accelerator) if a is not None)
            accelerator = is_plan_forced() or next(known)
        with jax.enable_x64(x64), tracing_for(accelerator if depth else chosen):
            found = (
                tiled(Batch(data, own, depth), target.resolved()) if depth else single(data, own)
            )
        return jax.tree.leaves(found)

    operands = varying_together([lax.stop_gradient(jnp.asarray(a)) for a in (*results, *leaves)])
    found = _batchable.bind(*operands, function=function, n_results=len(results), depth=0)
    return jax.tree.unflatten(form, found)


def _evaluate(
    *operands: Array, function: Callable, n_results: int, depth: int, accelerator: bool
) -> list[Array]:
    like, leaves = operands[:n_results], operands[n_results:]
    return list(like) if 0 in like[0].shape[:depth] else function(depth, accelerator, leaves)


def _batched(operands: Sequence[Any], axes: Sequence[Any], *, depth: int, **rest: Any) -> tuple:
    lifted, n = with_batch_axis(operands, axes, rest["n_results"]), rest["n_results"]
    return _batchable.bind(*lifted, depth=depth + 1, **rest), [0] * n


def with_batch_axis(operands: Sequence[Any], axes: Sequence[Any], n_whole: int) -> list[Array]:
    """With the mapped axis first. Where there is none it has size 1, after the first `n_whole`."""
    lifted = [a[None] if i is None else jnp.moveaxis(a, i, 0) for a, i in zip(operands, axes)]
    size = next(len(a) for a, axis in zip(lifted, axes) if axis is not None)
    whole = [jnp.broadcast_to(a, (size, *a.shape[1:])) for a in lifted[:n_whole]]
    return varying_together(whole + lifted[n_whole:])


def lower_by_platform(primitive: Primitive, evaluate: Callable[..., Any]) -> None:
    """Lower it as `evaluate`, which is told whether the platform is an `accelerator`."""
    for platform in (None, "cpu"):
        function = functools.partial(evaluate, accelerator=platform is None)
        mlir.register_lowering(primitive, mlir.lower_fun(function), platform=platform)


# Its first operands are shaped like its results.
_batchable = Primitive("batchable")
_batchable.multiple_results = True
_batchable.def_impl(
    lambda *arrays, **rest: _evaluate(*arrays, accelerator=jax.default_backend() != "cpu", **rest)
)
_batchable.def_abstract_eval(lambda *avals, n_results, **_: avals[:n_results])
lower_by_platform(_batchable, _evaluate)
batching.primitive_batchers[_batchable] = _batched


def varying_together(tree: Any, others: Any = None) -> Any:
    """The same values. Within `shard_map`, loops need them to vary by device if one does.

    That one may also be among the `others`.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return jax.tree.map(jnp.asarray, tree)
    arrays = jax.tree.leaves((tree, others))
    never = functools.reduce(jnp.logical_or, (jnp.zeros_like(a, bool, ()) for a in arrays))
    return jax.tree.map(lambda a: jnp.where(never, a, a), tree)
