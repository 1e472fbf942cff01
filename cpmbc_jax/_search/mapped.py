"""The search of one cell as a pure function, for `multistart` to compile and `fit_many` to map."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._ecm.rows import Observed
from .._numerics.batching import FOREVER
from .._runtime.compilation import cast
from .._runtime.iterations import Iterations
from .._runtime.population import Population, no_candidates
from .candidates import Cells
from .generations import Tally, run_generations
from .schedule import Schedule, n_children


def search_cell(
    source: Array,
    iterations: Iterations,
    sample: Observed,
    schedule: Schedule,
    shape: tuple[int, int],
    k: Any,
    n_starts: Any,
) -> tuple[Population, Array]:
    """The leaders, best first and ready to run again, and how many starts collapsed.

    `shape` has the most starts and components that the traced `n_starts` and `k` may be.
    """
    (most, width), p, dtype = shape, sample.table.X.shape[1], sample.table.X.dtype
    size, none = max(most, schedule.n_leaders + 1 + n_children(most)), jnp.zeros((1, 3), jnp.int32)
    k, n_starts = (jnp.full(1, number, jnp.int32) for number in (k, jnp.minimum(n_starts, most)))
    shared = jnp.full(1, iterations.model.rotation not in "IV")
    cells = Cells(
        k, shared, jnp.int32(n_children(most)) * (k > 1) * (n_starts > 0), none[..., None], none
    )
    # No neighbouring cell lends its leaders here, so the search waits one generation longer.
    rest = (cells, schedule._replace(patience=2), cast(Tally.at_first(1), dtype), n_starts)
    population = no_candidates(jnp, size, width, p, dtype)
    population, tally = run_generations(
        iterations.advance, sample, population, *rest, source, FOREVER
    )
    return population.ranked()[0].restarted(), tally.n_collapsed[0]
