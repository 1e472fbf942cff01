"""The folder that --out fills."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import replacing
from .._tables.output import write_csv

MODEL, ROWS, IMPUTED, TABLE = "model.json", "rows.csv", "imputed.csv", "selection.csv"
GROUPS, MODELS = "groups.csv", "models"
_FIGURES = ("clusters", "uncertainty", "optima", "criterion", "car_bike")
_FILES = (MODEL, ROWS, IMPUTED, TABLE, GROUPS, *(f"{name}.png" for name in _FIGURES))


def check(folder: Path, source: Path | None) -> None:
    """Refuse before any work is done."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise ValueError(f"{existing} is not a folder that can be written; choose another --out")
    given = os.fstat(0) if source is None else source.stat()
    for target in (folder / name for name in _FILES):
        if target.exists() and os.path.samestat(target.stat(), given):
            raise ValueError(f"writing {target} would overwrite the input; choose another --out")


def write(folder: Path, result: Any, X: np.ndarray, rows: dict[str, Any]) -> None:
    """`result` is a fit, a selection or a discriminant rule."""
    import matplotlib

    matplotlib.use("agg")
    from matplotlib import pyplot

    from .. import plots

    fitted = getattr(result, "best", result)
    folder.mkdir(parents=True, exist_ok=True)
    fitted.save(folder / MODEL)
    for name, content in rows.items():
        write_csv(folder / name, content)
    if hasattr(result, "table"):
        frame = result.table.astype(object).where(result.table.notna(), "")
        write_csv(folder / TABLE, [frame.columns, *frame.to_numpy()])
    figures = {"clusters": plots.clusters(fitted, X), "uncertainty": plots.uncertainty(fitted, X)}
    if hasattr(fitted, "optima"):
        figures["optima"] = plots.optima(fitted)
    if result is not fitted:
        figures |= {"criterion": plots.criterion(result), "car_bike": plots.car_bike(result)}
    for name, figure in figures.items():
        with replacing(folder / f"{name}.png") as temporary:
            figure.savefig(temporary, dpi=130)
        pyplot.close(figure)


def write_groups(
    folder: Path, fits: dict[str, Any], summary: list[dict[str, Any]], rows: dict[str, Any]
) -> None:
    """Models are filed by number, since a group's name need not be one that a file can have."""
    (folder / MODELS).mkdir(parents=True, exist_ok=True)
    lines: list[list[Any]] = [["group", *summary[0], "model"]]
    for number, ((name, fit), line) in enumerate(zip(fits.items(), summary), 1):
        path = None if fit is None else f"{MODELS}/{number}.json"
        if path is not None:
            fit.save(folder / path)
        lines.append([name, *line.values(), path])
    for name, content in rows.items():
        write_csv(folder / name, content)
    write_csv(folder / GROUPS, lines)
