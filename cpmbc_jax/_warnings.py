"""How the package tells users of a caveat."""

import contextlib
import contextvars
import os
import sys
import warnings
from collections.abc import Iterator

from ._exported import exported

_PACKAGE = os.path.dirname(__file__)
_collectors = contextvars.ContextVar[tuple[list[str], ...]]("collectors", default=())


@exported
class FitWarning(UserWarning):
    """A result was returned, but it has a caveat. The message says what to do about it."""


class Urgent(FitWarning):
    """It is worth knowing before the call ends, as that the call will take long."""


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """A list that gets the warnings given meanwhile, whether or not a filter hides them."""
    said: list[str] = []
    token = _collectors.set((*_collectors.get(), said))
    try:
        yield said
    finally:
        _collectors.reset(token)


def warn(*messages: str, kind: type[FitWarning] = FitWarning) -> None:
    """Warn at the line of the user's code that called into the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    for said in _collectors.get():
        said += messages
    for message in messages:
        warnings.warn(message, kind, stacklevel=level)
