"""`cpmbc fit --by`: one fit for each value of a column."""

import json
from argparse import Namespace
from collections import defaultdict
from typing import Any

import numpy as np

import cpmbc_jax as cp

from .. import _text
from .._tables.columns import Chosen
from .._tables.table import Table
from . import files, folder, records
from .inputs import describe_input, frame, model_of, search_options
from .reports import agreement, described
from .rows import Answers, tables_of


def fit_groups(arguments: Namespace, table: Table, chosen: Chosen, by: str) -> None:
    assert chosen.groups is not None
    if vars(arguments).pop("subspace", None) is not None:
        raise ValueError("--subspace cannot be combined with --by; leave out one of the two")
    members = defaultdict(list)
    for row, name in enumerate(chosen.groups):
        members[name].append(row)
    weights = chosen.weights
    own = None if weights is None else {name: weights[rows] for name, rows in members.items()}
    fits = cp.fit_many(
        {name: frame(chosen.X[rows], chosen) for name, rows in members.items()},
        arguments.k,
        model_of(arguments),
        likelihood=arguments.likelihood,
        **search_options(arguments, own),
    )
    fitted = {name: fit for name, fit in fits.items() if fit is not None}
    extras: dict[str, dict[str, Any]] = {name: {} for name in fits}
    for name, fit in fitted.items():
        if found := agreement(None if chosen.labels is None else chosen.labels[members[name]], fit):
            extras[name]["ari"] = found.ari
    summary = [
        _line(len(members[name]), fit, extras[name], chosen.labels is not None)
        for name, fit in fits.items()
    ]

    if arguments.json:
        groups: dict[str, Any] = dict.fromkeys(fits)
        labels = np.full(len(chosen.X), None)
        for name, fit in fitted.items():
            _, errors = described(fit, arguments, f"table {name!r}")
            groups[name] = records.of_fitted(fit) | extras[name] | errors
            labels[members[name]] = fit.labels.tolist()
        record = records.of_input(table, chosen) | {"by": by, "groups": groups}
        record["labels"] = records.aligned(table, chosen, labels)
        text = json.dumps(record, allow_nan=False)
    else:
        lines = [[name, *map(_shown, line.values())] for name, line in zip(fits, summary)]
        text = f"{describe_input(table, chosen)}\n\n{_text.table([by, *summary[0]], lines)}"
        for name, fit in fitted.items() if arguments.standard_errors else ():
            own = arguments.wording(described(fit, arguments, f"table {name!r}")[0])
            text += f"\n\n{_text.printable(f'{by} {name}')}: {own}"

    def written() -> folder.Files:
        parts = [Answers.of(fit, chosen, members[name]) for name, fit in fitted.items()]
        return files.of_groups(fits, summary) | files.of_tables(tables_of(table, chosen, parts))

    files.publish(text, arguments, written)


def _line(n_rows: int, fit: Any, extra: dict[str, Any], scored: bool) -> dict[str, Any]:
    line = {"rows": n_rows} | {
        n: getattr(fit, n, None) for n in ("log_likelihood", "bic", "converged")
    }
    return line | ({"ari": extra.get("ari")} if scored else {})


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    return "-" if value is None else f"{value:.3f}" if isinstance(value, float) else str(value)
