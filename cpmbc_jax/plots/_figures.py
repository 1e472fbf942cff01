"""The figures that say something about a result, as the report and the command draw them."""

import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
from matplotlib import pyplot

from ._profiles import profiles
from ._rows import clusters, uncertainty
from ._search import car_bike, criterion, optima

CAPTIONS = {
    "profiles": "What the groups are like, column by column.",
    "clusters": "The rows, by the group that each belongs to.",
    "uncertainty": "How unsure the group of each row is.",
    "criterion": "The criterion for each number of groups.",
    "car_bike": "The distinct solutions, and the bounds over which each holds.",
    "optima": "The local optima that the search found.",
}
_METADATA = {"png": {"Software": "cpmbc_jax"}, "svg": {"Date": None}}


def figures(result: Any, X: Any, formats: tuple[str, ...]) -> Iterator[tuple[str, list[bytes]]]:
    """The name of each, and its file in each format. Without X, those of the rows are left out."""
    # In SVG the text is left to the browser, which has fonts for every script.
    settings: Any = {"svg.fonttype": "none", "svg.hashsalt": "cpmbc_jax"}
    for draw, *arguments in _telling(result, X):
        with pyplot.ioff(), matplotlib.rc_context(settings), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            figure = draw(*arguments)
            try:
                files = [_rendered(figure, kind) for kind in formats]
            finally:
                pyplot.close(figure)
        yield draw.__name__, files


def _telling(result: Any, X: Any) -> Iterator[tuple]:
    fitted = getattr(result, "best", result)
    yield profiles, fitted
    if X is not None:
        yield clusters, fitted, X
    if X is not None and fitted.k > 1:
        yield uncertainty, fitted, X
    if result is not fitted and len({fit.k for fit in result.fits}) > 1:
        yield criterion, result
    # `cluster` varies no constants.
    if result is not fitted and result.family != "cluster" and _has_ranges(result):
        yield car_bike, result
    if len(getattr(fitted, "optima", ())) > 1:
        yield optima, fitted


def _has_ranges(selection: Any) -> bool:
    constants = [fit.model.constants for fit in selection.fits]
    return bool(constants[0]) and any(own != constants[0] for own in constants)


def _rendered(figure: Any, kind: str) -> bytes:
    for ax in figure.axes:
        for collection in ax.collections:
            collection.set_rasterized(len(collection.get_offsets()) > 200)
    figure.savefig(stream := io.BytesIO(), format=kind, dpi=130, metadata=_METADATA[kind])
    return stream.getvalue()
