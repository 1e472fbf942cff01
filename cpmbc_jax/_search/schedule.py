"""The numbers of a search: how long its stages are, and how many candidates each keeps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._ecm.loop import STRIDE
from .._numerics.lanes import namespace
from .._runtime.iterations import Stage

SCREENING_TOL = 1e-7
# Enough for solutions that only guide a search, or cannot win it.
COARSE_TOL, PRELIMINARY_ITERATIONS = 1e-5, 48
# Objectives per unit of weight that are closer than these are one optimum.
SAME_SCREENED, SAME_FINISHED = 2e-5, 1e-6
# The default search has so many starts, and at most so many generations of children.
USUAL_STARTS, MAX_GENERATIONS = 1000, 25
# At first there is a parent for so many children, and none may be this near a better one. The
# number of parents and that distance fall with the generations that are left.
_CHILDREN_OF_A_PARENT, _CROWDING, _FEWEST_PARENTS = 4, 0.3, 3
# Where so many starts reached the best optimum, half as many children look for a better one.
MANY_HITS = 12
# A child is judged as if its last gain went on for so many iterations.
ITERATIONS_AHEAD = 4
# A cell to which no neighbours lend their leaders waits one generation longer for a gain.
PATIENCE_ALONE = 2
MOST_LEADERS = 32
# From so many components on, every start misplaces some, and a child puts a few right. A search
# then has a generation for so many components, is this patient, and finishes only its best.
MANY_COMPONENTS, COMPONENTS_OF_A_GENERATION, PATIENCE_WITH_MANY = 48, 8, 4
# On a large table so many leaders of a cell go on to more rows, for so many iterations each time.
# Those drop out that are behind by this log-likelihood, beyond what fitting a sample's noise gains.
N_GROWN, GROWING_ITERATIONS, SAMPLE_MARGIN = 8, 36, 20
# So many cells meet the tolerance, if their BIC is near enough the best for that to matter.
N_CONTENDERS, CONTENDER_MARGIN = 6, 50
# Only a guard: each pass raises the objective of some cell.
MOST_NESTING_PASSES = 50
# Up to this work in an iteration, every start runs in the model itself. Beyond it, k-means sifts
# the starts down to no fewer than these.
FULL_WORK, FEWEST_STARTS = 3e6, 12
# What a CPU's host holds of a generation's candidates.
BATCH_BYTES, LARGEST_BATCH = 64 << 20, 4096
# The candidates on each device. A cell needs room for its leaders and a few children.
FEWEST_SLOTS, MOST_SLOTS, SLOTS_OF_A_CELL = 64, 8192, 6
# In short stages a child may need several generations to overtake the leader.
_FOR_ONE, _MOST_SHORT_GENERATIONS = 4, 28
# Beyond this, which only a time limit can end, the counts of a search would overflow.
_MOST_EFFORT = 10**9
# Most of the leading starts end at one and the same optimum.
_STARTS_FOR_AN_OPTIMUM = 16


class Schedule(NamedTuple):
    of_starts: list[Stage]
    of_children: list[Stage]
    n_leaders: Any  # of each cell, which outlive a generation
    n_generations: Any  # of children, at most
    patience: Any = 1  # the fewest generations without a gain that end a cell's search
    most_patience: Any = 0  # or this many over the starts that reached the best optimum, if more
    turn: Any = 0  # where the cells begin among their neighbours
    fills_slots: Any = np.False_  # the cells that still gain divide all free slots among them

    def within(self, max_iter: Any, minimum: Any = min) -> "Schedule":
        """With no stage longer than `max_iter`, after the step that makes a start feasible."""
        first, second = (
            [stage._replace(n_iter=minimum(stage.n_iter, max_iter + 1)) for stage in stages]
            for stages in self[:2]
        )
        return self._replace(of_starts=first, of_children=second)

    def n_slots(self, n_starts: int, n_children: int) -> int:
        """The most candidates that a cell has at one time."""
        n_leaders = max(self.n_leaders, n_children // _CHILDREN_OF_A_PARENT)
        return max(n_starts, n_leaders + 1 + n_children)

    def parents(self, n_young: Any, n_done: Any) -> tuple[Any, Any]:
        """How many each cell has after `n_done` generations, and how far apart they are to be.

        A long search thus begins with many different ones, and every search ends with the best few.
        """
        xp, left = namespace(n_young), self.n_generations - n_done
        length = xp.maximum(self.n_generations, MAX_GENERATIONS)
        counts = n_young * left // (_CHILDREN_OF_A_PARENT * length)
        radius = _CROWDING * xp.asarray(left, "float32") / length
        return xp.maximum(counts, _FEWEST_PARENTS).astype("int32"), radius * (
            counts > _FEWEST_PARENTS
        )

    def for_optima(self, count: int) -> "Schedule":
        """Keeping enough candidates to end with so many distinct optima, where there are any."""
        first, second = (
            [stage._replace(keep=at_least(stage.keep, times * count)) for stage in stages]
            for stages, times in zip(self[:2], (_STARTS_FOR_AN_OPTIMUM, 1))
        )
        leaders = at_least(self.n_leaders, 2 * count)
        return self._replace(of_starts=first, of_children=second, n_leaders=leaders)


def at_least(a: Any, b: Any) -> Any:
    """The larger, of plain integers or of traced ones."""
    return jnp.maximum(a, b) if namespace(a, b) is jnp else max(a, b)


def _at_most(a: Any, b: Any) -> Any:
    return -at_least(-a, -b)


def n_finalists(n_starts: Any) -> Any:
    return _at_most(at_least((n_starts + 31) // 32, 3), MOST_LEADERS)


def lengthening(effort: Any) -> Any:
    """Eight times the usual starts buy twice the generations, each with four times the children."""
    return at_least(_at_most(effort, _MOST_EFFORT) / USUAL_STARTS, 1) ** (1 / 3)


def _whole(x: Any) -> Any:
    """Rounded down, unless it is just short of a whole number, as a root may be."""
    return (x + 1e-3).astype("int32") if hasattr(x, "astype") else int(x + 1e-3)


def n_children(n_starts: Any) -> Any:
    """For each generation."""
    return at_least(_whole(_at_most(n_starts, _MOST_EFFORT) / 5 / lengthening(n_starts)), 4)


def halving(n_starts: Any, effort: Any, n_generations: Any, tol: float = SCREENING_TOL) -> Schedule:
    """For a CPU: ever fewer candidates run for ever longer. Children are as for `effort` starts."""
    finalists, young, longer = n_finalists(n_starts), n_children(effort), lengthening(effort)
    of_starts = [
        Stage(4, tol, at_least(n_starts // 4, 2 * finalists), cold=True),
        Stage(5, tol, at_least(n_starts // 16, 2 * finalists)),
        Stage(12, tol, at_least(finalists, n_children(n_starts) // 6)),
        Stage(72, tol, accelerate=True),
    ]
    if tol >= COARSE_TOL:  # a cell then needs only one fair solution
        of_starts = [
            Stage(4, tol, of_starts[0].keep // 2, cold=True),
            Stage(5, tol, 2 * (finalists // 2)),
            Stage(6, tol, finalists // 2),
            Stage(PRELIMINARY_ITERATIONS // 2, tol, accelerate=True),
        ]
    of_children = [
        Stage(4, SCREENING_TOL, at_least(2 * young // 5, 2), cold=True, by_gain=True),
        Stage(12, SCREENING_TOL, accelerate=True),
    ]
    leaders = n_finalists(at_least(n_starts, effort))
    return Schedule(
        of_starts,
        of_children,
        n_leaders=leaders,
        n_generations=_whole(n_generations * longer),
        most_patience=_whole((leaders - 3) * longer / 3),
    )


def constant_width(n_generations: int, effort: int) -> Schedule:
    """For an accelerator, where few candidates cost as much as many: one short stage for all."""
    stage, longer = Stage(STRIDE, SCREENING_TOL, cold=None, accelerate=True), lengthening(effort)
    return Schedule(
        of_starts=[stage._replace(n_iter=3 * STRIDE)],
        of_children=[stage],
        n_leaders=3,
        n_generations=_whole(min(_FOR_ONE * n_generations, _MOST_SHORT_GENERATIONS) * longer),
        patience=PATIENCE_ALONE,
        most_patience=_whole(2 * _FOR_ONE * longer),
        fills_slots=np.True_,
    )


def exhaustive(max_iter: Any, tol: Any, n_leaders: int, cold: Any = True) -> Schedule:
    """Every start runs plain iterations to the end, and there are no children."""
    stages = [Stage(max_iter + 1, tol, cold=cold)]
    return Schedule(stages, stages, n_leaders=n_leaders, n_generations=0)
