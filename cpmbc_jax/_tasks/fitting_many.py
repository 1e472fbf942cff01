"""Fitting one model to each of many tables."""

import dataclasses
import re
from collections import defaultdict
from typing import Any

from .._data.collection import as_collection, blaming
from .._data.options import check_options
from .._docstrings import HOST, documented
from .._ecm.state import Mixture
from .._models.base import CovarianceModel
from .._policy.advice import (
    collapse_message,
    warnings_of_clusters,
    warnings_of_search,
    warnings_of_time,
)
from .._policy.fit_steps import first_request, solutions_of
from .._policy.other_packages import refusing_foreign_arguments
from .._policy.problem import Problem, check_k
from .._results.fit import Fit, assemble
from .._runtime.population import Cell
from .._runtime.progress import reporting
from .._search.effort import check_duration
from .._search.many import search_many
from .._search.requests import Found, Request, answer_all
from .._text import listed
from .._warnings import warn

_MOST_NAMED = 5
_PARTICULARS = re.compile(r"\(.*?\)|[\d.]+(e[+-]\d+)?(, | and \d+ more)?|wide|narrow")


@refusing_foreign_arguments
@documented(HOST)
def fit_many(
    tables: Any, k: int, model: CovarianceModel | str | None = None, **fit_options: Any
) -> Any:
    """Fit `k` components to each of many tables, in one batch.

    Args:
        tables: Tables with the same columns and any numbers of rows: a list, a three-dimensional
            array, a mapping, or a pandas group-by.
        sample_weight: The weights of the rows of each table, in a list or by key.
        init: A start for each table, in a list or by key. One `Mixture` or one array of means
            starts them all.

    Returns:
        A list with a `Fit` for each table, or a dict if the tables have keys. A table with too few
        distinct rows, or in which every start collapses, gets None and a warning.

    Raises:
        ValueError: If a table or an option cannot be used, or if no table could be fitted.
    """
    options, k = check_options(fit_options), check_k(k)
    collection = as_collection(tables, options.takes_gaps)
    names, init = collection.names, options.init
    n, p = collection.tables[0].shape
    shape = getattr(init, "shape", None)
    shared = isinstance(init, Mixture) or (shape == (k, p) and shape != (len(names), n))
    inits = [init] * len(names) if shared else collection.for_each("init", init)
    weights = collection.for_each("sample_weight", options.sample_weight)

    problems: dict[int, Problem] = {}
    messages: dict[int, list[str]] = {}
    failures: dict[int, list[str]] = {}
    for i, table in enumerate(collection.tables):
        own = dataclasses.replace(options, sample_weight=weights[i], init=inits[i])
        with blaming(names[i]):
            problem = Problem.of_table(table, collection.columns, own, [model])
        cell = Cell(k, problem.model(model, k))
        try:
            problem.check_rows(k)
        except ValueError as error:
            failures[i] = [str(error)]
            continue
        with blaming(names[i]):
            request = first_request(problem, [cell])
        if not problems:
            check_duration(request, options, len(names))
        problems[i], messages[i] = problem, list(problem.data_warnings([cell]))

    fits: list[Fit | None] = [None] * len(names)
    with reporting(options.progress) as report:

        def solve(requests: list[Request]) -> list[Found]:
            return [[solution] for solution in search_many(requests, options, report)]

        procedures = [solutions_of(one, k, [model], pilot=False) for one in problems.values()]
        searched = answer_all(procedures, solve)
    for (i, problem), found in zip(problems.items(), searched):
        if not found:
            failures[i] = [collapse_message(k, problem.model(model, k))]
            continue
        fit = fits[i] = assemble(found[0], options)
        messages[i] += warnings_of_search([fit], problem.automatic)
        messages[i] += warnings_of_clusters(problem, found[0], fit, None)
    if len(failures) == len(names):
        raise ValueError(f"no table could be fitted; {_by_kind(failures, names)[0]}")
    warn(*(f"no fit (None) for {message}" for message in _by_kind(failures, names)))
    warn(*warnings_of_time(options), *_by_kind(messages, names))
    return dict(zip(names, fits)) if collection.keyed else fits


def _by_kind(messages: dict[int, list[str]], names: list[Any]) -> list[str]:
    """One message for the tables whose own differ only in their figures and brackets."""
    kinds = defaultdict(list)
    for i, own in sorted(messages.items()):
        for message in own:
            kinds[_PARTICULARS.sub("", message)].append((repr(names[i]), message))
    found = []
    for (first, message), *others in kinds.values():
        likewise = f" (and likewise {listed([name for name, _ in others], _MOST_NAMED)})"
        found.append(f"table {first}{likewise if others else ''}: {message}")
    return found
