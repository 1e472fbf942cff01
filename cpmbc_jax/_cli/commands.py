"""What each command does. The data are read, and refused if need be, before JAX is imported."""

import json
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import cpmbc_jax as cp

from .._results.agreement import adjusted_rand_index
from .._tables.columns import Chosen, choose, parse_list, resolve
from .._tables.output import labelled_rows, write_csv, write_rows
from .._tables.reading import Hints, Table, locate, read_table
from .._text import printable
from . import folder, records
from .arguments import CONSTANTS


def execute(arguments: Namespace) -> None:
    if arguments.out is not None:
        folder.check(Path(arguments.out), locate(arguments.data))
    table = read_table(arguments.data, Hints(*(getattr(arguments, n) for n in Hints._fields)))
    wanted = None if arguments.columns is None else parse_list(table, arguments.columns)
    if arguments.command == "predict":
        _predict(arguments, table, wanted)
        return
    label = None if arguments.label is None else resolve(table, arguments.label)
    chosen = choose(table, wanted, label, arguments.drop_missing)
    command = {"fit": _fit, "select": _select, "classify": _classify}[arguments.command]
    result, text, extra = command(arguments, _frame(chosen), chosen.labels)
    fitted = getattr(result, "best", result)
    if chosen.labels is not None and arguments.command != "classify":
        known = np.array([value is not None for value in chosen.labels])
        if known.any():
            extra["ari"] = adjusted_rand_index(
                chosen.labels[known].astype(str), fitted.labels[known]
            )
            text += f"\n\nARI with {printable(label)}: {extra['ari']:.4f}"
    if arguments.json:
        record = records.of_input(table, chosen) | records.of_fitted(fitted) | extra
        record["labels"] = records.aligned(table, chosen, fitted.predict(chosen.X))
        print(json.dumps(record, allow_nan=False))
    else:
        print(f"{_describe_input(table, chosen)}\n\n{text}")
    if arguments.out is not None:
        sys.stdout.flush()
        folder.write(Path(arguments.out), result, chosen.X, _rows(table, chosen, fitted))


def _frame(chosen: Chosen) -> Any:
    import pandas as pd

    return pd.DataFrame(chosen.X, columns=chosen.names, copy=False)


def _describe_input(table: Table, chosen: Chosen) -> str:
    lines = [f"Columns used: {', '.join(chosen.names)}"]
    if chosen.left_out:
        lines.append("Left out: " + ", ".join(f"{n} ({why})" for n, why in chosen.left_out.items()))
    if dropped := len(table.lines) - len(chosen.rows):
        lines.append(f"Dropped {dropped} of {len(table.lines)} rows for missing values")
    return "\n".join(map(printable, lines + [f"Note: {note}" for note in table.notes]))


def _rows(table: Table, chosen: Chosen, fitted: Any) -> Any:
    classes = getattr(fitted, "classes", range(fitted.k))
    names = ["predicted" if hasattr(fitted, "classes") else "cluster"]
    names += [f"probability_{label}" for label in classes]
    labels, chances = fitted.predict(chosen.X), fitted.predict_proba(chosen.X)
    return labelled_rows(table, chosen.rows, names, labels, chances)


def _model(arguments: Namespace) -> Any:
    """The model that the flags describe, or None if they say nothing."""
    from .._models.catalogue import Named

    constants = {c: getattr(arguments, c) for c in CONSTANTS if getattr(arguments, c) is not None}
    if arguments.model and arguments.rotation:
        raise ValueError("--model already sets the rotation; give --model or --rotation, not both")
    if arguments.model is None and not constants and not arguments.rotation:
        return None
    implied = "eigenratio" if "c" in constants else "VV" + (arguments.rotation or "V")
    return Named(implied if arguments.model is None else arguments.model, constants)


def _search_options(arguments: Namespace) -> dict[str, Any]:
    options = {n: getattr(arguments, n) for n in ("seed", "trim", "standardize", "max_iter")}
    return options | {"n_starts": arguments.starts, "progress": sys.stderr.isatty()}


def _fit(arguments: Namespace, frame: Any, _: Any) -> tuple[Any, str, dict[str, Any]]:
    model, options = _model(arguments), _search_options(arguments)
    fit = cp.fit(frame, arguments.k, model, likelihood=arguments.likelihood, **options)
    if arguments.json and arguments.standard_errors:
        weights, means, _ = fit.standard_errors()
        return fit, "", {"standard_errors": {"weights": weights.tolist(), "means": means.tolist()}}
    return fit, fit.summary(standard_errors=arguments.standard_errors), {}


def _select(arguments: Namespace, frame: Any, _: Any) -> tuple[Any, str, dict[str, Any]]:
    choices = {n: getattr(arguments, n) for n in ("family", "criterion", "c_max", "c_shw_max")}
    selection = cp.select(frame, arguments.max_components, **choices, **_search_options(arguments))
    if arguments.json:
        return selection, "", records.of_selection(selection)
    return selection, selection.summary(), {}


def _classify(arguments: Namespace, frame: Any, labels: Any) -> tuple[Any, str, dict[str, Any]]:
    options: Any = {"standardize": arguments.standardize, "progress": sys.stderr.isatty()}
    rule = cp.discriminant(frame, labels, _model(arguments), **options)
    text, extra = rule.summary() + "\n", {}
    if len(rule.table) > 1:
        text += f"\nChosen by BIC among {len(rule.table)} models."
    if arguments.loo:
        extra["leave_one_out_error"] = rule.leave_one_out().error
        text += f"\nLeave-one-out error: {extra['leave_one_out_error']:.2%}"
    if arguments.cv is not None:
        splits = (arguments.cv, arguments.train_share)
        extra["cv_error"] = rule.cross_validate(*splits, arguments.seed).error
        text += f"\nCV{splits} error: {extra['cv_error']:.2%}"
    return rule, text.rstrip(), extra


def _predict(arguments: Namespace, table: Table, wanted: list[str] | None) -> None:
    saved = Path(arguments.saved)
    fitted = cp.load(saved / folder.MODEL if saved.is_dir() else saved)
    if wanted is None and fitted.columns and set(table.names) != table.unnamed:
        # A model fitted to a file without a header knows its columns only by their places.
        by_place = all(re.fullmatch(r"x\d+", name) for name in fitted.columns)
        if not by_place or set(fitted.columns) <= set(table.names):
            wanted = [resolve(table, name) for name in fitted.columns]
    elif wanted is not None and set(wanted) == set(fitted.columns or ()):
        wanted = list(fitted.columns)
    chosen = choose(table, wanted, None, arguments.drop_missing)
    rows = _rows(table, chosen, fitted)
    print(_describe_input(table, chosen), file=sys.stderr)
    if arguments.out is not None:
        Path(arguments.out).mkdir(parents=True, exist_ok=True)
        write_csv(Path(arguments.out) / folder.ROWS, rows)
    if arguments.json:
        labels = records.aligned(table, chosen, fitted.predict(chosen.X))
        chances = records.aligned(table, chosen, fitted.predict_proba(chosen.X))
        print(
            json.dumps(
                records.of_input(table, chosen) | {"labels": labels, "probabilities": chances},
                default=str,
            )
        )
    elif arguments.out is None:
        terminal = sys.stdout.isatty()
        write_rows(sys.stdout, ([*map(printable, row)] for row in rows) if terminal else rows)
