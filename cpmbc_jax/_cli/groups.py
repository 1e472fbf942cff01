"""`cpmbc fit --by`: one fit for each value of a column."""

import json
from argparse import Namespace
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

import cpmbc_jax as cp

from .. import _text
from .._tables.columns import Chosen
from .._tables.output import labelled_rows, replaced_rows
from .._tables.table import Table
from .._warnings import warn
from . import folder, records
from .inputs import agreement, describe_input, frame, model_of, search_options


def fit_groups(arguments: Namespace, table: Table, chosen: Chosen, by: str) -> None:
    assert chosen.groups is not None
    members = defaultdict(list)
    for row, name in enumerate(chosen.groups):
        members[name].append(row)
    fits = cp.fit_many(
        {name: frame(chosen.X[rows], chosen) for name, rows in members.items()},
        arguments.k,
        model_of(arguments),
        likelihood=arguments.likelihood,
        **search_options(arguments),
    )
    fitted = {name: fit for name, fit in fits.items() if fit is not None}
    labels, chances = np.zeros(len(chosen.X), int), np.zeros((len(chosen.X), arguments.k))
    extras: dict[str, dict[str, Any]] = {name: {} for name in fits}
    for name, fit in fitted.items():
        rows = members[name]
        labels[rows], chances[rows] = fit.labels, fit.predict_proba(chosen.X[rows])
        ari = agreement(None if chosen.labels is None else chosen.labels[rows], fit.labels)
        extras[name] = {} if ari is None else {"ari": ari}
    used = np.sort(np.concatenate([members[name] for name in fitted]))
    labelled = chosen._replace(rows=chosen.rows[used])
    summary = [
        _line(len(members[name]), fit, extras[name], chosen.labels is not None)
        for name, fit in fits.items()
    ]

    if arguments.out is not None:
        names = ["cluster", *(f"probability_{j}" for j in range(arguments.k))]
        output = {
            folder.ROWS: labelled_rows(table, labelled.rows, names, labels[used], chances[used])
        }
        if arguments.missing == "marginalize":
            filled = chosen.X.copy()
            for name, fit in fitted.items():
                filled[members[name]] = fit.impute(filled[members[name]])
            output[folder.IMPUTED] = replaced_rows(table, labelled.rows, chosen.names, filled[used])
        folder.write_groups(Path(arguments.out), fits, summary, output)
    if arguments.json:
        groups: dict[str, Any] = dict.fromkeys(fits)
        for name, fit in fitted.items():
            groups[name] = records.of_fitted(fit) | extras[name]
            if arguments.standard_errors:
                groups[name] |= _unless_undefined(name, records.of_standard_errors, fit) or {}
        record = records.of_input(table, chosen) | {"by": by, "groups": groups}
        record["labels"] = records.aligned(table, labelled, labels[used])
        print(json.dumps(record, allow_nan=False))
    else:
        lines = [[name, *map(_shown, line.values())] for name, line in zip(fits, summary)]
        print(f"{describe_input(table, chosen)}\n\n{_text.table([by, *summary[0]], lines)}")
        for name, fit in fitted.items() if arguments.standard_errors else ():
            text = _unless_undefined(name, lambda fit: fit.summary(standard_errors=True), fit)
            print(f"\n{_text.printable(f'{by} {name}')}: {text or fit.summary()}")


def _line(n_rows: int, fit: Any, extra: dict[str, Any], scored: bool) -> dict[str, Any]:
    line = {"rows": n_rows} | {
        n: getattr(fit, n, None) for n in ("log_likelihood", "bic", "converged")
    }
    return line | ({"ari": extra.get("ari")} if scored else {})


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    return "-" if value is None else f"{value:.3f}" if isinstance(value, float) else str(value)


def _unless_undefined(name: str, errors_of: Any, fit: Any) -> Any:
    """A group that has no standard errors must not cost the others theirs."""
    try:
        return errors_of(fit)
    except ValueError as error:
        warn(f"table {name!r} has no standard errors: {error}")
        return None
