"""From a search's solution to a `Fit`."""

import functools

from .._data.dataset import Dataset
from .._data.options import Options
from .._search.solutions import Solution
from .fit import Fit
from .fit_fields import from_rows, without_rows


def assemble(
    data: Dataset, columns: tuple[str, ...] | None, options: Options, solution: Solution
) -> Fit:
    """Order the components, and compute every reported number from them and all the rows."""
    fields = without_rows(data, columns, options, solution)
    return Fit(**fields, **from_rows(data, fields["working_density"], options, solution))


def deferred(
    data: Dataset,
    columns: tuple[str, ...] | None,
    options: Options,
    solution: Solution,
    n_samples: float,
) -> Fit:
    """`assemble`, except that the rows are read only when something that needs them is used."""
    fit, fields = object.__new__(Fit), without_rows(data, columns, options, solution)
    read = functools.partial(from_rows, data, fields["working_density"], options)
    single = solution._replace(optima=solution.optima[:1])
    fields["column_keys"] = fields.pop("columns")
    vars(fit).update(fields, n_samples=n_samples, _read=functools.partial(read, single))
    return fit
