"""Progress on standard error: a bar on a terminal, and one rewritten line anywhere else."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from .._data.options import Reporter

_TICK = 0.5


def silent(stage: str, done: float) -> None:
    """The reporter of a call that shows no progress."""


@contextlib.contextmanager
def reporting(progress: bool | Reporter | None) -> Iterator[Reporter]:
    """The user's own callback, a display, or silence."""
    if callable(progress):
        yield progress
    elif not progress:
        yield silent
    else:
        with _bar() if sys.stderr.isatty() else _line() as report:
            yield report


@contextlib.contextmanager
def _bar() -> Iterator[Reporter]:
    from rich import console
    from rich import progress as bars

    columns = (bars.SpinnerColumn(), bars.TimeElapsedColumn(), bars.BarColumn(12))
    text = bars.TextColumn("{task.description}", markup=False)
    stderr = console.Console(stderr=True, force_jupyter=False)
    with bars.Progress(*columns, text, console=stderr, transient=True) as bar:
        task = bar.add_task("compiling", total=1)
        yield lambda stage, done: bar.update(task, description=stage, completed=done)


@contextlib.contextmanager
def _line() -> Iterator[Reporter]:
    """A notebook understands a carriage return, and needs no widgets for it."""
    start, stream, over = time.monotonic(), sys.stderr, threading.Event()
    latest, width = "starting", 0

    def report(stage: str, done: float) -> None:
        nonlocal latest
        latest = f"{done:4.0%}  {stage}"

    def draw(end: str = "") -> None:
        nonlocal width
        text = f"{time.monotonic() - start:4.0f} s {latest}"
        width = max(width, len(text))
        print(f"\r{text:<{width}}", end=end, file=stream, flush=True)

    def tick() -> None:
        while not over.wait(_TICK):
            draw()

    ticker = threading.Thread(target=tick, daemon=True)
    ticker.start()
    try:
        yield report
        latest = latest[6:].rpartition("; ")[2]
    finally:
        over.set()
        ticker.join()
        draw("\n")
