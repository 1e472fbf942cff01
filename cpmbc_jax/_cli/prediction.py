"""`cpmbc predict`: labels for new rows, and whether those are like the rows that were fitted."""

import dataclasses
import json
import re
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import cpmbc_jax as cp

from .. import _text
from .._tables.columns import Chosen, choose, resolve
from .._tables.output import write_rows
from .._tables.table import Table
from .._warnings import warn
from . import files, folder, records
from .inputs import describe_input
from .rows import Answers, tables_of

# A row is outside the region that holds this much of the model.
_LEVEL = 0.99
# No model is exact, so that this much more may be outside. Chance must hardly explain the rest.
_SLACK, _CHANCE = 0.03, 1e-3


def predict(arguments: Namespace, table: Table, wanted: list[str] | None) -> None:
    saved = Path(arguments.saved)
    if saved.is_dir() or not saved.exists():
        folder.complete(saved if saved.is_dir() else saved.parent)
    fitted = cp.load(saved := saved / folder.MODEL if saved.is_dir() else saved)
    fitted = dataclasses.replace(fitted, missing=arguments.missing or fitted.missing)
    gaps = fitted.missing == "marginalize" and not arguments.drop_missing
    wanted = _columns(fitted, table, wanted)
    chosen = choose(table, wanted, None, arguments.drop_missing, gaps=gaps)
    arguments.wording.learn(table, chosen)
    warn(*chosen.messages)
    answers = Answers.of(fitted, chosen)
    outside = _outside(fitted, chosen, answers)
    tables, shares = tables_of(table, chosen, [answers], outside), _shares(fitted, chosen, answers)
    print(describe_input(table, chosen), file=sys.stderr)
    takes_output = arguments.json or arguments.out is None
    print(_described(fitted, shares, outside), file=sys.stderr if takes_output else sys.stdout)
    try:
        if arguments.json:
            chances = np.where(answers.usable[:, None], answers.chances, None)  # type: ignore[call-overload]
            by_row = {"labels": answers.labels, "probabilities": chances, "outside": outside}
            record = {name: records.aligned(table, chosen, own) for name, own in by_row.items()}
            record = records.of_input(table, chosen) | record | {"shares": shares.tolist()}
            print(json.dumps(record, default=str), flush=True)
        elif arguments.out is None:
            rows, terminal = tables[folder.ROWS], sys.stdout.isatty()
            shown = ([*map(_text.printable, row)] for row in rows) if terminal else rows
            write_rows(sys.stdout, shown)
    finally:
        if arguments.out is not None:
            out = Path(arguments.out)
            is_own = out.resolve() in (saved.parent.resolve(), saved.resolve().parent.parent)
            folder.write(out, files.of_tables(tables), keeps_model=is_own)


def _columns(fitted: Any, table: Table, wanted: list[str] | None) -> list[str] | None:
    own = [str(name) for name in fitted.column_keys or ()]
    if wanted is None and own and set(table.names) != table.unnamed:
        # A model fitted to a file without a header knows its columns only by their places.
        by_place = all(re.fullmatch(r"x\d+|\d+", name) for name in own)
        if not by_place or set(own) <= set(table.names):
            return [resolve(table, name) for name in own]
    return own if wanted is not None and set(wanted) == set(own) else wanted


def _outside(fitted: Any, chosen: Chosen, answers: Answers) -> np.ndarray:
    """Within any subspace, which alone bears on the labels. A gap counts as a typical value."""
    from scipy import special

    outside, within = ~answers.usable, fitted._within
    if (rows := np.flatnonzero(outside)).size:
        warn(
            f"row{'s' * (len(rows) > 1)} {_text.listed(rows)} (counting from 0) cannot be "
            "labelled, since the model's power transformation takes only positive values; correct "
            "such rows"
        )
    if answers.usable.any():
        X = within.impute(fitted._projected(chosen.X[answers.usable]))
        # Where the model suits them poorly, the fitted rows themselves reach farther.
        levels = within.log_density_level(_LEVEL), getattr(fitted, "_low_density", None)
        outside[answers.usable] = within.log_density(X) < min(x for x in levels if x is not None)
    expected, count = 1 - _LEVEL * (1 - getattr(fitted, "trim", 0)), int(outside.sum())
    if special.bdtrc(count - 1, len(outside), min(expected + _SLACK, 1)) < _CHANCE:
        warn(
            f"{outside.mean():.0%} of the rows lie outside the region that holds {_LEVEL:.0%} of "
            f"the model, where about {expected:.0%} should, so that their labels and probabilities "
            "may mean little; check that they were measured alike, or fit these rows themselves"
        )
    return outside


def _shares(fitted: Any, chosen: Chosen, answers: Answers) -> np.ndarray:
    weights = np.ones(len(chosen.X)) if chosen.weights is None else chosen.weights
    names = getattr(fitted, "classes", range(fitted.k))
    own = [weights @ [label == name for label in answers.labels] for name in names]
    return np.array(own) / (weights.sum() or 1)


def _described(fitted: Any, shares: np.ndarray, outside: np.ndarray) -> str:
    names = getattr(fitted, "classes", [f"cluster {j}" for j in range(fitted.k)])
    rows = [
        [name, f"{new:.1%}", f"{old:.1%}"] for name, new, old in zip(names, shares, fitted.weights)
    ]
    return (
        f"{_text.table(['', 'share here', 'as fitted'], rows)}\n{outside.sum()} of {len(outside)} "
        f"rows ({outside.mean():.1%}) lie outside the region that holds {_LEVEL:.0%} of the model."
    )
