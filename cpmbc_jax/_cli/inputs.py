"""What the commands make of their table and flags."""

import hashlib
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from .._tables.columns import Chosen
from .._tables.table import Table
from .._text import listed, printable
from .arguments import CONSTANTS

_MOST_NAMED = 100
_PASSED_ON = (
    "seed",
    "trim",
    "standardize",
    "resolution",
    "time_limit",
    "max_iter",
    "missing",
    "noise",
    "fixed",
)


def frame(X: np.ndarray, chosen: Chosen) -> Any:
    import pandas as pd

    return pd.DataFrame(X, columns=chosen.names, copy=False)


def describe_input(table: Table, chosen: Chosen) -> str:
    lines = [f"Columns used: {listed(chosen.names, _MOST_NAMED)}"]
    if chosen.left_out:
        lines.append("Left out: " + ", ".join(f"{n} ({why})" for n, why in chosen.left_out.items()))
    if dropped := len(table.lines) - len(chosen.rows):
        lines.append(f"Dropped {dropped} of {len(table.lines)} rows for missing values")
    if n_gaps := np.isnan(chosen.X).sum():
        lines.append(
            f"Marginalized {n_gaps} missing values in {np.isnan(chosen.X).any(1).sum()} rows"
        )
    return "\n".join(map(printable, lines + [f"Note: {note}" for note in table.notes]))


def describe_file(path: Path | None) -> list[str]:
    """So that a reader can tell whether they have the same one."""
    if path is None or not path.is_file():
        return []
    with path.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return [f"The file {printable(path.name)} has the SHA-256 checksum {digest}."]


def model_of(arguments: Namespace) -> Any:
    """The model that the flags describe, or None if they say nothing."""
    from .._models.catalogue import Named

    constants = {c: getattr(arguments, c) for c in CONSTANTS if getattr(arguments, c) is not None}
    name = arguments.model or ("eigenratio" if "c" in constants else "")
    if name.lower() == "eigenratio" and arguments.rotation == "I":
        return Named(name, constants | {"rotation": "I"})
    if arguments.model and arguments.rotation:
        raise ValueError("--model already sets the rotation; give --model or --rotation, not both")
    if arguments.model is None and not constants and not arguments.rotation:
        return None
    implied = "eigenratio" if "c" in constants else "VV" + (arguments.rotation or "V")
    return Named(implied if arguments.model is None else arguments.model, constants)


def kind_options(arguments: Namespace) -> dict[str, Any]:
    names = ("df", "transform", "subspace")
    return {name: getattr(arguments, name) for name in names if name in arguments}


def search_options(arguments: Namespace, weights: Any) -> dict[str, Any]:
    options = {name: getattr(arguments, name) for name in _PASSED_ON}
    options |= {"n_starts": arguments.starts, "sample_weight": weights}
    return options | kind_options(arguments) | {"progress": sys.stderr.isatty()}
