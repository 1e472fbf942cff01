"""The device code of a `DeviceRunner`: a step of the search, on parameters that stay there."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._ecm.loop import Method, Status
from .._ecm.rows import Observed
from .._numerics.batching import Target
from .devices import AXIS
from .iterations import Iterations, Stage
from .population import Population, join, pick, take


class Setting(NamedTuple):
    """The static choices of a kernel."""

    step: Callable[..., tuple[Population, Any]]  # as `Runner.screen` describes it
    methods: tuple[Method, ...]  # for each kind of model
    target: Target
    n_sharing: int  # the devices that divide the candidates among them
    n_returned: int = 0  # if any, only so many leaders are returned


def run_step(
    setting: Setting, observed: Observed, held: Any, models: Any, scores: Population, rest: tuple
) -> tuple[Any, tuple[Population, Any]]:
    """`scores` has each candidate's place in `held`. The host reads only the second result."""
    place, n_devices = jnp.arange(len(observed.table.X), dtype=jnp.int32), 1
    if (axis := setting.methods[0].scheme.axis_name) is not None:
        # `n_rows` counts over all devices, which hold the rows in turn.
        n_devices = lax.axis_size(axis)
        place = place * n_devices + lax.axis_index(axis)
    assert observed.n_rows is not None
    weights = jnp.where(place < observed.n_rows, observed.table.weights, 0)
    observed = observed.weighted(weights)._replace(n_rows=-(-observed.n_rows // n_devices))
    statistics, components = take(held, scores.statistics)
    population = scores._replace(statistics=statistics, components=components)
    advance = functools.partial(_advance, setting, observed, models)
    population, result = setting.step(advance, observed, population, *rest)
    if setting.n_returned:
        population, places = population.ranked()
        population = population.keeping(
            (places < setting.n_returned // 2) | population.best_converged
        )
        population = population.ranked()[0].take(slice(setting.n_returned))
    return (population.statistics, population.components), (population.scores, result)


def _advance(
    setting: Setting, observed: Observed, models: Any, population: Population, stage: Stage
) -> Population:
    """`models` has the kind of each cell's model, and for each kind its constants in all cells."""
    if (n := setting.n_sharing) > 1:
        mine = jnp.arange(0, population.size, n, dtype=jnp.int32) + lax.axis_index(AXIS)
        population = population.take(mine)
    kinds, models = take(models, population.cell)
    for kind, (model, method) in enumerate(zip(models, setting.methods)):
        own = population.keeping(kinds == kind)
        moved = Iterations(observed, model, method, setting.target).advance(own, stage)
        if method.scheme.form != "either":
            # What fails in a fixed form in float32 may be sound in a more accurate one.
            failed = own.moving & ~moved.sound & jnp.isfinite(moved.objective)
            moved = moved._replace(status=jnp.where(failed, Status.STALLED.value, moved.status))
        population = pick(kinds == kind, moved, population)
    if n > 1:
        together = lax.all_gather(population, AXIS, axis=1)
        population = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), together)
    return population


def gather(dtype: str, blocks: list[Any], places: Array) -> Any:
    return take(join(jax.tree.map(lambda a: a.astype(dtype), blocks)), places)
