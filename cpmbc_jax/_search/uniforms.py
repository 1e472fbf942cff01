"""The random numbers of a search, which are the same whether NumPy runs it or JAX traces it.

For one seed `fit_many` thus tries the candidates that `fit` tries. JAX's own generator would make
the host compile, and NumPy's cannot be traced. So each number is a hash of the seed and its place.
"""

import math
from typing import Any

import numpy as np


def seed_of(*entropy: int) -> np.ndarray:
    """Two words of 32 bits."""
    return np.random.SeedSequence(entropy).generate_state(2)


def uniforms(xp: Any, seed: Any, number: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """The `number`th batch, within (0, 1). Padding either of its first two axes changes none."""
    words = _mixed(seed + _mixed(xp.asarray(number).astype("uint32").reshape(1)))
    rows = _mixed(xp.arange(shape[0], dtype="uint32") ^ words[0])
    columns = _mixed(xp.arange(math.prod(shape[1:]), dtype="uint32") ^ words[1])
    bits = _mixed(rows[:, None] + columns)
    return (((bits >> 9).astype(dtype) + 0.5) * 2.0**-23).reshape(shape)


def _mixed(bits: Any) -> Any:
    """The finalizer of MurmurHash3: each bit of the result depends on all that are given."""
    bits = (bits ^ bits >> 16) * np.uint32(0x85EBCA6B)
    bits = (bits ^ bits >> 13) * np.uint32(0xC2B2AE35)
    return bits ^ bits >> 16
