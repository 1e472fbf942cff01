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
from .._numerics.batching import Target
from .._runtime.iterations import Iterations, screening
from .._runtime.population import take
from .candidates import SEEDING_ROWS
from .mapped import search_cell
from .schedule import halving

# Few generations keep the cost of a call predictable.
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
    """Search as `fit` does, with two generations of children, and `solve` the few best.

    The result is that of the best, with the derivative of its fixed point. `max_iter`, `tol` and
    the `n_iter` of the result belong to that last stage. `k` and `n_starts` are static.
    """
    k, n_starts = check_integer("k", k, 1), check_integer("n_starts", n_starts, 1)
    observed = checked_rows(X, sample_weight, labels, trim, missing, noise)
    observed = with_fixed(observed, fixed, k)
    model = checked_model(model, k, observed.X.dtype)
    method, controls = solving(model, likelihood), until_converged(max_iter, tol, observed.X)
    for_rows, for_search = jax.random.split(checked_key(key))

    def run(near: Observed, _: Any) -> State:
        rough = screening(model, method.scheme.classification)
        iterations = Iterations(*lax.stop_gradient((near, model)), method=rough, target=Target())
        rows, weights, *_ = sample = iterations.observed
        if len(rows) > SEEDING_ROWS:
            rows = jax.random.choice(for_rows, rows, (SEEDING_ROWS,), p=weights / weights.sum())
            sample = sample._replace(X=rows, weights=jnp.ones_like(rows[:, 0]))
        schedule = halving(n_starts, n_starts, _N_GENERATIONS)
        best, _ = search_cell(for_search, iterations, sample, schedule, (n_starts, k), k, n_starts)
        best = best.take(slice(max(schedule.n_leaders // 4, 2)))
        # If every start collapsed, one of them runs all the same, and reports how it ends.
        best = best._replace(status=best.status.at[0].set(Status.MAX_ITER.value))
        states = iterations._replace(method=method).run(best, controls)
        sound = best.moving & (states.status != Status.COLLAPSED.value)
        return take(states, jnp.where(sound, states.objective, -jnp.inf).argmax())

    return solution(observed, model, method, run)
