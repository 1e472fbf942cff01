"""McLachlan's (1987) bootstrap test of k components against k + 1."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.options import check_options
from .._docstrings import HOST, documented
from .._ecm.arguments import check_integer
from .._models.base import CovarianceModel
from .._policy.advice import collapse_message, warnings_of_search
from .._policy.fit_steps import check_comparable, common_model
from .._policy.other_packages import refusing_foreign_arguments
from .._policy.problem import Problem
from .._results.fit import Fit, assemble
from .._runtime.population import Cell
from .._runtime.progress import reporting
from .._search.effort import check_duration
from .._search.many import each_with_each
from .._search.requests import Explore
from .._search.solutions import Solution
from .._warnings import warn
from .replicates import Replicates

# A surplus component converges slowly, and its last digits do not move a p-value.
_DEFAULTS = {"n_starts": 8, "tol": 1e-7}
_BATCH_ENTRIES = 1 << 23


class BootstrapTest(NamedTuple):
    statistic: float  # twice the gain in log-likelihood from k to k + 1 components
    p_value: float
    replicates: np.ndarray  # the same statistic, for samples from the fit with k components
    fits: tuple[Fit, Fit]  # with k and k + 1 components, from the search that the replicates had

    def __repr__(self) -> str:
        return (
            f"BootstrapTest({self.fits[0].k} against {self.fits[1].k}, statistic="
            f"{self.statistic:.3f}, p_value={self.p_value:.3g}, {len(self.replicates)} replicates)"
        )


@refusing_foreign_arguments
@documented(HOST, without=["init", "time_limit"])
def bootstrap_test(
    X: Any,
    k: int,
    model: CovarianceModel | str | None = None,
    n_replicates: int = 999,
    **fit_options: Any,
) -> BootstrapTest:
    """Test k components against k + 1, by the parametric bootstrap of the likelihood ratio.

    The table and its replicates all get the same search. The replicates are rounded as X appears to
    be, unless `resolution` is None.

    Args:
        model: The covariance model, or its name. Automatic bounds are chosen once, from X.
        n_replicates: The number of tables that are drawn from the fit with k components.
        n_starts: The number of random starts for each fit; 8 by default.
        tol: As for `fit`, but 1e-7 by default.
        df: The degrees of freedom of Student t components, as a number.
        transform: "log", or a power for each column.

    Returns:
        A named tuple of `statistic`, `p_value`, `replicates` and the two `fits`. A small p-value
        speaks for k + 1 components.

    Raises:
        ValueError: If the data or an option cannot be used, or if most replicates collapse.
    """
    options, k = check_options(_DEFAULTS | fit_options), check_integer("k", k, 1)
    check_integer("n_replicates", n_replicates, 1)
    check_comparable(options, "bootstrap_test")
    problem = Problem.of(X, options, [model])
    # A replicate's ties might decide its fit, even where those of X happen not to.
    if problem.may_round and problem.data.is_coarse:
        problem = dataclasses.replace(problem, data=problem.data.rounded())
    data, chosen = common_model(problem, [k, k + 1], model)
    cells = [Cell(k, chosen), Cell(k + 1, chosen)]
    if (n := round(data.weights.sum())) <= k + 1:
        raise ValueError(f"the sample weights sum to {n} rows; scale them to the sample size")
    check_duration(
        Explore(data=data, cells=cells, n_starts=options.n_starts), options, n_replicates
    )

    with reporting(options.progress) as report:
        (pair,) = each_with_each([data], cells, options, report)
        for cell, solution in zip(cells, pair):
            if solution is None:
                raise ValueError(collapse_message(cell.k, chosen))
        null, other = (assemble(one, options) for one in pair)  # type: ignore[arg-type]
        shown = options.finds_resolution and data.apparent_variance is not None
        rounding = data.apparent_rounding if shown else data.rounding
        source = Replicates(data, null, rounding, options.seed)
        step = max(_BATCH_ENTRIES // (n * data.p), 1)
        pairs: list[float | None] = []
        for done in range(0, n_replicates, step):
            tables = [source.draw(n) for _ in range(min(step, n_replicates - done))]
            pairs += map(_statistic, each_with_each(tables, cells, options, report))

    replicates = np.array([value for value in pairs if value is not None])
    if len(replicates) < n_replicates / 2:
        raise ValueError(f"in most replicates {collapse_message(k + 1, chosen)}")
    if failed := n_replicates - len(replicates):
        warn(f"{failed} replicates are left out, in which {collapse_message(k + 1, chosen)}")
    warn(*warnings_of_search([null, other]))
    statistic = _statistic(pair) or 0.0
    p_value = (1 + np.sum(replicates >= statistic)) / (1 + len(replicates))
    return BootstrapTest(statistic, float(p_value), replicates, (null, other))


def _statistic(pair: Sequence[Solution | None]) -> float | None:
    """The smaller model is nested in the larger, which therefore never does worse."""
    null, other = pair
    return (
        None if null is None or other is None else max(2 * (other.objective - null.objective), 0.0)
    )
