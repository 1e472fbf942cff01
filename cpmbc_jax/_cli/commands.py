"""What each command does. The data are read, and refused if need be, before JAX is imported."""

import dataclasses
import json
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import cpmbc_jax as cp

from .. import _text
from .._tables.columns import Chosen, choose, parse_codes, parse_list, resolve
from .._tables.output import write_rows
from .._tables.reading import locate, read_table
from .._tables.table import Hints, Table
from .._text import printable
from .._warnings import Urgent, warn
from . import folder, records
from .groups import fit_groups
from .inputs import describe_input, frame, kind_options, model_of, search_options
from .reports import agreement, cross_table, described
from .rows import EVERY_ROW, files_of


def execute(arguments: Namespace) -> None:
    grouped = getattr(arguments, "by", None) is not None  # rows may still lack their group
    if arguments.drop_missing and arguments.missing == "marginalize" and not grouped:
        raise ValueError("give --drop-missing or --missing marginalize, not both")
    if arguments.out is not None:
        folder.check(Path(arguments.out), locate(arguments.data), grouped)
    table = read_table(arguments.data, Hints(*(getattr(arguments, n) for n in Hints._fields)))
    table.absent = () if arguments.na_values is None else parse_codes(arguments.na_values)
    wanted = None if arguments.columns is None else parse_list(table, arguments.columns)
    if arguments.command == "predict":
        _predict(arguments, table, wanted)
        return
    label = None if arguments.label is None else resolve(table, arguments.label)
    by = resolve(table, arguments.by) if grouped else None
    arguments.missing = arguments.missing or "error"
    chosen = choose(table, wanted, label, arguments.drop_missing, by, arguments.missing != "error")
    warn(*chosen.messages, kind=Urgent)
    if by is not None:
        fit_groups(arguments, table, chosen, by)
        return
    commands = {"cluster": _cluster, "fit": _fit, "select": _select, "test": _test}
    command = commands.get(arguments.command, _classify)
    result, text, extra = command(arguments, frame(chosen.X, chosen), chosen)
    fitted = getattr(result, "best", result)
    merged = fitted.merged() if hasattr(fitted, "merged") else None
    if merged is not None:
        extra["merged_groups"] = merged.groups
        extra["merged_labels"] = records.aligned(table, chosen, merged.labels)
        if (found := agreement(chosen.labels, fitted)) is not None:
            extra |= {"ari": found.ari, "merged_ari": merged.compare(chosen.labels).ari}
            text += f"\n\n{cross_table(str(label), found.table)}"
            text += f"\nARI with {printable(label)}: {found.ari:.4f}"
            text += f"; merged, {extra['merged_ari']:.4f}" * (merged.n_clusters < fitted.k)
    # What was fitted is on the disk before anything else can fail.
    if arguments.out is not None:
        folder.write(Path(arguments.out), result, files_of(table, chosen, [(fitted, EVERY_ROW)]))
    if arguments.json:
        record = records.of_input(table, chosen) | records.of_fitted(fitted) | extra
        record["labels"] = records.aligned(table, chosen, fitted.predict(chosen.X))
        print(json.dumps(record, allow_nan=False), flush=True)
    else:
        print(f"{describe_input(table, chosen)}\n\n{text}", flush=True)
    if arguments.out is not None:
        folder.draw(Path(arguments.out), result, chosen.X)


def _fit(arguments: Namespace, X: Any, chosen: Chosen) -> tuple[Any, str, dict[str, Any]]:
    model, options = model_of(arguments), search_options(arguments, chosen.weights)
    fit = cp.fit(X, arguments.k, model, likelihood=arguments.likelihood, **options)
    return fit, *described(fit, arguments, "the fit")


def _cluster(arguments: Namespace, X: Any, chosen: Chosen) -> tuple[Any, str, dict[str, Any]]:
    selection = cp.cluster(X, arguments.max_components, **search_options(arguments, chosen.weights))
    return selection, selection.summary(), records.of_choice(selection)


def _select(arguments: Namespace, X: Any, chosen: Chosen) -> tuple[Any, str, dict[str, Any]]:
    choices = {n: getattr(arguments, n) for n in ("family", "criterion", "c_max", "c_shw_max")}
    selection = cp.select(
        X, arguments.max_components, **choices, **search_options(arguments, chosen.weights)
    )
    if arguments.json:
        return selection, "", records.of_selection(selection)
    return selection, selection.summary(), {}


def _test(arguments: Namespace, X: Any, chosen: Chosen) -> tuple[Any, str, dict[str, Any]]:
    if not 1 / (max(arguments.replicates, 1) + 1) <= arguments.level < 1:
        raise ValueError(
            "--level must be below 1, and at least the smallest possible p-value, which is "
            "1 / (replicates + 1); change --level, or raise --replicates"
        )
    if arguments.max_components < 2:
        raise ValueError("there is nothing to test below 2 components; raise -k")
    model, options, tests = model_of(arguments), search_options(arguments, chosen.weights), []
    for k in range(1, arguments.max_components):
        test = cp.bootstrap_test(X, k, model, arguments.replicates, **options)
        tests.append({"k": k, "statistic": test.statistic, "p_value": test.p_value})
        if holds := test.p_value > arguments.level:
            break
    fit = test.fits[not holds]
    lines = [
        [f"{t['k']} against {t['k'] + 1}", f"{t['statistic']:.3f}", f"{t['p_value']:.3g}"]
        for t in tests
    ]
    verdict = f"k = {fit.k} is not rejected at the level {arguments.level:g}."
    verdict = (
        verdict if holds else f"Every k below {fit.k} is rejected; raise -k to test larger ones."
    )
    text = "\n\n".join(
        [_text.table(["components", "statistic", "p-value"], lines), verdict, fit.summary()]
    )
    return fit, text, {"tests": tests}


def _classify(arguments: Namespace, X: Any, chosen: Chosen) -> tuple[Any, str, dict[str, Any]]:
    options: Any = {"standardize": arguments.standardize, "progress": sys.stderr.isatty()}
    options |= {"missing": arguments.missing, "sample_weight": chosen.weights}
    rule = cp.discriminant(
        X, chosen.labels, model_of(arguments), **options, **kind_options(arguments)
    )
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
    own = [str(name) for name in fitted.column_keys or ()]
    if wanted is None and own and set(table.names) != table.unnamed:
        # A model fitted to a file without a header knows its columns only by their places.
        by_place = all(re.fullmatch(r"x\d+|\d+", name) for name in own)
        if not by_place or set(own) <= set(table.names):
            wanted = [resolve(table, name) for name in own]
    elif wanted is not None and set(wanted) == set(own):
        wanted = own
    fitted = dataclasses.replace(fitted, missing=arguments.missing or fitted.missing)
    gaps = fitted.missing == "marginalize" and not arguments.drop_missing
    chosen = choose(table, wanted, None, arguments.drop_missing, gaps=gaps)
    warn(*chosen.messages)
    files = files_of(table, chosen, [(fitted, EVERY_ROW)])
    print(describe_input(table, chosen), file=sys.stderr)
    if arguments.out is not None:
        folder.write_tables(Path(arguments.out), files)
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
        rows, terminal = files[folder.ROWS], sys.stdout.isatty()
        write_rows(sys.stdout, ([*map(printable, row)] for row in rows) if terminal else rows)
