"""The objective against the trimmed share, for several k (García-Escudero and others, 2011)."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.options import check_options
from .._data.preparation import whole_rows
from .._docstrings import HOST, documented
from .._ecm.arguments import check_integer
from .._models.base import CovarianceModel
from .._policy.advice import collapse_message, warnings_of_search
from .._policy.fit_steps import check_comparable, common_model
from .._policy.other_packages import refusing_foreign_arguments
from .._policy.problem import Problem
from .._results.fit import assemble
from .._runtime.population import Cell
from .._runtime.progress import reporting
from .._search.effort import check_duration
from .._search.many import each_with_each
from .._search.requests import Explore
from .._warnings import warn

if TYPE_CHECKING:
    import pandas as pd

_DEFAULTS = {"n_starts": 64, "likelihood": "classification"}
_TRIMS = tuple(i / 50 for i in range(11))


@refusing_foreign_arguments
@documented(HOST, without=["init", "time_limit", "trim"])
def trim_curves(
    X: Any,
    max_components: int | Sequence[int] = 4,
    model: CovarianceModel | str | None = None,
    trims: Sequence[float] = _TRIMS,
    **fit_options: Any,
) -> "pd.DataFrame":
    """Fit several numbers of components at several trimmed shares, to help choose both.

    A curve climbs steeply for as long as outliers are left in. Choose the smallest k whose curve
    the next one does not rise above.

    Args:
        model: The covariance model, or its name. Automatic bounds are chosen once, at the largest
            share.
        trims: The shares of the rows to trim.
        n_starts: The number of random starts for each fit; 64 by default.
        likelihood: "classification" by default, under which a surplus component gains next to
            nothing, or "mixture".
        df: The degrees of freedom of Student t components, as a number.
        transform: "log", or a power for each column.

    Returns:
        A data frame of log-likelihoods, with a row for each share and a column for each k.
        `plots.trim_curves` draws it.

    Raises:
        ValueError: If the data or an option cannot be used. The message names the cause and the
            remedy.
    """
    import pandas as pd

    if "trim" in fit_options:
        raise ValueError("trim_curves tries several shares; give them as trims, and drop trim")
    given: Any = max_components
    ks = given if np.ndim(given) else range(1, check_integer("max_components", given, 1) + 1)
    ks = sorted({check_integer("each of max_components", k, 1) for k in ks})
    shares = np.unique(trims)
    if not ks or not shares.size or shares.dtype.kind not in "fiu" or not shares.min() >= 0:
        raise ValueError("give at least one k, and trims that are shares from 0 to below 1")
    options = check_options(_DEFAULTS | fit_options | {"trim": float(shares[-1])})
    check_comparable(options, "trim_curves")
    problem = Problem.of(X, options, [model], may_trim=False)
    data, chosen = common_model(problem, ks, model)
    tables = [dataclasses.replace(data, trim=whole_rows(s, data.weights)) for s in shares.tolist()]
    fits = []
    cells = [Cell(k, chosen) for k in ks]
    check_duration(Explore(data=data, cells=cells, n_starts=options.n_starts), options, len(tables))
    with reporting(options.progress) as report:
        for table, found in zip(tables, each_with_each(tables, cells, options, report)):
            for cell, solution in zip(cells, found):
                if solution is None:
                    raise ValueError(f"at trim = {table.trim:.3g}, {collapse_message(*cell)}")
                fits.append(assemble(solution, options))
    warn(*warnings_of_search(fits))
    values = np.reshape([fit.log_likelihood for fit in fits], (len(shares), len(ks)))
    if not data.fixed.equal:
        values = np.maximum.accumulate(values, 1)  # a component may stay empty
    return pd.DataFrame(values, pd.Index(shares, name="trim"), pd.Index(ks, name="k"))
