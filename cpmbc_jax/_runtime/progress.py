"""A progress bar on standard error."""

import contextlib
from collections.abc import Iterator

from .._data.options import Reporter


@contextlib.contextmanager
def reporting(progress: bool | Reporter | None) -> Iterator[Reporter]:
    """The user's own callback, a bar, or silence."""
    if callable(progress):
        yield progress
    elif not progress:
        yield lambda stage, done: None
    else:
        from rich import console
        from rich import progress as bars

        columns = (bars.SpinnerColumn(), bars.TimeElapsedColumn(), bars.BarColumn(24))
        text = bars.TextColumn("{task.description}", markup=False)
        stderr = console.Console(stderr=True)
        with bars.Progress(*columns, text, console=stderr, transient=True) as bar:
            task = bar.add_task("compiling", total=1)
            yield lambda stage, done: bar.update(task, description=stage, completed=done)
