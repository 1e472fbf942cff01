"""What `multistart` and `solve_grid` share: the search of some cells, and its last runs."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from .._ecm.arguments import check_integer, checked_active, checked_key
from .._ecm.loop import Controls, Method, State
from .._ecm.rows import Observed
from .._ecm.solve import failed_unless
from .._models.base import CovarianceModel
from .._numerics.batching import Target, varying_together
from .._numerics.lanes import epsilon
from .._runtime.iterations import Iterations, Stage, screening
from .._runtime.population import Population, no_candidates, pick, take
from .._runtime.ready import Count, capacity_of
from .candidates import SEEDING_ROWS, Cells
from .generations import search_cells
from .schedule import Schedule

# Ready kernels have room for at least so many starts.
FEWEST_SLOTS = 8
# In float32, runs to one optimum of iris end up to 1e-5 of its objective apart.
_ROUNDING = 0.65


class Models(NamedTuple):
    """The model of each cell. Those of one kind differ only in their constants."""

    kinds: Any  # -1 for a cell that is only padding
    stacked: tuple[CovarianceModel, ...]  # for each kind, with constants for all the cells

    def each(self, cells: Array, function: Callable[[CovarianceModel, Array], Any]) -> Any:
        """`function(model, own)` has an entry for each of `cells`; `own` marks its kind's."""
        found = None
        for kind, model in enumerate(take(self.stacked, cells)):
            new = function(model, own := jnp.asarray(self.kinds)[cells] == kind)
            found = new if found is None else pick(own, new, found)
        return found

    def of_cells(self, function: Callable[[CovarianceModel], Any]) -> Any:
        """`function` of each cell's model."""
        return self.each(jnp.arange(len(self.kinds)), lambda model, _: jax.vmap(function)(model))


class Effort(NamedTuple):
    """For each cell. All but the last two are traced if the number of starts is."""

    schedule: Schedule
    n_starts: Any
    n_children: Any  # in each generation
    n_finishing: Any
    n_slots: int  # for the candidates of a generation
    n_places: int  # for those that finish


def effort_of(
    n_starts: int | Count, schedule_for: Callable[[Any], tuple[Schedule, Any, Any]], least: int = 1
) -> Effort:
    """`schedule_for` a number of starts also gives the numbers of children and of last runs."""
    most = check_integer("n_starts", capacity_of(n_starts), least)
    count = n_starts.value if isinstance(n_starts, Count) else most
    schedule, n_children, n_finishing = schedule_for(count)
    widest, most_children, n_places = schedule_for(most)
    return Effort(
        schedule,
        n_starts=count,
        n_children=n_children * (count > 0),
        n_finishing=n_finishing,
        n_slots=widest.n_slots(most, most_children),
        n_places=n_places,
    )


class Search(NamedTuple):
    """Nothing in it has a derivative."""

    near: Observed
    models: Models
    k: int
    n_used: Int[Array, ""]  # of the k components
    valid: Array  # the cells that can be fitted
    method: Method  # of the last runs
    controls: Controls  # likewise
    diagonal: bool  # the candidates have no rotations

    def cells(self, effort: Effort) -> Cells:
        k, shared = jnp.full(len(self.valid), self.n_used), self.models.of_cells(_shares_axes)
        return Cells.apart(k, shared, effort.n_children * self.valid)

    def leaders(
        self, key: Array, cells: Cells, effort: Effort, given: Population | None = None
    ) -> Population:
        """The best candidates of each cell, ranked, after cheap steps."""
        (for_rows, for_search), sample = jax.random.split(checked_key(key)), self.near
        X, weights, *_ = sample.table
        if len(X) > SEEDING_ROWS:
            rows = jax.random.choice(for_rows, len(X), (SEEDING_ROWS,), p=weights / weights.sum())
            sample = sample._replace(table=sample.table.take(rows))
            sample = sample.weighted(jnp.ones(SEEDING_ROWS, X.dtype))

        def advance(population: Population, stage: Stage) -> Population:
            def of_kind(model: CovarianceModel, own: Array) -> Population:
                method = screening(model, self.method.scheme.classification)
                return self._on(model, method).advance(population.keeping(own), stage)

            return self.models.each(population.cell, of_kind)

        size = len(self.valid) * effort.n_slots + (0 if given is None else given.size)
        slots = no_candidates(jnp, size, self.k, X.shape[1], X.dtype, self.diagonal)
        slots = varying_together(slots if given is None else slots.joined(given), self.models)
        n_starts = jnp.where(self.valid, effort.n_starts, 0).astype(jnp.int32)
        seed = jax.random.bits(for_search, (2,), jnp.uint32)
        return search_cells(seed, advance, sample, effort.schedule, cells, n_starts, slots)[0]

    def finalists(self, leaders: Population, effort: Effort) -> Population:
        """So many places for each cell in turn. If all its starts collapsed, one runs anyway."""
        slots = jnp.arange(len(self.valid) * effort.n_places, dtype=jnp.int32)
        cell, place = jnp.divmod(slots, effort.n_places)
        first, count = leaders.span(cell)
        chosen = leaders.take(jnp.where(place < count, first + place, 0)).offered_to(cell)
        return chosen.keeping(self.valid[cell] & (place < jnp.clip(count, 1, effort.n_finishing)))

    def finished(self, candidates: Population) -> State:
        """Exact steps until they converge. A place that holds no candidate counts as collapsed."""

        def of_kind(model: CovarianceModel, own: Array) -> State:
            scheme = self.method.scheme._replace(diagonal=model.rotation == "I")
            iterations = self._on(model, self.method._replace(scheme=scheme))
            return iterations.run(candidates.keeping(own), self.controls)

        return failed_unless(candidates.moving, self.models.each(candidates.cell, of_kind))

    def rounding(self, objectives: Array) -> Array:
        """How far apart runs to one optimum may end, for the rounding errors of the E-step."""
        size = self.near.table.weights.sum() + jnp.abs(objectives)
        return epsilon(objectives) ** _ROUNDING * jnp.where(jnp.isfinite(size), size, 0)

    def _on(self, model: CovarianceModel, method: Method) -> Iterations:
        return Iterations(self.near, model, method, Target())


def _shares_axes(model: CovarianceModel) -> Array:
    return jnp.asarray(model._shares_axes())


def search_of(
    near: Observed,
    models: Models,
    k: int,
    active: Any,
    method: Method,
    controls: Controls,
    diagonal: bool,
) -> Search:
    if active is not None and near.likelihood.is_ordered:
        raise ValueError("fixed means or weights are for all k components; leave active out")
    near, models = lax.stop_gradient((near, models))
    n_used, valid = checked_active(active, k)
    valid &= models.of_cells(lambda model: jnp.asarray(model._is_valid(n_used)))
    valid &= (models.kinds >= 0) & jnp.greater(controls.max_iter, 0)
    return Search(
        near, models, k, n_used, valid=valid, method=method, controls=controls, diagonal=diagonal
    )
