"""The entry point, which turns errors and warnings into single lines."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._text import printable
from .._warnings import Urgent, collecting
from .arguments import build_parser


def say(kind: str, message: object) -> None:
    print(f"cpmbc: {kind}: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    from .._data.roles import STILL_CLUSTERED
    from .commands import execute
    from .folder import NotWritten
    from .wording import Wording

    arguments.words = sys.argv[1:] if argv is None else argv
    arguments.wording = worded = Wording()
    failure = None
    caught: list[str] = []

    def note(message: Any, category: type, *_: Any) -> None:
        if issubclass(category, Urgent):
            say("warning", worded(str(message)))
        else:
            caught.append(str(message))

    with warnings.catch_warnings(), collecting() as said:
        warnings.simplefilter("always", UserWarning)
        # The command has said that in terms of its flags, or the user has named the column.
        warnings.filterwarnings("ignore", f".*{STILL_CLUSTERED}")
        warnings.showwarning = note  # type: ignore[assignment]
        try:
            execute(arguments, said)
        except BrokenPipeError:
            raise
        except NotWritten as error:
            failure = error
        except (ValueError, OSError) as error:
            say("error", worded(str(error)))
            return 1
        except MemoryError:
            say("error", "out of memory; use fewer rows, columns or starts")
            return 1
    for message in dict.fromkeys(caught):
        say("warning", worded(message))
    if failure is not None:
        say("error", failure)
    return int(failure is not None)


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
