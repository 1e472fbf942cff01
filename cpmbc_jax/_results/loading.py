"""Opening a saved model."""

import os
from typing import Any

from .base import Fitted
from .discriminant import Discriminant
from .fit import Fit
from .saved import Record, read_record

_KINDS: dict[str, type[Fitted]] = {"fit": Fit, "discriminant": Discriminant}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a `Fit` or a `Discriminant` that its `save` method wrote."""
    return read_record(path, from_record)


def from_record(record: Record) -> Fitted:
    """The model that a record of today's version describes."""
    kind = _KINDS[record["kind"]]
    return kind(**kind._fields_of(record))
