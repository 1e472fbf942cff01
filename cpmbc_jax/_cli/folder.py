"""The folder that --out fills, which holds one run at a time.

All the files of a run are first written to a hidden folder within it. Renaming that folder commits
the run. The files then move to their places, and the next command completes that if it was cut off.
"""

import contextlib
import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

MODEL, ROWS, IMPUTED, TABLE = "model.json", "rows.csv", "imputed.csv", "selection.csv"
GROUPS, MODELS, REPORT = "groups.csv", "models", "report.html"
_FIGURES = ("clusters", "uncertainty", "optima", "criterion", "car_bike")
_SAVED = rb'\A\{"format": "cpmbc_jax"'
# Each file's name, and what our own file of that name has near its beginning.
_MARKS = {
    MODEL: _SAVED,
    ROWS: rb"\A[^\n]*,(cluster|predicted)_*,\"?probability_",
    IMPUTED: rb"",
    TABLE: rb"\Ak,name,rotation,",
    GROUPS: rb"\Agroup,rows,log_likelihood,",
    REPORT: rb'<meta name="generator" content="cpmbc_jax">',
    "profiles.png": rb"Software\0cpmbc_jax",
    **{f"{name}.png": rb"Software\0(cpmbc_jax|Matplotlib)" for name in _FIGURES},
}
# Earlier releases left files of these names alone, and so must this one.
NEVER_TAKEN = (REPORT, "profiles.png")
_WRITING, _COMMITTED, _STALE = ".cpmbc-writing", ".cpmbc-committed", ".stale"
_LONGEST_HEADER = 1 << 23

# From each file's name to what writes it, given a path.
Files = Mapping[str, Callable[[Path], object]]


class NotWritten(OSError):
    """The result was printed, but its folder could not be written."""


def check(folder: Path, source: Path | None, grouped: bool) -> None:
    """Refuse before any work is done."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    try:
        tempfile.TemporaryFile(dir=existing).close()
    except OSError:
        raise ValueError(
            f"{existing} is not a folder that can be written; choose another --out"
        ) from None
    if (folder / MODELS).exists() and not (folder / MODELS).is_dir() and grouped:
        raise ValueError(
            f"{folder / MODELS} is a file, but the models need a folder of that name; "
            "choose another --out"
        )
    given = os.fstat(0) if source is None else source.stat()
    for target in (folder / name for name in _MARKS if name not in NEVER_TAKEN):
        if target.is_dir():
            raise ValueError(f"{target} is a folder, and cannot be replaced; choose another --out")
        if target.exists() and os.path.samestat(target.stat(), given):
            raise ValueError(f"writing {target} would overwrite the input; choose another --out")


def is_taken(folder: Path, name: str) -> bool:
    """Whether the user has a file of this name, which must stay."""
    return name in NEVER_TAKEN and os.path.lexists(folder / name) and not _is_ours(folder, name)


def write(folder: Path, files: Files, keeps_model: bool = False) -> None:
    """In place of the earlier run, or with `keeps_model` of only its rows."""
    staged, target = folder / _WRITING, folder
    try:
        folder.mkdir(parents=True, exist_ok=True)
        complete(folder)
        shutil.rmtree(staged, ignore_errors=True)
        # It is private, because the files that it replaces may be.
        staged.mkdir(0o700)
        stale = [n for n in _earlier_run(folder) if not keeps_model or n in (ROWS, IMPUTED)]
        (staged / _STALE).write_text("\n".join(stale))
        for name, writer in files.items():
            target = folder / name
            (staged / name).parent.mkdir(exist_ok=True)
            writer(staged / name)
            with (staged / name).open("rb+") as file:
                os.fsync(file.fileno())
            with contextlib.suppress(OSError):
                shutil.copymode(target, staged / name)
        with _uninterrupted():
            staged.rename(folder / _COMMITTED)
            complete(folder, follows_links=True)
    except OSError as error:
        outcome = "it holds what it did before"
        if (folder / _COMMITTED).exists():
            target, outcome = Path(error.filename2 or error.filename), "the next run completes it"
        raise NotWritten(
            f"cannot write {target}: {error.strerror or error}; free some space or choose another "
            f"--out. As for {folder}, {outcome}"
        ) from None
    finally:
        shutil.rmtree(staged, ignore_errors=True)


def complete(folder: Path, follows_links: bool = False) -> None:
    """Move the files of a committed run to their places. Two runs are never there together.

    A folder may come from someone else, and so only the run's own process writes through a link.
    """
    if not (staged := folder / _COMMITTED).is_dir():
        return
    names = [
        path.relative_to(staged).as_posix() for path in staged.rglob("[!.]*") if path.is_file()
    ]
    if (listing := staged / _STALE).exists():
        for name in filter(_is_our_name, listing.read_text().splitlines()):
            if not (name in names and (folder / name).is_symlink()):
                (folder / name).unlink(missing_ok=True)
        if (folder / MODELS).is_dir() and f"{MODELS}/" in listing.read_text():
            with contextlib.suppress(OSError):
                (folder / MODELS).rmdir()
        listing.unlink()
    # Whoever finds the model, or the list of models, finds all the rest.
    for name in sorted(filter(_is_our_name, names), key=lambda name: name in (MODEL, GROUPS)):
        (folder / name).parent.mkdir(exist_ok=True)
        if (folder / name).is_symlink() and not follows_links:
            (folder / name).unlink()
        shutil.move(staged / name, os.path.realpath(folder / name))
    shutil.rmtree(staged)


def _is_our_name(name: str) -> bool:
    return name in _MARKS or bool(re.fullmatch(rf"{MODELS}/\d+\.json", name))


def _earlier_run(folder: Path) -> list[str]:
    """Its files, the model first. They are known by their names and their content."""
    models = [f"{MODELS}/{path.name}" for path in (folder / MODELS).glob("*.json")]
    found = [name for name in [*_MARKS, *filter(_is_our_name, models)] if _is_ours(folder, name)]
    return found if {MODEL, ROWS, GROUPS} & set(found) else []


def _is_ours(folder: Path, name: str) -> bool:
    if not (folder / name).is_file():
        return False
    head = _head(folder / name)
    if name == IMPUTED:  # it has the columns of the input, with which rows.csv begins
        return _is_ours(folder, ROWS) and _head(folder / ROWS).startswith(
            head.split(b"\n")[0] + b","
        )
    return bool(re.search(_MARKS.get(name, _SAVED), head))


def _head(path: Path) -> bytes:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.readline(_LONGEST_HEADER) + file.read(512)
    return b""


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Ctrl-C and a request to terminate wait until the end of this block."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    kinds = (signal.SIGINT, signal.SIGTERM)
    earlier = [signal.signal(kind, lambda number, _: received.append(number)) for kind in kinds]
    try:
        yield
    finally:
        for kind, handler in zip(kinds, earlier):
            signal.signal(kind, handler)
        for number in received:
            signal.raise_signal(number)
