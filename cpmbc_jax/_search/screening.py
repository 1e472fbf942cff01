"""Running the search for `fit` and `select` a stretch at a time, with progress and a time limit."""

import jax
import numpy as np

from .._ecm.loop import Status
from .._runtime.population import Population, join, no_candidates, padded, starting
from .._runtime.runner import Runner
from . import grid
from .candidates import Cells
from .effort import Effort, effort_of
from .generations import Tally, in_proportion, run_generations
from .kmeans_starts import sifted_starts
from .plan import Plan, places_of, unchanged
from .schedule import SAME_SCREENED, n_finalists
from .start_adjustments import adjusted


def screen(runner: Runner, plan: Plan) -> tuple[Population, np.ndarray]:
    """The leaders of each cell, and how many of its starts collapsed."""
    effort, n_cells = effort_of(runner, plan), len(runner.cells)
    rng = np.random.default_rng([runner.options.seed, 1] + [plan.turn] * (plan.turn > 0))
    source = rng.integers(2**31) if runner.is_accelerated else rng
    if plan.n_starts:
        runner.compile_ahead(effort.n_rows)
    population = runner.adopt(_given(runner, plan, effort, rng))
    left = np.where(runner.data.has_optima(runner.ks), effort.n_starts, min(effort.n_starts, 1))
    cells, left = jax.tree.map(
        lambda a: np.pad(a, [(0, runner.n_cells - n_cells)] + [(0, 0)] * (a.ndim - 1)),
        (_cells(runner, plan, effort.n_children), left),
    )
    tally = Tally.at_first(runner.n_cells)
    while True:
        n_starts = np.minimum(left, effort.batch)
        if effort.schedule.fills_slots:
            n_starts = in_proportion(left, effort.n_slots - population.sound.sum())
        runner.stage = _stage(runner, plan, left.any(), tally)
        left = np.maximum(left - n_starts, 0)
        last = tally.n_generations + (1 if left.any() else effort.stretch)
        rest = (cells, effort.schedule, tally, n_starts, source, last)
        population, tally = runner.screen(run_generations, population, *rest, sizes=effort)
        served = left.any() or np.isfinite(tally.best[:n_cells]).all()
        if runner.raises_precision(tally.n_failed / max(tally.n_run, 1) if served else 1):
            return screen(runner, plan)
        if not (left.any() or tally.n_children.any()) or runner.options.clock.ends_search():
            return population.ranked()[0], tally.n_collapsed


def finalists(runner: Runner, plan: Plan, leaders: Population) -> Population:
    """The few of each cell that are worth finishing."""
    leaders, places = leaders.distinct(SAME_SCREENED * runner.weight(runner.sample)).ranked()
    worthy = places < n_finalists(max(plan.n_starts, plan.effort)) // 2
    worthy |= leaders.best_converged
    if plan.is_exhaustive(runner.options):
        worthy &= (places == 0) | (leaders.status == Status.CONVERGED)
    return leaders.take(worthy)


def _given(runner: Runner, plan: Plan, effort: Effort, rng: np.random.Generator) -> Population:
    """The known solutions, and any starts that k-means sifts from more than can be run."""
    data, parts = runner.data, [unchanged(runner, plan.known)] if plan.known else []
    for k in np.unique(runner.ks[runner.ks > 1]) if effort.n_sifted else ():
        n_tried, sharing = plan.n_starts - effort.n_starts, np.flatnonzero(runner.ks == k)
        best = sifted_starts(data, rng, k, n_tried, effort.n_sifted, runner.options.clock)
        copies = join([padded(best, runner.width)] * len(sharing))
        parts.append(adjusted(starting(np.repeat(sharing, effort.n_sifted), copies), data.extras))
    return (
        join(parts)
        if parts
        else no_candidates(np, int(runner.is_accelerated), runner.width, data.p)
    )


def _cells(runner: Runner, plan: Plan, n_children: int) -> Cells:
    everyone, homes = np.arange(len(runner.cells)), places_of(runner, [s.cell for s in plan.known])
    having = places_of(runner, plan.focus) if plan.focus and not plan.seeding else everyone
    having = having[((runner.ks[having] > 1) | plan.seeding) & (n_children > 0)]
    lenders = np.unique(homes) if plan.seeding else everyone
    near, counts = grid.neighbours(runner.cells, having, lenders, runner.data.p)
    # There is room for two children of the neighbours of each kind, and one of the cell's own.
    least = (2 * (counts > 0) * np.arange(1, 4)).max(1) + 1
    wanted = np.isin(everyone, having) * np.maximum(n_children, least * (not plan.seeding))
    shared = np.array([model.rotation not in "IV" for _, model in runner.cells])
    return Cells(runner.ks, shared, wanted, near, counts)


def _stage(runner: Runner, plan: Plan, has_starts: bool, tally: Tally) -> str:
    if has_starts:
        return f"comparing {plan.n_starts} starts"
    if plan.seeding:
        return f"starting {len(runner.cells)} models from related fits"
    return f"improving the best starts, round {tally.n_of_children + 1}"
