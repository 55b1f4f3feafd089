"""Powers: by products and a square root if the exponent is a small constant, or else as exp(y ln x)."""

import math
from collections.abc import Callable

from ..llvm import Value, fma, intrinsic, where
from .arithmetic import Pair, exact_product, with_sign_of
from .exponentials import exp_of_pair
from .logarithms import log_as_pair

#: Whole and half-whole exponents up to this size take fewer instructions as products.
_LARGEST_BY_PRODUCTS = 16


def _root(x: Value) -> Value:
    return intrinsic("sqrt", x)


#: The powers whose plain roundings come to no more than 2 ulp. The order of the operations matters to that.
_PLAIN: dict[float, Callable[[Value], Value]] = {
    -2: lambda x: 4 / (4 * x * x),  # x² alone would underflow before its inverse overflows
    -1.5: lambda x: 1 / _root(x) / x,
    -1: lambda x: 1 / x,
    -0.5: lambda x: 1 / _root(x),
    0: lambda x: x.like(1).spread(x.lanes),
    0.5: _root,
    1: lambda x: x,
    1.5: lambda x: x * _root(x),
    2: lambda x: x * x,
    2.5: lambda x: x * x * _root(x),
    3: lambda x: x * x * x,
    4: lambda x: (x * x) * (x * x),
}


def power(x: Value, y: Value) -> Value:
    exponent = math.nan if y.known is None else float(y.known)
    if not (abs(exponent) <= _LARGEST_BY_PRODUCTS and (2 * exponent).is_integer()):
        return _any_power(x, y)
    result = _PLAIN[exponent](x) if exponent in _PLAIN else _by_products(x, exponent)
    if exponent.is_integer():
        return result
    # Unlike their square roots, these powers of -0 and -∞ are those of 0 and ∞.
    return where(x.compare("eq", -math.inf), math.inf if exponent > 0 else 0, abs(result))


def _whole_power(x: Value, n: int) -> Pair:
    """xⁿ for n ≥ 2, with what the roundings lose as its tail."""
    if n == 2:
        return exact_product(x, x)
    lower = _whole_power(x, n - 1 if n % 2 else n // 2)
    head, tail = exact_product(lower.head, x if n % 2 else lower.head)
    return Pair(head, fma(lower.tail, x if n % 2 else lower.head + lower.head, tail))


def _half_whole_power(x: Value, n: int) -> Pair:
    """xⁿ √x for n ≥ 2. The root lacks (x - root²) / (2 root), and xⁿ / root is xⁿ⁻¹ root."""
    root, whole = _root(x), _whole_power(x, n)
    lower = x if n == 2 else _whole_power(x, n - 1).head
    head, tail = exact_product(whole.head, root)
    return Pair(head, fma(fma(0.5 * lower, fma(-root, root, x), whole.tail), root, tail))


def _by_products(x: Value, exponent: float) -> Value:
    size = abs(exponent)
    # A small x is lifted by a power of 4, so that the tails of its powers don't underflow.
    small, doublings = abs(x) < 1, 2 * math.ceil(32 / size)
    lifted = where(small, x * 2.0**doublings, x)
    undo = where(small, x.like(2.0 ** (-doublings * exponent)), 1)
    head, tail = (_whole_power if size.is_integer() else _half_whole_power)(lifted, int(size))
    total = where(abs(tail) < abs(head), head + tail, head)  # the head alone if it is 0 or ∞
    return undo * total if exponent > 0 else undo / total


def _any_power(x: Value, y: Value) -> Value:
    logarithm = log_as_pair(abs(x))
    head, tail = exact_product(logarithm.head, y)
    size = exp_of_pair(Pair(head, fma(logarithm.tail, y, tail)))
    size = where(y.compare("eq", 0) | abs(x).compare("eq", 1), 1, size)  # even if the other is ∞ or NaN

    is_whole, half = intrinsic("trunc", y).compare("eq", y), 0.5 * y
    is_odd = is_whole & intrinsic("trunc", half).compare("ne", half)
    is_complex = (x < 0) & (x > -math.inf) & ~is_whole
    return where(is_complex, math.nan, where(is_odd, with_sign_of(x, size), size))
