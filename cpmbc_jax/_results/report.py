"""A summary's parts, and how they are shown on a terminal or in a notebook."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

from .._text import printable, table

_MOST_ACROSS = 9


class Report(NamedTuple):
    title: str
    facts: list[tuple[str, str]]
    header: list[Any]  # a column for each component, after that of the names
    rows: list[list[Any]]
    note: str

    def text(self) -> str:
        """The columns go in blocks that fit across a terminal."""
        facts = "\n".join(
            [self.title, *(f"  {name:<15} {printable(value)}" for name, value in self.facts)]
        )
        blocks = []
        for at in range(1, len(self.header), _MOST_ACROSS):
            header, *rows = ([r[0], *r[at : at + _MOST_ACROSS]] for r in (self.header, *self.rows))
            blocks.append(table(header, rows))
        return "\n\n".join(filter(None, [facts, *blocks, self.note]))

    def html(self) -> str:
        tables = html_table([], self.facts, "left") + html_table(self.header, self.rows)
        return paragraph(self.title) + tables + paragraph(self.note)


def escaped(value: Any) -> str:
    """A notebook would also read what stands between two dollar signs as mathematics."""
    return html.escape(printable(value)).replace("$", "<span>$</span>")


def paragraph(text: str) -> str:
    lines = "<br>".join(map(escaped, text.strip().split("\n")))
    return f"<p><strong>{lines}</strong></p>" if text else ""


def html_table(header: Sequence[Any], rows: Sequence[Sequence[Any]], align: str = "right") -> str:
    def line(cells: Sequence[Any], tag: str) -> str:
        first = f'<th style="text-align: left">{escaped(cells[0])}</th>'
        rest = (f'<{tag} style="text-align: {align}">{escaped(c)}</{tag}>' for c in cells[1:])
        return f"<tr>{first}{''.join(rest)}</tr>"

    head = f"<thead>{line(header, 'th')}</thead>" if header else ""
    body = "".join(line(row, "td") for row in rows)
    return f'<table class="tex2jax_ignore mathjax_ignore">{head}<tbody>{body}</tbody></table>'
