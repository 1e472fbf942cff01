"""From random starts to the best fit, as one pure function."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike, Float, PRNGKeyArray

from .._docstrings import PURE, documented
from .._ecm.arguments import (
    check_integer,
    checked_components,
    checked_model,
    checked_rows,
    jitted,
    with_fixed,
)
from .._ecm.loop import State, scores
from .._ecm.solve import (
    MAX_ITER,
    Shifted,
    SolveInfo,
    failed_unless,
    shifted,
    solving,
    until_converged,
)
from .._ecm.state import Mixture
from .._models.base import CovarianceModel
from .._runtime.population import Population, join, starting, take
from .._runtime.ready import Padding, capacity_of, padded_count, ready_kernels
from .pure_search import FEWEST_SLOTS, Models, Search, effort_of, search_of
from .schedule import PATIENCE_ALONE, SAME_FINISHED, Schedule, at_least, halving, n_children

# Few generations keep the cost of a call predictable.
_N_GENERATIONS = 2


def _schedule(n_best: int | None, n_starts: Any) -> tuple[Schedule, Any, Any]:
    schedule = halving(n_starts, n_starts, _N_GENERATIONS)._replace(patience=PATIENCE_ALONE)
    if n_best is None:
        return schedule, n_children(n_starts), at_least(schedule.n_leaders // 4, 2)
    schedule = schedule.for_optima(n_best)
    return schedule, n_children(n_starts), schedule.n_leaders


def _padded(arguments: dict[str, Any]) -> Padding:
    count = padded_count(arguments["n_starts"], FEWEST_SLOTS)
    return Padding(
        {"n_starts": count},
        arguments["k"],
        n_lanes=capacity_of(count),
        diagonal=arguments.get("diagonal", False),
        has_bounded_work=True,
    )


@jitted(
    "k", "n_starts", "likelihood", "missing", "n_best", "diagonal", eager=ready_kernels(_padded)
)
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
    max_iter: ArrayLike = MAX_ITER,
    tol: ArrayLike | None = None,
    missing: str = "error",
    noise: Any = False,
    fixed: Any = None,
    active: ArrayLike | None = None,
    df: ArrayLike | None = None,
    init: Mixture | None = None,
    n_best: int | None = None,
    diagonal: bool = False,
) -> tuple[Mixture, SolveInfo]:
    """Search from many random starts, as one pure function.

    It runs the search of `fit` with two rounds of new starts from the best ones, and then runs
    `solve` from the few best. `max_iter`, `tol` and the reported `n_iter` belong to that last
    stage.

    Args:
        active: How many of the k components to use; the others get weight zero. It may be traced. A
            value that the model or the labels do not allow gives `Status.COLLAPSED`.
        init: Further starts: a `Mixture`, or a batch of them. They take part in the search, and
            each also runs to convergence. With them `n_starts` may be 0.
        n_best: Return so many distinct optima, best first, along a first axis. The search then
            keeps more of its starts. If it finds fewer, the rest have `Status.COLLAPSED` and a
            log-likelihood of -inf. It is static.

    Returns:
        What `solve` returns for the best start, with the derivatives of its fixed point.

    Raises:
        ValueError: If an argument has the wrong shape or type.
    """
    k = check_integer("k", k, 1)
    n_best = None if n_best is None else check_integer("n_best", n_best, 1)
    effort = effort_of(n_starts, functools.partial(_schedule, n_best), least=int(init is None))
    observed = checked_rows(X, sample_weight, labels, trim, missing, noise, df)
    problem, X = shifted(with_fixed(observed, fixed, k)), observed.table.X
    model = checked_model(model, k, X.dtype, diagonal)
    models = Models(jnp.zeros(1, jnp.int32), (jax.tree.map(lambda c: c[None], model),))
    method, controls = solving(model, likelihood), until_converged(max_iter, tol, X)
    search = search_of(problem.near, models, k, active, method, controls, diagonal)
    given = None if init is None else _given(init, problem, model, search)
    leaders = search.leaders(key, search.cells(effort), effort, given)
    finalists = search.finalists(leaders, effort)
    states = search.finished(finalists if given is None else join([finalists, given]))

    def result(state: State) -> tuple[Mixture, SolveInfo]:
        return problem.result(model, state, method, search.n_used)

    if n_best is None:
        return result(take(states, scores(states).argmax()))
    return jax.vmap(result)(_distinct(states, n_best, search))


def _given(init: Mixture, problem: Shifted, model: CovarianceModel, search: Search) -> Population:
    """One with more components than are active is left out."""
    if not isinstance(init, Mixture):
        raise ValueError(
            f"init must be a Mixture or a batch of them, not a {type(init).__name__}; make one "
            "with Mixture.from_covariances, or with m_step from Statistics.from_responsibilities"
        )

    def one(start: Mixture) -> Any:
        components = checked_components(start, problem.shift, "init")
        if len(components.weights) != search.k:
            raise ValueError(f"init must have k = {search.k} components, not {len(start.weights)}")
        spectrum = components.spectrum.in_form(search.diagonal)
        return problem.start(model, components._replace(spectrum=spectrum))

    batch = (
        init
        if jnp.ndim(init.weights) > 1
        else Mixture._make(a if a is None else jnp.asarray(a)[None] for a in init)
    )
    statistics, previous = lax.stop_gradient(jax.vmap(one)(batch))
    given = starting(jnp.zeros(len(statistics.counts), jnp.int32), statistics, previous)
    return given.keeping(search.valid & ((statistics.counts > 0).sum(1) <= search.n_used))


def _distinct(states: State, count: int, search: Search) -> State:
    """The best of each optimum, in order. Places that are left over repeat the best as failed."""
    order = jnp.argsort(-scores(states))
    values = scores(states)[order]
    same = jnp.maximum(SAME_FINISHED * search.near.table.weights.sum(), search.rounding(values))
    heads = (values < jnp.roll(values, 1) - same).at[0].set(True)
    (places,) = jnp.nonzero(heads, size=count, fill_value=0)
    return failed_unless(jnp.arange(count) < heads.sum(), take(states, order[places]))
