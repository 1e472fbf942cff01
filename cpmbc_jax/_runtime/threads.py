"""Keeping LAPACK from fighting our threads for the cores, which doubles the time of a wide fit."""

import contextlib
import threading
from collections.abc import Iterator

# With fewer columns LAPACK is hardly used, and with more its threads earn their keep.
COLUMNS_FOR_ONE_THREAD = range(17, 512)

_lock = threading.Lock()
_limits = contextlib.ExitStack()
_n_users = 0


@contextlib.contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is the whole process's, and so is lifted by the last search to end."""
    global _n_users
    import scipy.linalg  # noqa: F401  # JAX calls this copy of LAPACK, which must be loaded first
    from threadpoolctl import threadpool_limits

    with _lock:
        if not _n_users:
            _limits.enter_context(threadpool_limits(1, "blas"))
        _n_users += 1
    try:
        yield
    finally:
        with _lock:
            _n_users -= 1
            if not _n_users:
                _limits.close()
