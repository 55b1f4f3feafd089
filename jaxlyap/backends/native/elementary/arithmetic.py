"""The steps that the families of functions share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..llvm import Value, fma, intrinsic, where

#: Adding this rounds a number below 2⁵¹ to a whole one, which the last bits of the sum then hold.
ROUNDER = 1.5 * 2.0**52
#: The bits of a float64 that lie below its exponent, and what is added to that exponent.
FRACTION_BITS, BIAS = 52, 1023
SIGN_BIT = 1 << 63
#: ln 2 as a sum: the nearest float64, and the rest.
LN_2, LN_2_REST = 0.6931471805599453, 2.3190468138462996e-17


class Pair(NamedTuple):
    """A number with more digits than a float64 has, as a sum that is left undone."""

    head: Value
    tail: Value


def exact_product(a: Value, b: Any) -> Pair:
    head = a * b
    return Pair(head, fma(a, b, -head))


def exact_sum(larger: Value, smaller: Value) -> Pair:
    """Exact also if `larger` is 0."""
    head = larger + smaller
    return Pair(head, (larger - head) + smaller)


def polynomial(coefficients: Sequence[float], z: Value) -> Value:
    """c₀ + c₁ z + ..., by Estrin's scheme, whose chain of dependent operations is much shorter than Horner's.

    The coefficients in this package minimise the largest relative error of the function that they serve. Each set
    began as mpmath's `chebyfit`, and was refined by Lawson's reweighted least squares on 400 Chebyshev points. They
    were rounded from the lowest up, and the remaining ones fitted again each time.
    """
    terms = [z.like(coefficient) for coefficient in coefficients]
    while len(terms) > 3:
        odd_one_out = terms[-1:] if len(terms) % 2 else []
        terms = [fma(high, z, low) for low, high in zip(terms[::2], terms[1::2], strict=False)] + odd_one_out
        z = z * z
    total = terms.pop()
    while terms:
        total = fma(total, z, terms.pop())
    return total


def as_bits(x: Value) -> Value:
    return x.bits(np.uint64)


def as_real(bits: Value) -> Value:
    return bits.bits(np.float64)


def at_most(x: Value, limit: float) -> Value:
    """NaN stays NaN."""
    return where(x > limit, limit, x)


def at_least(x: Value, limit: float) -> Value:
    """NaN stays NaN."""
    return where(x < limit, limit, x)


def with_sign_of(source: Value, size: Any) -> Value:
    return intrinsic("copysign", size, source)
