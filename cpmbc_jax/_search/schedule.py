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
MAX_GENERATIONS, MOST_PATIENCE = 20, 6
# A cell to which no neighbours lend their leaders waits one generation longer for a gain.
PATIENCE_ALONE = 2
N_PARENTS, MOST_LEADERS = 4, 32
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
_FOR_ONE = 4
# Most of the leading starts end at one and the same optimum.
_STARTS_FOR_AN_OPTIMUM = 16


class Schedule(NamedTuple):
    of_starts: list[Stage]  # inside JAX the two lists have one length
    of_children: list[Stage]
    n_leaders: Any  # of each cell, which outlive a generation
    n_generations: Any  # of children, at most
    patience: Any = 1  # the fewest generations without a gain that end a cell's search
    turn: Any = 0  # where the cells begin among their neighbours
    leading_share: Any = 0.0  # this share of a cell's candidates are leaders, if that is more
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
        return max(n_starts, self.n_leaders + 1 + n_children)

    def for_optima(self, count: int) -> "Schedule":
        """Keeping enough candidates to end with so many distinct optima, where there are any."""
        first, second = (
            [
                stage._replace(keep=at_least(stage.keep, times * count), only_promising=False)
                for stage in stages
            ]
            for stages, times in zip(self[:2], (_STARTS_FOR_AN_OPTIMUM, 1))
        )
        leaders = at_least(self.n_leaders, 2 * count)
        return self._replace(of_starts=first, of_children=second, n_leaders=leaders)


def at_least(a: Any, b: Any) -> Any:
    """The larger, of plain integers or of traced ones."""
    return jnp.maximum(a, b) if namespace(a, b) is jnp else max(a, b)


def n_finalists(n_starts: Any) -> Any:
    count = at_least((n_starts + 31) // 32, 3)
    return count - at_least(count - MOST_LEADERS, 0)


def n_children(n_starts: Any) -> Any:
    """For each generation."""
    return at_least(n_starts // 4, 4)


def halving(n_starts: Any, effort: Any, n_generations: Any, tol: float = SCREENING_TOL) -> Schedule:
    """For a CPU: ever fewer candidates run for ever longer. Children are as for `effort` starts."""
    finalists, survivors = n_finalists(n_starts), at_least(n_finalists(effort) // 4, 1)
    of_starts = [
        Stage(4, tol, at_least(n_starts // 4, 2 * finalists), cold=True),
        Stage(5, tol, at_least(n_starts // 16, 2 * finalists)),
        Stage(12, tol, finalists),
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
        Stage(4, SCREENING_TOL, at_least(n_children(effort) // 3, 2), cold=True),
        Stage(6, SCREENING_TOL, 3 * survivors, only_new=True),
        Stage(9, SCREENING_TOL, survivors, only_new=True, only_promising=True),
        Stage(48, tol, accelerate=True),
    ]
    return Schedule(of_starts, of_children, n_finalists(at_least(n_starts, effort)), n_generations)


def constant_width(n_generations: int) -> Schedule:
    """For an accelerator, where few candidates cost as much as many: one short stage for all."""
    stages = [Stage(2 * STRIDE, SCREENING_TOL, cold=None, accelerate=True)]
    return Schedule(
        of_starts=stages,
        of_children=stages,
        n_leaders=3,
        n_generations=_FOR_ONE * min(n_generations + 1, MOST_PATIENCE) - 1,
        patience=_FOR_ONE,
        leading_share=1 / 8,
        fills_slots=np.True_,
    )


def exhaustive(max_iter: Any, tol: Any, n_leaders: int, cold: Any = True) -> Schedule:
    """Every start runs plain iterations to the end, and there are no children."""
    stages = [Stage(max_iter + 1, tol, cold=cold)]
    return Schedule(stages, stages, n_leaders=n_leaders, n_generations=0)
