"""Refusing work that cannot fit in memory, before anything large is allocated."""

import contextlib
import functools
import math
import os
from pathlib import Path

# A search holds about so many copies of the covariances of one mixture: at least a dozen starts
# with their children, the kernels' working arrays, and the table's own moments.
_COPIES = 100
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The bytes that this process could have at most."""
    limit = _machine_limit()
    with contextlib.suppress(ImportError):
        import resource

        if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limit = min(limit, own)
    return limit


@functools.cache
def _machine_limit() -> float:
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CGROUP_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_array(what: str, n_entries: float, p: int, remedy: str) -> None:
    """For so many numbers in float64, which grow with the p columns."""
    if 8 * n_entries > (limit := memory_limit()):
        raise ValueError(
            f"with {p} columns, {what} would take about {8 * n_entries / 1e9:.3g} GB of memory, "
            f"and there are {limit / 1e9:.3g} GB; {remedy}"
        )


def check_search(k: int, p: int, diagonal: bool) -> None:
    """For a search of mixtures with k components."""
    if diagonal:
        remedy = "use a smaller k, or the first principal components with subspace=10"
        check_array(f"a search for {k} components", 3 * _COPIES * k * p, p, remedy)
    else:
        remedy = (
            'use a diagonal model such as "VVI", or the first principal components with subspace=10'
        )
        check_array("full covariance matrices", _COPIES * k * p * p, p, remedy)
