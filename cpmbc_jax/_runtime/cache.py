"""Compiled kernels on disk. Whatever goes wrong here only makes a call slower."""

import contextlib
import hashlib
import os
import pickle
import re
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from .._atomic import replacing
from .fingerprint import fingerprint

FOLDER_VARIABLE = "CPMBC_CACHE_DIR"
MOST_BYTES = 1 << 30
# Ours, whole or half written, and those that JAX wrote for the command in earlier releases.
_ENTRIES = ("*.kernel", "jit_*-cache")
_DIGEST = hashlib.sha256().digest_size
_REMARK = re.compile(rb"cpu_aot_loader|Assume version compatibility")
_stderr_lock = threading.Lock()
# Whether JAX has loaded the kernel that a thread was building from its own cache.
_building = threading.local()


def _note_hit(event: str, **_: Any) -> None:
    if event == "/jax/compilation_cache/cache_hits":
        _building.was_loaded = True


jax.monitoring.register_event_listener(_note_hit)


def kept(key: Any, devices: Sequence[Any], build: Callable[[], Any]) -> Any:
    """The kernel that `key` describes: from the disk if it is there, and else built and stored."""
    path = path_of(key)
    if path is None:
        with compiled_alike(devices):
            return build()
    with contextlib.suppress(Exception):
        return _load(path, devices)
    _building.was_loaded = False
    with _not_stored_by_jax():
        kernel = build()
    if _building.was_loaded and devices[0].platform == "cpu":
        return kernel  # XLA would store it without its machine code
    with contextlib.suppress(Exception):
        # Tracing may have imported a module, and the package may have been upgraded meanwhile.
        if path == path_of(key):
            _store(path, kernel)
            _prune(path.parent)
    return kernel


def compiled_alike(devices: Sequence[Any]) -> Any:
    """A scope that keeps what several processes run together on CPUs out of JAX's own cache.

    Only the first process would find it there. JAX 0.12 tags a collective by its executable, and
    a loaded one differs from a compiled one, so that the processes would wait for ever.
    """
    shared = devices[0].platform == "cpu" and len({d.process_index for d in devices}) > 1
    return _not_stored_by_jax() if shared else contextlib.nullcontext()


def path_of(key: Any) -> Path | None:
    """Where the kernel would be kept, if anywhere."""
    with contextlib.suppress(ImportError, OSError, RuntimeError):
        if (folder := _folder()) and (name := fingerprint(key)):
            return folder / f"{name}.kernel"
    return None


def _folder() -> Path | None:
    """Entries are code, and so are read only from a folder that nobody else can write to."""
    settings, chosen = jax.config.values, os.environ.get(FOLDER_VARIABLE)
    # The processes of a cluster must compile together.
    if chosen == "off" or not settings["jax_enable_compilation_cache"] or jax.process_count() > 1:
        return None
    if chosen := chosen or settings["jax_compilation_cache_dir"]:
        if "://" in chosen:
            return None
        folder = Path(chosen).expanduser() / "cpmbc_jax"
    else:
        import platformdirs

        folder = platformdirs.user_cache_path("cpmbc_jax")
    folder.mkdir(0o700, parents=True, exist_ok=True)
    if hasattr(os, "getuid"):
        status = folder.stat()
        if status.st_uid != os.getuid():
            return None
        if status.st_mode & 0o077:
            folder.chmod(0o700)
    return folder


def _load(path: Path, devices: Sequence[Any]) -> Any:
    with path.open("rb") as file:
        owner, digest, body = os.fstat(file.fileno()).st_uid, file.read(_DIGEST), file.read()
    if digest != _digest(path, body) or (hasattr(os, "getuid") and owner != os.getuid()):
        raise ValueError("the entry is damaged")
    code, inputs, outputs = pickle.loads(body)
    if b"lapack_" in code:
        # JAX finds LAPACK's routines only when it first lowers a call to one.
        with jax.default_device(devices[0]):
            jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), "float32"))
    with _without_remarks():
        kernel = serialize_executable.deserialize_and_load(
            code, inputs, outputs, devices[0].client, devices
        )
    with contextlib.suppress(OSError):
        path.touch()
    return kernel


def _store(path: Path, kernel: Any) -> None:
    body = pickle.dumps(serialize_executable.serialize(kernel))
    with replacing(path) as temporary:
        temporary.touch(0o600)
        temporary.write_bytes(_digest(path, body) + body)


def _digest(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _prune(folder: Path) -> None:
    """Remove the entries that were used longest ago. Another process may be doing the same."""
    entries = []
    for file in (file for pattern in _ENTRIES for file in folder.glob(pattern)):
        with contextlib.suppress(OSError):
            if file.is_file():
                entries.append((file.stat(), file))
    size = 0
    for status, file in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        if (size := size + status.st_size) > MOST_BYTES:
            file.unlink(missing_ok=True)


def _not_stored_by_jax() -> Any:
    """For this thread. A kernel that came from JAX's own cache could not be stored again."""
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs as shortest
    except ImportError:
        return contextlib.nullcontext()
    return shortest(1e9)


@contextlib.contextmanager
def _without_remarks() -> Iterator[None]:
    """Drop what XLA logs on loading a kernel, and pass on all else.

    Its alarm about SIGILL takes two of LLVM's tuning preferences for instruction sets. The versions
    that it says it cannot check are in the fingerprint.
    """
    with _stderr_lock, tempfile.TemporaryFile() as held:
        original = os.dup(2)
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original, 2)
            with open(original, "wb") as stderr:
                held.seek(0)
                stderr.writelines(line for line in held if not _REMARK.search(line))
