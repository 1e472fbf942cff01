"""From random starts to the best fit, as one pure function."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from .._data.options import check_integer
from .._ecm.arguments import checked_key, checked_model, checked_rows, jitted, with_fixed
from .._ecm.loop import State, Status
from .._ecm.rows import Observed
from .._ecm.solve import SolveInfo, solution, solving, until_converged
from .._ecm.state import Mixture
from .._models.base import CovarianceModel
from .._numerics.batching import FOREVER, Target
from .._runtime.arena import Arena, advanced, screening
from .._runtime.population import take
from .contest import contest
from .race import n_finalists
from .resident import MOST_SEEDING_ROWS, drawn, leaders, same

# Breeding mends the races that miss. Few generations keep the cost of a call predictable.
_N_GENERATIONS = 2


@jitted("k", "n_starts", "likelihood", "missing")
def multistart(
    key: PRNGKeyArray,
    X: Float[ArrayLike, "n p"],
    k: int,
    model: CovarianceModel,
    n_starts: int,
    sample_weight: Float[ArrayLike, " n"] | None = None,
    *,
    likelihood: str = "mixture",
    trim: ArrayLike | None = None,
    labels: ArrayLike | None = None,
    max_iter: ArrayLike = 2000,
    tol: ArrayLike | None = None,
    missing: str = "error",
    noise: Any = False,
    fixed: Any = None,
) -> tuple[Mixture, SolveInfo]:
    """Draw random starts, race and breed them as `fit` does, and `solve` the few distinct leaders.

    The result is that of the best, with the derivative of its fixed point. `max_iter`, `tol` and
    the `n_iter` of the result belong to that last stage. `k` and `n_starts` are static.
    """
    k, n_starts = check_integer("k", k, 1), check_integer("n_starts", n_starts, 1)
    observed = checked_rows(X, sample_weight, labels, trim, missing, noise)
    observed = with_fixed(observed, fixed, k)
    (n, p), dtype = observed.X.shape, observed.X.dtype
    model = checked_model(model, k, dtype)
    method = solving(model, likelihood)
    rough = screening(model, method.scheme.classification)

    def run(near: Observed, _: Any) -> State:
        arena = Arena(*lax.stop_gradient((near, model)), method=rough, target=Target())

        rows, weights = arena.observed[:2]
        for_rows, for_starts, for_children = jax.random.split(checked_key(key), 3)
        if n > MOST_SEEDING_ROWS:
            rows = jax.random.choice(
                for_rows, rows, (MOST_SEEDING_ROWS,), p=weights / weights.sum()
            )
            weights = jnp.ones(len(rows), dtype)
        uniforms = jax.random.uniform(for_starts, (n_starts, k, p + 1), dtype)
        starts = drawn(arena.observed._replace(X=rows, weights=weights), uniforms)
        raced, _ = contest(for_children, arena, starts, _N_GENERATIONS, FOREVER - 1, k)

        finalists = leaders(raced, same(arena.observed), max(n_finalists(n_starts) // 4, 2))
        # If every start collapsed, one of them runs all the same, and reports how it ends.
        finalists = finalists._replace(status=finalists.status.at[0].set(Status.MAX_ITER.value))
        states = arena._replace(method=method).run(
            finalists, until_converged(max_iter, tol, observed.X)
        )
        finished = advanced(finalists, states)
        return take(states, jnp.where(finished.sound, finished.objective, -jnp.inf).argmax())

    return solution(observed, model, method, run)
