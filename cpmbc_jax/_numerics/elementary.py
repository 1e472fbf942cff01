"""Elementary functions in forms that are quicker than XLA's own, mostly on a CPU."""

import math
from fractions import Fraction

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .derivatives import differentiated_as

# The head has so few bits that its products with exponents are exact.
_LOG_2_HEAD, _LOG_2_TAIL = 0.6931471803691238, 1.9082149292705877e-10
_LEAST_EXPONENT = -707.0


def _log_by_ratio(x: Array, excess: Array | None = None) -> Array:
    """To a few units in the last place, for positive numbers that are normal, and for NaN.

    `excess` is x - 1, where that is known more accurately than x.
    """
    info = jnp.finfo(x.dtype)
    whole = jnp.dtype(f"int{info.bits}")
    # x = m 2^e with m in [√½, √2), and log m is its Padé approximant.
    bits = lax.bitcast_convert_type(x, whole)
    offset = bits - lax.bitcast_convert_type(jnp.asarray(math.sqrt(0.5), x.dtype), whole)
    e = offset >> info.nmant
    m = lax.bitcast_convert_type(bits - (e << info.nmant), x.dtype)
    r = m - 1 if excess is None else lax.select(e == 0, excess, m - 1)
    above, below = (
        _polynomial(terms, r) for terms in _log_approximant(math.ceil(info.nmant / 6.6))
    )
    return r * above / below + e.astype(jnp.int32).astype(x.dtype) * math.log(2) + (x - x)


def _log_approximant(degree: int) -> tuple[list[Fraction], list[Fraction]]:
    """The coefficients of the numerator and the denominator, for log(1 + r) / r."""
    below = [
        Fraction(math.comb(degree, j) ** 2, math.comb(2 * degree, j)) for j in range(degree + 1)
    ]
    series = [Fraction((-1) ** j, j + 1) for j in range(degree)]
    above = [
        sum((below[i] * series[j - i] for i in range(j + 1)), Fraction()) for j in range(degree)
    ]
    return above, below


def _polynomial(coefficients: list[Fraction], x: Array) -> Array:
    found = jnp.full_like(x, float(coefficients[-1]))
    for coefficient in reversed(coefficients[:-1]):
        found = found * x + float(coefficient)
    return found


def _log1p_by_ratio(x: Array) -> Array:
    return _log_by_ratio(1 + x, x)


def _exp_by_ratio(x: Array) -> Array:
    """To a few units in the last place, for x ≤ 0 and for NaN. XLA's own is quick in float32."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    # x = n log 2 + r, and exp r is its Padé approximant of degree 6.
    n = lax.round(x * (1 / math.log(2)), lax.RoundingMethod.TO_NEAREST_EVEN)
    r = x - n * _LOG_2_HEAD - n * _LOG_2_TAIL
    square = r * r
    even = 1 + square * (5 / 44 + square * (1 / 792 + square * (1 / 665280)))
    odd = r * (1 / 2 + square * (1 / 66 + square * (1 / 15840)))
    # The sum has the exponent of 2^n in its last bits.
    bits = lax.bitcast_convert_type(n + (2.0**52 + 1023), jnp.int64) << 52
    scaled = (even + odd) * lax.bitcast_convert_type(bits, x.dtype)
    tiny = x < _LEAST_EXPONENT
    # XLA computes a quotient once, and would repeat anything cheaper for each of its uses.
    return lax.select(tiny, jnp.zeros_like(x), scaled) / lax.select(
        tiny, jnp.ones_like(x), even - odd
    )


def inverse_root(x: Array) -> Array:
    """1 / √x for x ≥ 1. The maximum keeps XLA from using its `rsqrt`, which is slow in float64."""
    return 1 / jnp.maximum(jnp.sqrt(x), 0.5)


def _top_and_total(x: Array) -> tuple[Array, Array]:
    """The maximum along axis 0, as a constant, and the sum of exp(x - that maximum)."""
    top = lax.stop_gradient(x).max(0)
    return top, jnp.exp(x - top).sum(0)


def _in_one_pass(x: Array) -> tuple[Array, Array]:
    """The same, for an accelerator, whose time goes to reading `x`."""

    def merge(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        ratio = jnp.where(a[0] == b[0], 1, jnp.exp(-jnp.abs(a[0] - b[0])))
        total = jnp.where(a[0] > b[0], a[1] + ratio * b[1], b[1] + ratio * a[1])
        return jnp.maximum(a[0], b[0]), total

    nothing = jnp.array(-jnp.inf, x.dtype), jnp.array(0, x.dtype)
    return lax.reduce((x, jnp.ones_like(x)), nothing, merge, (0,))


top_and_total = differentiated_as(_top_and_total, _in_one_pass)
log_of_normal = differentiated_as(jnp.log, _log_by_ratio)
log_of_one_plus = differentiated_as(jnp.log1p, _log1p_by_ratio)
exp_of_negative = differentiated_as(jnp.exp, _exp_by_ratio)
