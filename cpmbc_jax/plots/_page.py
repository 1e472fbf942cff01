"""The report: one page of HTML that holds its figures, and refers to nothing else."""

import base64
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from .._ecm.table import Table
from .._results.choice import unstable_groups
from .._results.fit import Fit
from .._results.profiles import certainties, middle_ranges
from .._results.report import escaped
from .._results.run import Run
from .._results.summaries import column_titles, telling_columns
from .._text import counted
from ._figures import CAPTIONS

_MOST_COLUMNS, _MOST_ACROSS = 50, 6
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="generator" content="cpmbc_jax">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
 content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
  max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.7rem; line-height: 1.2 }
h2 { font-size: 1.2rem; margin-top: 2.2rem; break-after: avoid }
.table { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .7rem; border-bottom: 1px solid #ddd; text-align: right;
  vertical-align: top }
td { white-space: nowrap }
thead th { border-bottom: 2px solid #888 }
tbody th { font-weight: normal; min-width: 4.5rem; max-width: 16rem }
th:first-child { text-align: left; padding-left: 0 }
.facts td { text-align: left; white-space: normal; overflow-wrap: anywhere }
.note, figcaption { color: #555; font-size: .9rem }
.warning { border-left: 4px solid #D55E00; padding-left: .8rem }
figure { margin: 1.5rem 0 }
figure, tr { break-inside: avoid }
img { max-width: 100% }
code { white-space: pre-wrap; overflow-wrap: anywhere }
@media (max-width: 30rem) { table { font-size: .85rem } th, td { padding: .2rem .3rem } }
@media print { body { font-size: 10pt; margin: 0; max-width: none }
  .table { overflow: visible } td { white-space: normal } img { max-height: 11cm } }
</style>"""


def page(
    result: Any,
    rows: Table | None,
    figures: Mapping[str, bytes],
    run: Run | None,
    source: Sequence[str] = (),
    worded: Callable[[str], str] = str,
) -> str:
    """For a fit or a selection, with its figures as SVG.

    The `source` says where the rows came from, and the package's own sentences get `worded`.
    """
    fit = getattr(result, "best", result)
    title = f"{counted(fit.k, 'group')} in {len(fit.labels):,} rows of {counted(fit.p, 'column')}"
    parts = [
        f"{_HEAD}<title>{title}</title></head><body><h1>{title}</h1>",
        *_findings(result, fit, rows, run, worded),
        *_centres(fit),
        "<h2>Figures</h2>",
        *(_figure(name, file) for name, file in figures.items()),
        '<h2 id="warnings">Warnings</h2>',
        *_warnings(run),
        *_alternatives(result, fit, worded),
        "<h2>The model</h2>",
        _text((shared := fit._report(None)).title),
        _table([], [(name, worded(value)) for name, value in shared.facts], "facts"),
        *_repetition(run, source),
    ]
    return "\n".join([*parts, "</body></html>\n"])


def _findings(
    result: Any, fit: Fit, rows: Table | None, run: Run | None, worded: Callable[[str], str]
) -> Iterator[str]:
    sizes, stability = fit._sizes, result._stability_on(rows)
    sentences = [] if fit.k > 1 else ["The rows are described as one group"]
    if fit.k > 1:
        low, high = map(_percent, (fit.weights.min(), fit.weights.max()))
        sentences.append(
            f"The rows fall into {fit.k} groups, which hold from {low} to {high} of them"
        )
        if telling := telling_columns(fit):
            sentences.append(f"The columns that tell them apart most are {telling}")
    if n_apart := int(np.sum(fit.labels < 0)):
        sentences.append(f"{counted(n_apart, 'row')} belong{'s' * int(n_apart == 1)} to no group")
    yield _text(" ".join(one.rstrip(".") + "." for one in sentences))
    if unstable := unstable_groups(stability):
        yield _text(unstable, "warning")
    if run and run.warnings:
        link = f'<a href="#warnings">{counted(len(run.warnings), "warning")}</a>'
        yield f'<p class="warning">The run gave {link}.</p>'

    header = ["group", "rows", "share"]
    columns: list[Any] = [_names(fit), [f"{n:,}" for n in sizes], map(_percent, fit.weights)]
    notes = []
    if stability:
        header.append("stability")
        columns.append(f"{value:.2f}" for value in stability)
        notes.append(
            "Stability is how well a group is found again when the rows are resampled: above 0.85 "
            "is very good, and below 0.6 is poor."
        )
    if rows is not None and fit.k > 1:
        header.append("mean certainty")
        columns.append(map(_percent, certainties(fit, rows.X, rows.weights)))
        notes.append("Certainty is the probability with which a group's rows belong to it.")
    if rows is None:
        notes.append("This report was made without the rows, which some figures need.")
    yield _table(header, [*zip(*columns)])
    yield _text(" ".join(notes), "note")


def _centres(fit: Fit) -> Iterator[str]:
    yield "<h2>What the groups are like</h2>"
    importance, names, (low, high) = fit.importance, column_titles(fit), middle_ranges(fit)
    order = np.argsort(-importance.round(12), stable=True)[:_MOST_COLUMNS]
    centres, spreads = fit.centres, (high - low) / 2
    for first in range(0, fit.k, _MOST_ACROSS):
        some, ranks = slice(first, first + _MOST_ACROSS), fit.k > 1 and not first
        rows = [
            [names[j], *map(_with_spread, centres[some, j], spreads[some, j])]
            + [f"{importance[j]:.2f}"] * ranks
            for j in order
        ]
        yield _table(["column", *_names(fit)[some]] + ["importance"] * ranks, rows)
    note = "Each entry is a group's centre ± its spread, in the units of the data. "
    if fit.powers is None and fit.df == math.inf:
        note += "Those are its mean and standard deviation."
    else:
        note += "Those are its median, and half of the range that holds its middle 68%."
    if fit.k > 1:
        note += " Importance is what a column adds to telling the groups apart, given the others."
    if fit.p > _MOST_COLUMNS:
        note += f" The {fit.p - _MOST_COLUMNS:,} least important columns are not shown."
    yield _text(note, "note")


def _warnings(run: Run | None) -> Iterator[str]:
    if run is None or not run.warnings:
        yield _text("None were recorded with this fit." if run is None else "There were none.")
    else:
        yield from (
            _text(f"{one[0].upper()}{one[1:].rstrip('.')}.", "warning") for one in run.warnings
        )


def _alternatives(result: Any, fit: Fit, worded: Callable[[str], str]) -> Iterator[str]:
    yield "<h2>Alternatives</h2>"
    if result is fit:
        yield _text("This report is of one model, with the number of groups that it was given.")
    else:
        caption, header, rows = result._others(0.8)
        yield _text(worded(result._title()).strip().rstrip(":.") + ".")
        yield _text(worded(caption))
        yield _table(header, rows)


def _repetition(run: Run | None, source: Sequence[str]) -> Iterator[str]:
    yield "<h2>To repeat the run</h2>"
    if run is None:
        yield _text("The call was not recorded with this fit.")
        return
    yield f"<p><code>{escaped(run.call)}</code></p>"
    yield from map(_text, source)
    yield _text(f"The seed is 0 unless the call gives one. The versions were {run.versions}.")


def _names(fit: Fit) -> list[str]:
    return [f"cluster {j}" for j in range(fit.k)]


def _percent(share: float) -> str:
    return "" if math.isnan(share) else f"{share:.0%}" if share >= 0.01 else f"{100 * share:.2g}%"


def _with_spread(centre: float, spread: float) -> str:
    """Both to the spread's second digit."""
    digits = 1 - math.floor(math.log10(spread))
    if not -6 <= digits <= 8 or abs(centre) >= 1e12:
        significant = int(np.clip(math.log10(abs(centre) / spread + 1) + 2, 2, 12))
        return f"{centre:.{significant}g} ± {spread:.2g}"
    return " ± ".join(f"{round(x, digits) + 0:,.{max(digits, 0)}f}" for x in (centre, spread))


def _text(text: str, kind: str = "") -> str:
    style = f' class="{kind}"' * bool(kind)
    return f"<p{style}>{escaped(text.replace(chr(10), ' '))}</p>" if text else ""


def _table(header: Sequence[Any], rows: Sequence[Sequence[Any]], kind: str = "") -> str:
    head = "".join(f"<th><bdi>{escaped(cell)}</bdi></th>" for cell in header)
    body = "".join(
        f"<tr><th><bdi>{escaped(first)}</bdi></th>"
        + "".join(f"<td>{escaped(cell)}</td>" for cell in rest)
        + "</tr>\n"
        for first, *rest in rows
    )
    head = f"<thead><tr>{head}</tr></thead>" * bool(header)
    return f'<div class="table {kind}"><table>{head}<tbody>\n{body}</tbody></table></div>'


def _figure(name: str, file: bytes) -> str:
    source, caption = f"data:image/svg+xml;base64,{base64.b64encode(file).decode()}", CAPTIONS[name]
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )
