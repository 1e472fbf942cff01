"""The entry point, which turns errors and warnings into single lines."""

import os
import sys
import warnings
from collections.abc import Sequence

from .._text import printable
from .arguments import build_parser

_CACHE_BYTES = 1 << 30


def say(kind: str, message: object) -> None:
    print(f"cpmbc: {kind}: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    from .commands import execute

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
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
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        say("warning", message)
    return 0


def _keep_compilations() -> None:
    """Cache compiled kernels in the user's cache folder, unless the user has set another place."""
    import platformdirs

    # XLA logs harmless remarks on CPU features whenever it loads a cached kernel.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    folder = platformdirs.user_cache_path("cpmbc_jax")
    try:
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            folder.mkdir(parents=True, exist_ok=True)
            files = sorted(folder.iterdir(), key=lambda file: file.stat().st_mtime)
            size = sum(file.stat().st_size for file in files)
            while size > _CACHE_BYTES:
                size -= files[0].stat().st_size
                files.pop(0).unlink()
            if os.access(folder, os.W_OK):
                os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    except OSError:
        pass  # without a cache the command is only slower


def run() -> None:
    """The `cpmbc` program."""
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        _keep_compilations()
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
