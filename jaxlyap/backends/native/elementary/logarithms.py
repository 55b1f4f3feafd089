"""Logarithms. With x = 2ᵉ (1 + f) and 1 + f within a factor √2 of 1, ln x is e ln 2 + 2 artanh s, for s = f/(2 + f)."""

import math
from typing import NamedTuple

import numpy as np

from ..llvm import Value, fma, where
from .arithmetic import (
    BIAS,
    FRACTION_BITS,
    LN_2,
    LN_2_REST,
    Pair,
    as_bits,
    as_real,
    exact_product,
    exact_sum,
    polynomial,
    with_sign_of,
)

_ROOT_HALF_BITS, _ONE_BITS, _TWO_TO_52_BITS = np.array([0.5**0.5, 1, 2**52]).view(np.uint64).tolist()
#: What the float64 nearest to 2/3 lacks.
_TWO_THIRDS_REST = 2.0**-53 / 3

# fmt: off
#: (2 artanh s - 2s) / s³ in z = s², for |s| ≤ 3 - 2√2. See `polynomial` for how the coefficients were found.
_ARTANH = (0.6666666666666734, 0.3999999999941656, 0.2857142874205976, 0.22222198600751136, 0.18183563121563764,
           0.15314076879407856, 0.14795722456112972)
#: (2 artanh s - 2s - 2s³/3) / s⁵, likewise.
_ARTANH_FINE = (0.3999999999999998, 0.2857142857144384, 0.22222222217789664, 0.18181818844013212, 0.1538455842640552,
                0.13336264608137777, 0.1167577799013034, 0.1198177994626285)
# fmt: on


class _Split(NamedTuple):
    e: Value
    #: 1 + f. It is in its range whatever x is.
    mantissa: Value
    #: e + `BIAS`, as an integer.
    exponent: Value


def _split(x: Value) -> _Split:
    bits = as_bits(x) + (_ONE_BITS - _ROOT_HALF_BITS)  # carries into the exponent from √2 on
    exponent = bits >> FRACTION_BITS
    e = as_real(exponent | _TWO_TO_52_BITS) - (2.0**52 + BIAS)
    return _Split(e, as_real((bits & (2**FRACTION_BITS - 1)) + _ROOT_HALF_BITS), exponent)


def _or_special(x: Value, usual: Value) -> Value:
    """`usual` if x is positive and finite, or else ln x."""
    not_positive = where(x < 0, x.like(math.nan), -math.inf)
    return where(x <= 0, not_positive, where(x < math.inf, usual, x))


def _joined(e: Value, f: Value, two_plus_f: Value) -> Value:
    """As 2s = f - s f, the largest term is f, which is exact. An e that isn't finite is the result."""
    s = f / two_plus_f
    z = s * s
    return fma(s, fma(z, polynomial(_ARTANH, z), -f), e * LN_2_REST) + fma(e, LN_2, f)


def log(x: Value) -> Value:
    e, mantissa, _ = _split(x)
    return _joined(_or_special(x, e), mantissa - 1, mantissa + 1)


def log1p(x: Value) -> Value:
    """The rounded 1 + x gives e, and f comes from x itself."""
    e, mantissa, exponent = _split(1 + x)
    shrink = as_real((2 * BIAS - exponent) << FRACTION_BITS)  # 2⁻ᵉ, except at the very end of the range
    f = where(abs(x) < 2.0**64, fma(x, shrink, shrink - 1), mantissa - 1)
    return with_sign_of(x, _joined(_or_special(1 + x, e), f, f + 2))


def log_as_pair(x: Value) -> Pair:
    """To about 64 bits, as a power needs. The tail means nothing where the head isn't finite."""
    e, mantissa, _ = _split(x)
    f, inverse = mantissa - 1, 1 / (mantissa + 1)
    s = f * inverse
    s_tail = fma(-s, f, fma(s, -2, f)) * inverse

    z, z_tail = exact_product(s, s)
    cube, cube_tail = exact_product(s, z)
    cubic, cubic_tail = exact_product(cube, 2 / 3)
    cubic_tail = fma(fma(s, z_tail, cube_tail), 2 / 3, fma(cube, _TWO_THIRDS_REST, cubic_tail))
    slope = fma(z, fma(z, 2, 2), 2)  # of 2 artanh s

    whole, whole_tail = exact_product(e, LN_2)
    first, first_tail = exact_sum(whole, s + s)
    second, second_tail = exact_sum(first, cubic)
    tails = fma(s_tail, slope, cubic_tail) + (fma(e, LN_2_REST, whole_tail) + first_tail + second_tail)
    head, tail = exact_sum(second, fma(cube * z, polynomial(_ARTANH_FINE, z), tails))
    return Pair(_or_special(x, head), tail)
