"""A logarithm that a CPU vectorizes. XLA's own takes one number at a time."""

import math

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .derivatives import differentiated_as


def _by_series(x: Array) -> Array:
    """To a few units in the last place, for positive numbers that are normal, and for NaN."""
    info = jnp.finfo(x.dtype)
    whole = jnp.dtype(f"int{info.bits}")
    # x = m 2^e with m in [√½, √2), and log m = 2 atanh((m - 1) / (m + 1)).
    bits = lax.bitcast_convert_type(x, whole)
    offset = bits - lax.bitcast_convert_type(jnp.asarray(math.sqrt(0.5), x.dtype), whole)
    e = offset >> info.nmant
    m = lax.bitcast_convert_type(bits - (e << info.nmant), x.dtype)
    s = (m - 1) / (m + 1)
    n_terms = math.ceil(info.nmant / 5.3)
    series: Array | float = 2 / (2 * n_terms - 1)
    for i in reversed(range(n_terms - 1)):
        series = series * (s * s) + 2 / (2 * i + 1)
    return s * series + e.astype(jnp.int32).astype(x.dtype) * math.log(2) + (x - x)


log_of_normal = differentiated_as(jnp.log, _by_series)
