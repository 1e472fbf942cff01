"""Writing a result's report. This is the one place from which a lower layer calls `plots`."""

import os
from typing import Any

from .._atomic import replacing


def write_page(result: Any, path: str | os.PathLike[str], X: Any, sample_weight: Any) -> None:
    from ..plots._figures import figures
    from ..plots._page import page

    fit = getattr(result, "best", result)
    rows = None if X is None and fit._rows is None else fit._fitted_rows(X, sample_weight)[0]
    with replacing(path) as temporary:
        shown = None if rows is None else fit._drawn_rows(rows)
        drawn = {name: file for name, (file,) in figures(result, shown, ("svg",))}
        temporary.write_text(page(result, rows, drawn, fit._run), encoding="utf-8")
