"""The package's source files, which an upgrade may replace under a running process."""

import os

_ROOT = os.path.dirname(__file__)


def _stamps() -> dict[str, tuple[int, ...]]:
    """For each file of code, what changes whenever it is written or replaced."""
    found: dict[str, tuple[int, ...]] = {}
    for folder, inner, names in os.walk(_ROOT):
        inner[:] = [name for name in inner if name != "__pycache__"]
        for path in (os.path.join(folder, name) for name in names if name.endswith(".py")):
            try:
                status = os.stat(path)
            except OSError:
                continue
            found[path] = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return found


# The package imports this module first, and most of its other modules only when they are used.
_AT_IMPORT = _stamps()


def is_unchanged() -> bool:
    """Whether the files are still those from which this process has loaded its code."""
    return bool(_AT_IMPORT) and _stamps() == _AT_IMPORT


def contents() -> dict[str, bytes]:
    """Each file by its path within the package. Ask `is_unchanged` afterwards."""
    found = {}
    for path in sorted(_AT_IMPORT):
        with open(path, "rb") as file:
            found[os.path.relpath(path, _ROOT)] = file.read()
    return found
