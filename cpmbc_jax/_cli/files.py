"""What a run puts in its folder."""

import functools
import os
import shlex
from argparse import Namespace
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from .._data.roles import STILL_CLUSTERED
from .._tables.output import write_csv
from .._warnings import warn
from . import folder
from .folder import GROUPS, MODEL, MODELS, REPORT, TABLE, Files


def publish(text: str, arguments: Namespace, files: Callable[[], Files]) -> None:
    """Print the text, and write any folder. A failure of either does not cost the other."""
    try:
        print(text, flush=True)
    finally:
        if arguments.out is not None:
            folder.write(Path(arguments.out), files())


def of_tables(tables: dict[str, Any]) -> dict[str, Any]:
    return {name: functools.partial(write_csv, rows=rows) for name, rows in tables.items()}


def of_result(
    result: Any, X: Any, arguments: Namespace, source: Sequence[str], said: Sequence[str]
) -> dict[str, Any]:
    """For a fit, a selection or a rule. The messages that were `said` go into the report."""
    fitted, out = getattr(result, "best", result), Path(arguments.out)
    files: dict[str, Any] = {MODEL: fitted.save}
    if hasattr(result, "table"):
        frame = result.table.astype(object).where(result.table.notna(), "")
        files |= of_tables({TABLE: [frame.columns, *frame.to_numpy()]})
    try:
        contents = _figures_and_report(result, X, arguments, source, said)
    except (ValueError, OverflowError, MemoryError) as error:
        warn(f"the figures and the report are left out: {error}")
        return files
    for name, content in contents.items():
        if folder.is_taken(out, name):
            warn(f"{out / name} is not ours, and so stays as it is; move it to get the new one")
        else:
            files[name] = functools.partial(Path.write_bytes, data=content)
    return files


def _figures_and_report(
    result: Any, X: Any, arguments: Namespace, source: Sequence[str], said: Sequence[str]
) -> dict[str, bytes]:
    _draw_off_screen()
    from .._results.run import Run, versions
    from ..plots._figures import figures
    from ..plots._page import page

    if hasattr(fit := getattr(result, "best", result), "classes"):
        return {f"{name}.png": file for name, (file,) in figures(result, X, ("png",))}
    rows, worded = fit._fitted_rows(None, None)[0], arguments.wording
    drawn = dict(figures(result, fit._drawn_rows(rows), ("png", "svg")))
    call = shlex.join(["cpmbc", *arguments.words])
    own = (worded(message) for message in said if STILL_CLUSTERED not in message)
    run = Run(call, versions(), tuple(dict.fromkeys(own)))
    text = page(result, rows, {name: svg for name, (_, svg) in drawn.items()}, run, source, worded)
    return {f"{name}.png": png for name, (png, _) in drawn.items()} | {REPORT: text.encode()}


def _draw_off_screen() -> None:
    # A notebook hands its backend down, and matplotlib refuses that when it is imported.
    inherited = os.environ.pop("MPLBACKEND", None)
    try:
        import matplotlib
    finally:
        os.environ.update({} if inherited is None else {"MPLBACKEND": inherited})
    matplotlib.use("agg")


def of_groups(fits: dict[str, Any], summary: list[dict[str, Any]]) -> dict[str, Any]:
    """Models are filed by number, since a group's name need not be one that a file can have."""
    files: dict[str, Any] = {}
    lines: list[list[Any]] = [["group", *summary[0], "model"]]
    for number, ((name, fit), line) in enumerate(zip(fits.items(), summary), 1):
        path = None if fit is None else f"{MODELS}/{number}.json"
        if path is not None:
            files[path] = fit.save
        lines.append([name, *line.values(), path])
    return files | of_tables({GROUPS: lines})
