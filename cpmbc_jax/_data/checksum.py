"""Keeping a table for later, when its owner may change it in place."""

import zlib
from typing import NamedTuple

import numpy as np

from .units import chunks

_MOST_COPIED, _SPOT_ROWS = 8 << 20, 1024


class Checksum(NamedTuple):
    """Checksums of a table that was too large to copy."""

    spot: int
    whole: int

    def check(self, X: np.ndarray, wholly: bool = True) -> None:
        if self.spot != _spot(X) or (wholly and self.whole != _checksum(X)):
            raise ValueError(
                "the table was changed in place after the fit, which keeps no copy of a large one; "
                "pass the rows as they were, or fit again"
            )


def copied_or_checked(X: np.ndarray) -> tuple[np.ndarray, Checksum | None]:
    """A copy of a small table, or a large one with its checksum."""
    return (
        (np.array(X), None) if X.nbytes <= _MOST_COPIED else (X, Checksum(_spot(X), _checksum(X)))
    )


def _spot(X: np.ndarray) -> int:
    return _checksum(X[:: len(X) // _SPOT_ROWS + 1])


def _checksum(X: np.ndarray) -> int:
    value = 0
    for part in chunks(*X.shape):
        value = zlib.crc32(np.ascontiguousarray(X[part]).data, value)
    return value
