"""Refusing to work in a forked process, where JAX's threads are gone and it would wait for ever."""

import os
import sys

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


def _note_other_use() -> None:
    """The program may have used JAX without us. JAX has no public way to tell."""
    global _first_user
    started = getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None)
    if _first_user is None and started:
        _first_user = os.getpid()


def watch_forks() -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=_note_other_use)
