"""A list of models searched together, as one pure function."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from .._docstrings import PURE, documented
from .._ecm.arguments import (
    cast,
    check_form,
    check_integer,
    checked_model,
    checked_rows,
    jitted,
    with_fixed,
)
from .._ecm.loop import State, begin, scores
from .._ecm.solve import MAX_ITER, SolveInfo, shifted, solving, until_converged
from .._ecm.state import Mixture
from .._models.base import Bounds, CovarianceModel
from .._models.parsimonious import with_traced_rotation
from .._numerics.batching import varying_together
from .._numerics.lanes import epsilon, namespace
from .._runtime.population import Population, join, pick, starting, take
from .._runtime.ready import Padding, capacity_of, padded_count, ready_kernels
from .candidates import Cells
from .grid import N_NEIGHBOURS, coordinates, is_nested
from .pure_search import FEWEST_SLOTS, Models, Search, effort_of, search_of
from .schedule import MAX_GENERATIONS, MOST_NESTING_PASSES, Schedule, at_least, halving, n_children

# The cells have children as if they had so many more starts, and wait long enough for a gain to
# have met all their neighbours. With the effort of `multistart`, about twice as many of the hardest
# cells missed the optimum of `sweep`.
_MORE_EFFORT, _PATIENCE = 96, 4
# Ready kernels have room for at least so many cells.
_FEWEST_CELLS = 32


def _schedule(n_starts: Any) -> tuple[Schedule, Any, Any]:
    effort = n_starts + _MORE_EFFORT
    schedule = halving(n_starts, effort, MAX_GENERATIONS)._replace(patience=_PATIENCE)
    return schedule, n_children(effort), at_least(schedule.n_leaders // 4, 2)


def _padded(arguments: dict[str, Any]) -> Padding:
    given, k = arguments["models"], arguments["k"]
    _check_models(given, k, diagonal := arguments.get("diagonal", False))
    count, n_cells = padded_count(arguments["n_starts"], FEWEST_SLOTS), len(given)
    models = _stacked(given, capacity_of(padded_count(n_cells, _FEWEST_CELLS)))
    n_lanes = capacity_of(count) * models.kinds.shape[-1]
    return Padding({"n_starts": count, "models": models}, k, n_lanes, diagonal, n_cells)


@jitted("k", "n_starts", "likelihood", "missing", "diagonal", eager=ready_kernels(_padded))
@documented(PURE)
def solve_grid(
    key: PRNGKeyArray,
    X: Float[ArrayLike, "n p"],
    k: int,
    models: Sequence[CovarianceModel],
    n_starts: int,
    sample_weight: Float[ArrayLike, " n"] | None = None,
    *,
    likelihood: str = "mixture",
    trim: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    max_iter: ArrayLike = MAX_ITER,
    tol: ArrayLike | None = None,
    missing: str = "error",
    noise: Any = False,
    fixed: Any = None,
    active: ArrayLike | None = None,
    df: ArrayLike | None = None,
    diagonal: bool = False,
) -> tuple[Mixture, SolveInfo]:
    """Search for the best fit of each of a list of models, as one pure function.

    As in `sweep`, models with like bounds lend each other their best starts, and a model that ends
    below one that is nested in it starts again from that one.

    Args:
        models: A list of covariance models, whose constants may be traced. All `Parsimonious`
            models share their code, whatever their rotations. Each further family adds its own.
        n_starts: The number of random starts for each model. It is static.

    Returns:
        What `multistart` returns for each model, along a first axis.

    Raises:
        ValueError: If an argument has the wrong shape or type.
    """
    k, effort = check_integer("k", k, 1), effort_of(n_starts, _schedule)
    observed = checked_rows(X, sample_weight, labels, trim, missing, noise, df)
    problem, X = shifted(with_fixed(observed, fixed, k)), observed.table.X
    stacked: Any = models  # a ready kernel gets them stacked, and is never differentiated
    if not isinstance(models, Models):
        _check_models(models, k, diagonal)
        models = [checked_model(model, k, X.dtype) for model in models]
        stacked = _stacked(models, len(models))
    stacked = stacked._replace(stacked=cast(stacked.stacked, X.dtype))
    method, controls = solving(stacked.stacked[0], likelihood), until_converged(max_iter, tol, X)
    search = search_of(problem.near, stacked, k, active, method, controls, diagonal)
    bounds = _bounds(search)
    cells = _with_neighbours(search.cells(effort), bounds, search.valid)
    finalists = search.finalists(search.leaders(key, cells, effort), effort)
    states = _respecting_nesting(search, finalists, is_nested(bounds))

    @jax.vmap
    def results(model: CovarianceModel, state: State) -> tuple[Mixture, SolveInfo]:
        return problem.result(model, state, method, search.n_used)

    if isinstance(models, Models):
        return stacked.each(jnp.arange(len(bounds)), lambda model, _: results(model, states))
    # A derivative has code of its own for each rotation.
    groups = _alike(models)
    found = [
        results(_stack([models[i] for i in own]), take(states, np.array(own))) for own in groups
    ]
    return take(join(found), np.argsort(np.concatenate(groups)))


def _check_models(models: Any, k: int, diagonal: bool) -> None:
    if not isinstance(models, list | tuple) or not models:
        raise ValueError(
            "models must be a list of at least one covariance model, such as "
            "[EigenRatio(c) for c in (4, 16, 64)]; use multistart for a single model"
        )
    for model in models:
        if not isinstance(model, CovarianceModel):
            checked_model(model, k, float)
        model.check_components(k)
        check_form(model, diagonal)


def _alike(models: Sequence[CovarianceModel]) -> list[list[int]]:
    """The places of the models that differ only in their constants."""
    groups = defaultdict(list)
    for place, model in enumerate(models):
        groups[jax.tree.structure(model)].append(place)
    return list(groups.values())


def _stack(models: Sequence[CovarianceModel]) -> CovarianceModel:
    """Along a last axis, since for a ready kernel the constants have the mapped axes first."""
    xp = namespace(*jax.tree.leaves(models))
    return jax.tree.map(lambda *c: xp.stack(xp.broadcast_arrays(*c), -1), *models)


def _stacked(models: Sequence[CovarianceModel], n_cells: int) -> Models:
    if len({model.rotation for model in models}) > 1:
        models = [with_traced_rotation(model) for model in models]
    kinds, stacked = np.full(n_cells, -1, np.int32), []
    for kind, own in enumerate(_alike(models)):
        kinds[own] = kind
        stacked.append(_stack([models[i if kinds[i] == kind else own[0]] for i in range(n_cells)]))
    return Models(kinds, tuple(stacked))


def _bounds(search: Search) -> Float[Array, "cells bounds"]:
    """NaN where they are unknown."""
    X = search.near.table.X

    def of(model: CovarianceModel) -> Array:
        bounds = model.implied_bounds(search.n_used, X.shape[1])
        return jnp.array(bounds or [np.nan] * len(Bounds._fields), X.dtype)

    return search.models.of_cells(of)


def _with_neighbours(cells: Cells, bounds: Array, valid: Bool[Array, " cells"]) -> Cells:
    """Models whose bounds are unknown count as near if they are near in the list."""
    places, index = coordinates(bounds), jnp.arange(len(bounds), dtype=bounds.dtype)
    apart = jnp.abs(places[:, None] - places).sum(2) + 1e-4 * jnp.abs(index[:, None] - index)
    apart = jnp.where(valid & (index[:, None] != index), apart, jnp.inf)
    nearest = jnp.argsort(apart, 1)[:, None, :N_NEIGHBOURS].astype(jnp.int32)
    count = jnp.clip(valid.sum(dtype=jnp.int32) - 1, 0, N_NEIGHBOURS)
    return cells._replace(
        neighbours=jnp.repeat(nearest, 3, 1), n_neighbours=cells.n_neighbours.at[:, 0].set(count)
    )


def _respecting_nesting(
    search: Search, finalists: Population, nested: Bool[Array, "cells cells"]
) -> State:
    """The best run of each cell. One that a tighter cell beats starts again from that one."""
    n_cells = len(nested)
    cells, n_places = jnp.arange(n_cells), finalists.size // n_cells

    def one_pass(carry: tuple) -> tuple:
        count, candidates, best, tried = carry
        states = search.finished(candidates)
        states = take(states, cells * n_places + scores(states).reshape(n_cells, -1).argmax(1))
        best = pick((count == 0) | (scores(states) > scores(best)), states, best)
        offers = jnp.where(nested, scores(best), -jnp.inf)
        offer, source = offers.max(1), take(best, offers.argmax(1)[finalists.cell])
        margin = jnp.maximum(1e-10, 4 * epsilon(offer)) * search.near.table.weights.sum()
        beaten = search.valid & (offer > jnp.maximum(scores(best) + margin, tried))
        # A run from the offer cannot have ended below it, except by rounding.
        level = ~beaten & (offer < scores(best) + search.rounding(offer))
        objective = jnp.where(level, jnp.maximum(offer, best.objective), best.objective)
        best = best._replace(objective=objective)
        seeds = starting(finalists.cell, source.statistics, source.components.spectrum)
        seeds = seeds.keeping(beaten[seeds.cell] & (jnp.arange(seeds.size) % n_places == 0))
        return count + 1, seeds, best, jnp.where(beaten, offer, tried)

    def unfinished(carry: tuple) -> Array:
        return (carry[0] == 0) | (carry[0] < MOST_NESTING_PASSES) & carry[1].moving.any()

    one_each = take(finalists, cells * n_places)
    parameters = (one_each.statistics, one_each.components.spectrum)
    none_yet = jax.vmap(functools.partial(begin, method=search.method))(*parameters)
    first = (jnp.int32(0), finalists, none_yet, one_each.objective)
    return lax.while_loop(unfinished, one_pass, varying_together(first, (search.near, nested)))[2]
