"""Derivative rules that run a tile of lanes at a time under `vmap`, as the values do.

Left to itself, JAX holds the intermediates of a derivative for the whole batch. The primitive here
is the linear map of a rule, for one problem. Its derivative, its transpose and its batch are each
that primitive again, so that the loop over the tiles appears only when the program is lowered.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching
from jax.tree import unflatten
from jaxtyping import Array

from .batching import Target, lower_by_platform, marked_first, varying_together, with_batch_axis
from .derivatives import CONSTANT
from .lanes import broadcasting
from .platforms import accelerator_budget, is_plan_forced

# A CPU is no quicker with wider tiles than these.
_CPU_LANES, _CPU_BUDGET = 64, 48 << 20


class _Map(NamedTuple):
    """The operands are zeros shaped like the results, the fixed arrays, and the linear ones."""

    function: Callable[[list, list], list]  # of one problem's fixed and linear operands
    n_results: int
    n_fixed: int
    lane_bytes: int  # of working memory, roughly
    # The operands' leading axes, each of the batch's size or of 1. A result is summed over its 1s.
    depth: int = 0

    def split(self, operands: Sequence[Any]) -> tuple[list, list, list]:
        a, b = self.n_results, self.n_results + self.n_fixed
        return list(operands[:a]), list(operands[a:b]), list(operands[b:])

    def applied(self, function: Callable, like: list, fixed: list, linear: list) -> list:
        """Another map over the same batch."""
        other = self._replace(function=function, n_results=len(like), n_fixed=len(fixed))
        operands = varying_together([*map(jnp.zeros_like, like), *fixed, *linear])
        return _linear_map.bind(*operands, of=other)


def in_tiles(
    linear: Callable[[Any, Any], Any], inputs: Any, changes: Any, like: Any, lane_bytes: int
) -> Any:
    """`linear(inputs, changes)`, which is linear in the changes and has the shapes of `like`.

    Lanes whose changes are all zero cost nothing, such as the losers in a gradient of the best.
    """
    (fixed, structure), (leaves, form) = map(jax.tree.flatten, (inputs, changes))
    moving = {i: t for i, t in enumerate(leaves) if t is not CONSTANT}
    places, size = list(moving), len(leaves)
    if not moving:
        return jax.tree.map(jnp.zeros_like, like)

    def function(fixed: list, some: list) -> list:
        given = dict(zip(places, some))
        marked = unflatten(form, [given.get(i, CONSTANT) for i in range(size)])
        return jax.tree.leaves(linear(unflatten(structure, fixed), marked))

    results, shape = jax.tree.flatten(like)
    first = _Map(function, len(results), len(fixed), lane_bytes)
    return unflatten(shape, first.applied(function, results, fixed, list(moving.values())))


def _jvp(operands: Sequence[Any], tangents: Sequence[Any], *, of: _Map) -> tuple[list, list]:
    like, fixed, linear = of.split(operands)
    changes = tangents[of.n_results :]
    places = [i for i, t in enumerate(changes) if not isinstance(t, ad.Zero)]

    def derivative(inputs: list, some: list) -> list:
        def of_moving(*moved: Array) -> list:
            given = dict(zip(places, moved))
            now = [given.get(i, a) for i, a in enumerate(inputs)]
            return of.function(now[: of.n_fixed], now[of.n_fixed :])

        return jax.jvp(of_moving, [inputs[i] for i in places], some)[1]

    values, larger = _linear_map.bind(*operands, of=of), of._replace(lane_bytes=2 * of.lane_bytes)
    if not places:
        return values, [jnp.zeros_like(a) for a in like]
    return values, larger.applied(derivative, like, fixed + linear, [changes[i] for i in places])


def _transpose(cotangents: Sequence[Any], *operands: Any, of: _Map) -> list:
    _, fixed, linear = of.split(operands)
    wanted = [i for i, t in enumerate(linear) if ad.is_undefined_primal(t)]
    given = [i for i, t in enumerate(cotangents) if not isinstance(t, ad.Zero)]
    if not given:
        return [None] * len(operands)
    avals = [t.aval if ad.is_undefined_primal(t) else jax.typeof(t) for t in linear]

    def transposed(fixed: list, some: list) -> list:
        zeros = varying_together([jnp.zeros(a.shape[of.depth :], a.dtype) for a in avals], some)

        def of_wanted(*changes: Array) -> list:
            moved = dict(zip(wanted, changes))
            results = of.function(fixed, [moved.get(i, zero) for i, zero in enumerate(zeros)])
            return [results[i] for i in given]

        return list(jax.linear_transpose(of_wanted, *(zeros[i] for i in wanted))(some))

    like = [jnp.zeros(avals[i].shape, avals[i].dtype) for i in wanted]
    found = dict(zip(wanted, of.applied(transposed, like, fixed, [cotangents[i] for i in given])))
    return [None] * (of.n_results + of.n_fixed) + [found.get(i) for i in range(len(linear))]


def _batched(operands: Sequence[Any], axes: Sequence[Any], *, of: _Map) -> tuple[list, list]:
    lifted = with_batch_axis(operands, axes, of.n_results)
    found = _linear_map.bind(*lifted, of=of._replace(depth=of.depth + 1))
    return found, [0] * len(found)


@broadcasting
def _evaluate(*operands: Array, of: _Map, accelerator: bool) -> list:
    like, fixed, linear = of.split(operands)
    if not of.depth:
        return of.function(fixed, linear)
    shape = jnp.broadcast_shapes(*(a.shape[: of.depth] for a in operands))
    if not (n_lanes := math.prod(shape)):
        return like
    accelerator |= is_plan_forced()
    target = Target(accelerator, accelerator_budget() if accelerator else _CPU_BUDGET)
    width = min(target.width(_CPU_LANES, of.lane_bytes), n_lanes)

    def flat(a: Array) -> Array:
        return a.reshape(math.prod(a.shape[: of.depth]), *a.shape[of.depth :])

    def places(a: Array) -> Array:
        """Of each lane's entry in the flat array."""
        index = jnp.arange(len(flat(a)), dtype=jnp.int32).reshape(a.shape[: of.depth])
        return jnp.broadcast_to(index, shape).ravel()

    nonzero = [(flat(a) != 0).any(range(1, flat(a).ndim))[places(a)] for a in linear]
    moving = jnp.stack(nonzero).any(0)
    count = moving.sum(dtype=jnp.int32)
    order = marked_first(moving, n_lanes + -n_lanes % width).reshape(-1, width)

    def tile(number: Array, totals: list) -> list:
        lanes = jnp.minimum(order[number], n_lanes - 1)
        counted = number * width + jnp.arange(width, dtype=jnp.int32) < count

        def picked(a: Array) -> Array:
            return flat(a)[0] if len(flat(a)) == 1 else flat(a)[places(a)[lanes]]

        def added(total: Array, result: Array, a: Array) -> Array:
            result = jnp.where(counted.reshape(-1, *(1,) * (result.ndim - 1)), result, 0)
            if len(total) == 1:
                return total + result.sum(0)
            return total.at[places(a)[lanes]].add(result)

        axes = jax.tree.map(lambda a: None if len(flat(a)) == 1 else 0, (fixed, linear))
        results = jax.vmap(of.function, axes, axis_size=width)(
            *jax.tree.map(picked, (fixed, linear))
        )
        return list(map(added, totals, results, like))

    totals = lax.fori_loop(jnp.int32(0), -(-count // width), tile, [flat(a) for a in like])
    return [total.reshape(a.shape) for total, a in zip(totals, like)]


_linear_map = Primitive("linear_map")
_linear_map.multiple_results = True
_linear_map.def_impl(
    lambda *arrays, of: jax.jit(functools.partial(_linear_map.bind, of=of))(*arrays)
)
_linear_map.def_abstract_eval(lambda *avals, of: avals[: of.n_results])
lower_by_platform(_linear_map, _evaluate)
ad.primitive_jvps[_linear_map] = _jvp
ad.primitive_transposes[_linear_map] = _transpose
batching.primitive_batchers[_linear_map] = _batched
