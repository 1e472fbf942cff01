"""Plain text for terminals. It imports nothing heavy."""

import unicodedata
from collections.abc import Sequence
from typing import Any


def printable(value: Any) -> str:
    """Users' text with its control characters spelled out, so that a terminal cannot obey them."""
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cf", "Cs") else c for c in str(value)
    )


def table(header: Sequence[Any], rows: Sequence[Sequence[Any]]) -> str:
    """Columns under a header: the first aligned left, the others right."""
    cells = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )
    return "\n".join(line.rstrip() for line in lines)


def counted(n: int, noun: str) -> str:
    return f"{n} {noun}{'s' * int(n != 1)}"


def listed(items: Any, most: int = 8) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + more
