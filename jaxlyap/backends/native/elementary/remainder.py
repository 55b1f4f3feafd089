"""The remainder of a division, which is exact."""

import math

from ..llvm import Value, fma, intrinsic, rarely, where
from .arithmetic import ROUNDER, with_sign_of

#: The C library takes larger quotients, which a product with the divisor's inverse could miss by more than 1.
_LARGEST_QUOTIENT = 2.0**50
#: It takes divisors beyond these too, with which a remainder or that inverse could underflow.
_LEAST_DIVISOR, _LARGEST_DIVISOR = 2.0**-960, 2.0**960


def fmod(x: Value, y: Value) -> Value:
    """x less a whole multiple of y: smaller than y in size, and with the sign of x."""
    known = math.nan if y.known is None else abs(float(y.known))
    is_moderate = _LEAST_DIVISOR <= known <= _LARGEST_DIVISOR
    if is_moderate and known >= 1 and math.frexp(known)[0] == 0.5:  # a power of two, so the quotient is exact
        return with_sign_of(x, fma(intrinsic("trunc", x * (1 / known)), -known, x))

    size, divisor = abs(x), abs(y)
    nearest = fma(size, 1 / divisor, ROUNDER) - ROUNDER
    rest = fma(nearest, -divisor, size)
    usual = with_sign_of(x, where(rest < 0, rest + divisor, rest))
    is_extreme = size > divisor * _LARGEST_QUOTIENT
    if not is_moderate:
        is_extreme |= ((divisor < _LEAST_DIVISOR) | (divisor > _LARGEST_DIVISOR)) & x.compare("eq", x)
    return rarely(is_extreme, [usual], ["fmod"], x, y)[0]
