"""The entry point, which turns errors and warnings into single lines."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._text import printable
from .._warnings import Urgent
from .arguments import build_parser


def say(kind: str, message: object) -> None:
    print(f"cpmbc: {kind}: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    from .._data.roles import STILL_CLUSTERED
    from .commands import execute

    caught: list[str] = []

    def note(message: Any, category: type, *_: Any) -> None:
        if issubclass(category, Urgent):
            say("warning", message)
        else:
            caught.append(str(message))

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        # The command has said that in terms of its flags, or the user has named the column.
        warnings.filterwarnings("ignore", f".*{STILL_CLUSTERED}")
        warnings.showwarning = note  # type: ignore[assignment]
        try:
            execute(arguments)
        except BrokenPipeError:
            raise
        except (ValueError, OSError) as error:
            say("error", error)
            return 1
        except MemoryError:
            say("error", "out of memory; use fewer rows, columns or starts")
            return 1
    for message in dict.fromkeys(caught):
        say("warning", message)
    return 0


def run() -> None:
    """The `cpmbc` program."""
    for stream in (sys.stdout, sys.stderr):
        # Windows would give a file or a pipe its code page, which lacks most letters.
        encoding = None if stream is sys.stderr or stream.isatty() else "utf-8"
        stream.reconfigure(encoding=encoding, errors="backslashreplace")  # type: ignore[union-attr]
    try:
        status = main()
        sys.stdout.flush()
    except KeyboardInterrupt:
        say("error", "interrupted")
        status = 130
    except BrokenPipeError:
        status = 141
    if status:
        # A normal exit would wait for any thread that is still compiling.
        sys.stderr.flush()
        os._exit(status)
