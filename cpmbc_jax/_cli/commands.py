"""What each command does. The data are read, and refused if need be, before JAX is imported."""

import json
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cpmbc_jax as cp

from .. import _text
from .._tables.columns import Chosen, choose, parse_codes, parse_list, resolve
from .._tables.reading import locate, read_table
from .._tables.table import Hints
from .._text import printable
from .._warnings import Urgent, warn
from . import files, folder, records
from .groups import fit_groups
from .inputs import describe_file, describe_input, frame, kind_options, model_of, search_options
from .prediction import predict
from .reports import agreement, cross_table, described
from .rows import Answers, tables_of


def execute(arguments: Namespace, said: Sequence[str]) -> None:
    """`said` collects the warnings as they are given."""
    grouped = getattr(arguments, "by", None) is not None  # rows may still lack their group
    if arguments.drop_missing and arguments.missing == "marginalize" and not grouped:
        raise ValueError("give --drop-missing or --missing marginalize, not both")
    if arguments.out is not None:
        folder.check(Path(arguments.out), locate(arguments.data), grouped)
    table = read_table(arguments.data, Hints(*(getattr(arguments, n) for n in Hints._fields)))
    table.absent = () if arguments.na_values is None else parse_codes(arguments.na_values)
    wanted = None if arguments.columns is None else parse_list(table, arguments.columns)
    if arguments.command == "predict":
        predict(arguments, table, wanted)
        return
    label = None if arguments.label is None else resolve(table, arguments.label)
    by = resolve(table, arguments.by) if grouped else None
    arguments.missing = arguments.missing or "error"
    chosen = choose(table, wanted, label, arguments.drop_missing, by, arguments.missing != "error")
    arguments.wording.learn(table, chosen)
    warn(*chosen.messages, kind=Urgent)
    if by is not None:
        fit_groups(arguments, table, chosen, by)
        return
    commands = {"cluster": _cluster, "fit": _fit, "select": _select, "test": _test}
    command = commands.get(arguments.command, _classify)
    result, text, extra = command(arguments, frame(chosen.X, chosen), chosen)
    fitted = getattr(result, "best", result)
    text, answers = arguments.wording(text), Answers.of(fitted, chosen).as_fitted()
    merged = fitted.merged() if hasattr(fitted, "merged") else None
    if merged is not None:
        extra["merged_groups"] = merged.groups
        extra["merged_labels"] = records.aligned(table, chosen, merged.labels)
        if (found := agreement(chosen.labels, fitted)) is not None:
            extra |= {"ari": found.ari, "merged_ari": merged.compare(chosen.labels).ari}
            text += f"\n\n{cross_table(str(label), found.table)}"
            text += f"\nARI with {printable(label)}: {found.ari:.4f}"
            text += f"; merged, {extra['merged_ari']:.4f}" * (merged.n_clusters < fitted.k)
    source = describe_input(table, chosen)
    text = f"{source}\n\n{text}"
    if arguments.json:
        record = records.of_input(table, chosen) | records.of_fitted(fitted) | extra
        record["labels"] = records.aligned(table, chosen, answers.labels)
        text = json.dumps(record, allow_nan=False)

    def written() -> folder.Files:
        lines = [*describe_file(locate(arguments.data)), *source.split("\n")]
        own = files.of_result(result, chosen.X[answers.usable], arguments, lines, said)
        return own | files.of_tables(tables_of(table, chosen, [answers]))

    files.publish(text, arguments, written)


def _fit(arguments: Namespace, X: Any, chosen: Chosen) -> tuple[Any, str, dict[str, Any]]:
    model, options = model_of(arguments), search_options(arguments, chosen.weights)
    fit = cp.fit(X, arguments.k, model, likelihood=arguments.likelihood, **options)
    return fit, *described(fit, arguments, "the fit")


def _cluster(arguments: Namespace, X: Any, chosen: Chosen) -> tuple[Any, str, dict[str, Any]]:
    selection = cp.cluster(X, arguments.max_components, **search_options(arguments, chosen.weights))
    if arguments.json:
        return selection, "", records.of_choice(selection)
    return selection, selection.summary(), {}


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
