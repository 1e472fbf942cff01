"""Adjusting new starts to a noise component and fixed parameters, for NumPy or JAX."""

from typing import Any

from .._ecm.likelihood import Likelihood
from .._ecm.noise import FIRST_NOISE
from .._numerics.lanes import namespace
from .._runtime.population import Population, starting, take

# From less than this, a child's noise would be slow to take up rows that it is left.
_LEAST_NOISE = 0.02


def adjusted(
    young: Population, likelihood: Likelihood, parents: Population | None = None
) -> Population:
    """They leave the noise their parents' share, and have their components in the fixed order."""
    if likelihood.noise is None and not likelihood.is_ordered:
        return young
    statistics, previous = young.statistics, young.components.spectrum
    xp, totals = namespace(statistics.counts), statistics.counts.sum(1, keepdims=True)
    share = 1 if likelihood.noise is None else 1 - FIRST_NOISE
    if likelihood.noise is not None and parents is not None:
        share = xp.minimum(parents.statistics.counts.sum(1, keepdims=True), 1 - _LEAST_NOISE)
    statistics = statistics._replace(counts=statistics.counts * share / xp.maximum(totals, 1e-30))
    if likelihood.is_ordered:
        order = (xp.arange(young.size)[:, None], _matched(statistics, likelihood))
        statistics, previous = take((statistics, previous), order)
    return starting(young.cell, statistics, previous)


def _matched(statistics: Any, likelihood: Likelihood) -> Any:
    """Each fixed mean takes the nearest component left, and then each fixed weight."""
    xp, (size, width) = namespace(statistics.counts), statistics.counts.shape
    k = len(likelihood.weights if likelihood.means is None else likelihood.means)
    counts, means, scatters = (part[:, :k] for part in statistics)
    costs, turns = xp.zeros((size, k, k), counts.dtype), xp.full(k, 2)
    if likelihood.weights is not None:
        given = ~xp.isnan(likelihood.weights)
        costs = xp.where(
            given[:, None], xp.abs(counts[:, None] - likelihood.weights[:, None]), costs
        )
        turns = xp.where(given, 1, turns)
    if likelihood.means is not None:
        given = ~xp.isnan(likelihood.means).any(1)
        variances = (counts[:, :, None] * xp.diagonal(scatters, 0, 2, 3)).sum(1)
        squares = (means[:, None] - likelihood.means[:, None]) ** 2
        far = (squares / xp.maximum(variances, 1e-12)[:, None, None]).sum(3)
        costs, turns = xp.where(given[:, None], far, costs), xp.where(given, 0, turns)
    places = xp.arange(width)
    order, taken = xp.broadcast_to(places, (size, width)), xp.zeros((size, k), bool)
    for place in xp.argsort(turns, stable=True):
        chosen = xp.where(taken, xp.inf, xp.nan_to_num(costs[:, place])).argmin(1)[:, None]
        order, taken = xp.where(places == place, chosen, order), taken | (places[:k] == chosen)
    return order
