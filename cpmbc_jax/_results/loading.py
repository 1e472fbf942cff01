"""Opening a saved model."""

import os
from typing import Any

from .base import Fitted
from .discriminant import Discriminant
from .fit import Fit
from .saved import Record, read_record

_KINDS: dict[str, type[Fitted]] = {"fit": Fit, "discriminant": Discriminant}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that its `save` method wrote, in this or any earlier release.

    Args:
        path: The JSON file.

    Returns:
        A `Fit` or a `Discriminant`. It does not hold the data that it was fitted to.

    Raises:
        ValueError: If the file is damaged, is no saved model, or comes from a newer release.
    """
    return read_record(path, from_record)


def from_record(record: Record) -> Fitted:
    """The model that a record of today's version describes."""
    kind = _KINDS[record["kind"]]
    return kind(**kind._fields_of(record))
