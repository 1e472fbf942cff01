"""Refusing to work in a forked process, where JAX's threads are gone and it would wait for ever."""

import os

_first_user: int | None = None


def check_not_forked() -> None:
    """Call it before any use of JAX's devices."""
    global _first_user
    if _first_user not in (None, os.getpid()):
        raise RuntimeError(
            "this process was forked after its parent had used JAX, which would hang here; start "
            'the workers with multiprocessing.get_context("spawn"), or use fit_many for many tables'
        )
    _first_user = os.getpid()
