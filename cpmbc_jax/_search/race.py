"""The race: many cheap starts, of which ever fewer run for ever longer.

`fit` runs it on a population that the host holds, and `multistart` and `fit_many` inside JAX.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax

from .._runtime.population import Population, namespace

SCREENING_TOL = 1e-7
# Enough for solutions that only steer a search, or cannot win it.
ROUGH_TOL, ROUGH_ITERATIONS = 1e-5, 48
# Objectives per unit of weight that are closer than these are one optimum.
SAME_SCREENED, SAME_FINISHED = 2e-5, 1e-6
MAX_GENERATIONS = 20
N_PARENTS = 4


class Heat(NamedTuple):
    """Some iterations of every candidate, after which the best of each cell go on."""

    n_iter: Any
    keep: Any
    cold: Any = False  # the axes do not yet belong to the statistics
    accelerate: Any = False


def n_finalists(n_starts: int) -> int:
    return int(np.clip(math.ceil(n_starts / 32), 3, 32))


def n_children(n_starts: int) -> int:
    """How many new starts the leaders breed in a generation."""
    return max(n_starts // 4, 4)


def heats_of_starts(n_starts: int) -> list[Heat]:
    finalists = n_finalists(n_starts)
    return [
        Heat(4, max(n_starts // 4, 2 * finalists), cold=True),
        Heat(5, max(n_starts // 16, 2 * finalists)),
        Heat(12, finalists),
        Heat(72, finalists, accelerate=True),
    ]


def rough_heats(n_starts: int) -> list[Heat]:
    """For a survey, in which a cell needs only one fair solution."""
    first, second, *_ = heats_of_starts(n_starts)
    finalists = n_finalists(n_starts) // 2
    return [
        first._replace(keep=first.keep // 2),
        second._replace(keep=2 * finalists),
        Heat(6, finalists),
        Heat(ROUGH_ITERATIONS // 2, finalists, accelerate=True),
    ]


def heats_of_children(n_starts: int) -> list[Heat]:
    survivors = max(n_finalists(n_starts) // 4, 1)
    return [
        Heat(4, max(n_children(n_starts) // 3, 2), cold=True),
        Heat(6, 3 * survivors),
        Heat(9, survivors),
        Heat(48, survivors, accelerate=True),
    ]


def patience(n_distinct: Any) -> Any:
    """The generations without a gain that end a search: more where the finalists disagree."""
    return namespace(n_distinct).clip(n_distinct // 4, 1, 6)


def race(
    population: Population, heats: Sequence[Heat], advance: Callable[[Population, Heat], Population]
) -> Population:
    """The candidates that are left after the heats. JAX compiles `advance` once for them all."""

    def run(population: Population, heat: Heat) -> Population:
        return advance(population, heat).best(heat.keep)

    if (xp := namespace(population.objective)) is np:
        return functools.reduce(run, heats, population)
    table = jax.tree.map(lambda *column: xp.asarray(column), *heats)
    return lax.scan(lambda *state: (run(*state), None), population, table)[0]
