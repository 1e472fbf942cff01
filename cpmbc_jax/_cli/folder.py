"""The folder that --out fills."""

import os
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import replacing
from .._tables.output import write_csv

MODEL, ROWS, IMPUTED, TABLE = "model.json", "rows.csv", "imputed.csv", "selection.csv"
GROUPS, MODELS = "groups.csv", "models"
_FIGURES = ("clusters", "uncertainty", "optima", "criterion", "car_bike")
_FILES = (MODEL, ROWS, IMPUTED, TABLE, GROUPS, *(f"{name}.png" for name in _FIGURES))


def check(folder: Path, source: Path | None, grouped: bool) -> None:
    """Refuse before any work is done."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError:
        raise ValueError(
            f"{existing} is not a folder that can be written; choose another --out"
        ) from None
    if (folder / MODELS).exists() and not (folder / MODELS).is_dir() and grouped:
        raise ValueError(
            f"{folder / MODELS} is a file, but the models need a folder of that name; "
            "choose another --out"
        )
    given = os.fstat(0) if source is None else source.stat()
    for target in (folder / name for name in _FILES):
        if target.is_dir():
            raise ValueError(f"{target} is a folder, and cannot be replaced; choose another --out")
        if target.exists() and os.path.samestat(target.stat(), given):
            raise ValueError(f"writing {target} would overwrite the input; choose another --out")


def write_tables(folder: Path, files: dict[str, Any]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for name, rows in files.items():
        write_csv(folder / name, rows)


def write(folder: Path, result: Any, files: dict[str, Any]) -> None:
    """`result` is a fit, a selection or a discriminant rule."""
    folder.mkdir(parents=True, exist_ok=True)
    getattr(result, "best", result).save(folder / MODEL)
    write_tables(folder, files)
    if hasattr(result, "table"):
        frame = result.table.astype(object).where(result.table.notna(), "")
        write_csv(folder / TABLE, [frame.columns, *frame.to_numpy()])


def draw(folder: Path, result: Any, X: np.ndarray) -> None:
    # A notebook hands its backend down, and matplotlib refuses that when it is imported.
    inherited = os.environ.pop("MPLBACKEND", None)
    try:
        import matplotlib
    finally:
        os.environ.update({} if inherited is None else {"MPLBACKEND": inherited})
    matplotlib.use("agg")
    from matplotlib import pyplot

    from .. import plots

    fitted = getattr(result, "best", result)
    figures: dict[str, tuple] = {"clusters": (fitted, X), "uncertainty": (fitted, X)}
    if hasattr(fitted, "optima"):
        figures["optima"] = (fitted,)
    if result is not fitted:
        figures["criterion"] = (result,)
        if result.family != "cluster":  # which varies no constants
            figures["car_bike"] = (result,)
    for name, arguments in figures.items():
        figure = getattr(plots, name)(*arguments)
        with replacing(folder / f"{name}.png") as temporary:
            figure.savefig(temporary, dpi=130)
        pyplot.close(figure)


def write_groups(
    folder: Path, fits: dict[str, Any], summary: list[dict[str, Any]], files: dict[str, Any]
) -> None:
    """Models are filed by number, since a group's name need not be one that a file can have."""
    (folder / MODELS).mkdir(parents=True, exist_ok=True)
    lines: list[list[Any]] = [["group", *summary[0], "model"]]
    for number, ((name, fit), line) in enumerate(zip(fits.items(), summary), 1):
        path = None if fit is None else f"{MODELS}/{number}.json"
        if path is not None:
            fit.save(folder / path)
        lines.append([name, *line.values(), path])
    write_tables(folder, files | {GROUPS: lines})
