"""From random starts to the best fit, as one pure function."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from .._docstrings import PURE, documented
from .._ecm.arguments import (
    check_integer,
    checked_active,
    checked_key,
    checked_model,
    checked_rows,
    jitted,
    with_fixed,
)
from .._ecm.loop import State, Status
from .._ecm.rows import Observed
from .._ecm.solve import SolveInfo, solution, solving, until_converged
from .._ecm.state import Mixture
from .._models.base import CovarianceModel
from .._numerics.batching import Target
from .._runtime.iterations import Iterations, screening
from .._runtime.population import take
from .candidates import SEEDING_ROWS
from .generations import search_cell
from .schedule import halving

# Few generations keep the cost of a call predictable.
_N_GENERATIONS = 2


@jitted("k", "n_starts", "likelihood", "missing")
@documented(PURE)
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
    active: ArrayLike | None = None,
    df: ArrayLike | None = None,
) -> tuple[Mixture, SolveInfo]:
    """Search from many random starts, as one pure function.

    It runs the search of `fit` with two rounds of new starts from the best ones, and then runs
    `solve` from the few best. `max_iter`, `tol` and the reported `n_iter` belong to that last
    stage.

    Args:
        active: How many of the k components to use; the others get weight zero. It may be traced. A
            value that the model or the labels do not allow gives `Status.COLLAPSED`.

    Returns:
        What `solve` returns for the best start, with the derivatives of its fixed point.

    Raises:
        ValueError: If an argument has the wrong shape or type.
    """
    k, n_starts = check_integer("k", k, 1), check_integer("n_starts", n_starts, 1)
    observed = checked_rows(X, sample_weight, labels, trim, missing, noise, df)
    observed = with_fixed(observed, fixed, k)
    model = checked_model(model, k, observed.table.X.dtype)
    if active is not None and observed.likelihood.is_ordered:
        raise ValueError("fixed means or weights are for all k components; leave active out")
    n_used, valid = checked_active(active, k)
    valid &= n_used >= getattr(model, "n_classes", 1)
    if observed.table.labels is not None:
        valid &= (jnp.where(observed.table.weights == 0, -1, observed.table.labels) < n_used).all()
    method, controls = solving(model, likelihood), until_converged(max_iter, tol, observed.table.X)
    for_rows, for_search = jax.random.split(checked_key(key))

    def run(near: Observed, _: Any) -> State:
        cheap = screening(model, method.scheme.classification)
        iterations = Iterations(*lax.stop_gradient((near, model)), method=cheap, target=Target())
        sample, weights = iterations.observed, iterations.observed.table.weights
        if (n := len(weights)) > SEEDING_ROWS:
            rows = jax.random.choice(for_rows, n, (SEEDING_ROWS,), p=weights / weights.sum())
            sample = sample._replace(table=sample.table.take(rows))
            sample = sample.weighted(jnp.ones(SEEDING_ROWS, weights.dtype))
        schedule = halving(n_starts, n_starts, _N_GENERATIONS)
        sizes = ((n_starts, k), n_used, n_starts)
        best, _ = search_cell(for_search, iterations, sample, schedule, *sizes)
        best = best.take(slice(max(schedule.n_leaders // 4, 2)))
        # If every start collapsed, one of them runs all the same, and reports how it ends.
        best = best._replace(status=best.status.at[0].set(Status.MAX_ITER.value))
        states = iterations._replace(method=method).run(best, controls)
        sound = best.moving & (states.status != Status.COLLAPSED.value)
        state = take(states, jnp.where(sound, states.objective, -jnp.inf).argmax())
        return state._replace(
            status=jnp.where(valid, state.status, Status.COLLAPSED.value),
            objective=jnp.where(valid, state.objective, -jnp.inf),
        )

    return solution(observed, model, method, run)
