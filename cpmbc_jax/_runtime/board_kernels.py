"""The device code of a `Board`: running its places, and moving parameters between them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._ecm.loop import Controls, Method
from .._ecm.rows import Observed
from .._models.base import CovarianceModel
from .._numerics.batching import Target
from .arena import Arena, attainable
from .devices import AXIS
from .population import Population, join, pick, take


class Setting(NamedTuple):
    """The static choices of a kernel."""

    methods: tuple[Method, ...]  # for each kind of model
    target: Target
    n_sharing: int  # the devices that divide the places among them
    n_returned: int = 0  # if any, this call is its search's only one, and returns just the leaders


class Contestants(NamedTuple):
    """The kind of model in each place, and for each kind its constants in all the places."""

    kinds: Any
    models: tuple[CovarianceModel, ...]


def advance(
    setting: Setting,
    observed: Observed,
    who: Contestants,
    population: Population,
    controls: Controls,
) -> Population:
    """Run the candidates that still move. The devices take the places in turn."""
    n = setting.n_sharing
    if n > 1:
        mine = jnp.arange(0, population.size, n, dtype=jnp.int32) + lax.axis_index(AXIS)
        who, population = take((who, population), mine)
    for kind, (model, method) in enumerate(zip(who.models, setting.methods)):
        arena, theirs = Arena(observed, model, method, setting.target), who.kinds == kind
        population = pick(theirs, arena.advance(population.dropping(~theirs), controls), population)
    if n > 1:
        together = lax.all_gather(population, AXIS, axis=1)
        population = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:]), together)
    return population


def polish(
    setting: Setting,
    observed: Observed,
    who: Contestants,
    population: Population,
    controls: Controls,
) -> tuple[Population, None]:
    """The finishing kernel. `n_rows` counts over all devices, which hold the rows in turn."""
    place, n_devices = jnp.arange(len(observed.X), dtype=jnp.int32), 1
    if (axis := setting.methods[0].scheme.axis_name) is not None:
        n_devices = lax.axis_size(axis)
        place = place * n_devices + lax.axis_index(axis)
    assert observed.n_rows is not None
    observed = observed._replace(
        weights=jnp.where(place < observed.n_rows, observed.weights, 0),
        n_rows=-(-observed.n_rows // n_devices),
    )
    controls = controls._replace(tol=attainable(controls.tol, observed.X))
    return advance(setting, observed, who, population, controls), None


def on_board(
    fixed: tuple[Callable[..., Any], Setting],
    observed: Observed,
    held: Any,
    who: Contestants,
    scores: Population,
    arguments: tuple,
) -> tuple[Any, tuple[Population, Any]]:
    """Run a kernel on the candidates that `scores` point to. The host reads the second result."""
    statistics, components = take(held, scores.statistics)
    population = scores._replace(statistics=statistics, components=components)
    population, remarks = fixed[0](fixed[1], observed, who, population, *arguments)
    scores = population._replace(statistics=None, components=None)
    return (population.statistics, population.components), (scores, remarks)


def gather(dtype: str, blocks: list[Any], places: Array) -> Any:
    return take(join(jax.tree.map(lambda a: a.astype(dtype), blocks)), places)
