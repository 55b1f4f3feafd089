"""Sines, cosines, logarithms and simple powers as plain arithmetic, in double precision.

XLA's CPU back end calls the C library for these, one element at a time. Arithmetic fills the SIMD lanes. The
polynomials are Chebyshev interpolants, and the reductions are those of Cody and Waite (1980).
"""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..sharing import computed_once

#: π/2 as a sum. The first three parts have 26 bits, so their multiples are exact up to `_LARGEST_ANGLE`.
_HALF_PI = tuple(map(float.fromhex, ("1.921fb5p0", "1.110b46p-26", "1.1a6262p-54", "1.3145c06e0e689p-78")))
_LARGEST_ANGLE = 2.0**27
_LOG_2 = tuple(map(float.fromhex, ("1.62e42fefa2p-1", "1.9ef35793c7673p-41")))

# fmt: off
#: In z = r²: (sin r - r) / r³, (cos r - 1 + z/2) / z², and (2 artanh r - 2r) / r³.
_SINE = (-0.16666666666666666, 0.008333333333330925, -0.00019841269836722418, 2.755731608381636e-06,
         -2.5051127944014188e-08, 1.5917848524808262e-10)
_COSINE = (0.041666666666666664, -0.0013888888888887382, 2.480158729874307e-05, -2.7557317260008837e-07,
           2.0876143827993133e-09, -1.1382456778061306e-11)
_ARTANH = (0.666666666666667, 0.3999999999989889, 0.28571428626253836, 0.22222211089379496, 0.1818289243253687,
           0.15331611722055008, 0.14617807153417325)
# fmt: on

#: The exponents that `power` takes.
EXPONENTS = frozenset(n / 2 for n in range(-7, 9) if n not in (0, -6))


def _polynomial(terms: Sequence[float], z: Array) -> Array:
    """Estrin's scheme, whose chain of dependent operations is half of Horner's."""
    sums: list = list(terms)
    while len(sums) > 1:
        sums = [a + b * z for a, b in zip(sums[::2], sums[1::2], strict=False)] + sums[len(sums) // 2 * 2 :]
        z = z * z
    return sums[0]


def sine_and_cosine(x: Array, *, branch: bool = True) -> tuple[Array, Array]:
    """Both, to 2 ulp. The C library takes the elements beyond about 1e8; without `branch`, LLVM has to skip it."""
    x = computed_once(x)
    turns = lax.round(x * (2 / np.pi), lax.RoundingMethod.TO_NEAREST_EVEN)
    exact = x - turns * _HALF_PI[0] - turns * _HALF_PI[1]
    r = computed_once(exact - turns * _HALF_PI[2])
    z, rest = r * r, computed_once(exact - r - turns * _HALF_PI[2] - turns * _HALF_PI[3])
    sine = computed_once(r + (rest * (1 - z / 2) + r * z * _polynomial(_SINE, z)))
    cosine = computed_once(1 + (z * (z * _polynomial(_COSINE, z) - 0.5) - r * rest))
    # The cosine and the sine of so many quarter turns, each 0, 1 or -1.
    quadrant = turns - 4 * lax.round(turns / 4, lax.RoundingMethod.TO_NEAREST_EVEN)
    a, b = 1 - lax.abs(quadrant), quadrant * (2 - lax.abs(quadrant))

    def mended(x: Array, sine: Array, cosine: Array) -> tuple[Array, Array]:
        # LLVM makes a branch of a choice only if nothing else uses its test.
        far = lax.abs(x) > _LARGEST_ANGLE, x * x > _LARGEST_ANGLE**2
        return lax.select(far[0], lax.sin(x), sine), lax.select(far[1], lax.cos(x), cosine)

    both = a * sine + b * cosine, a * cosine - b * sine
    if not branch:
        return mended(x, *both)
    return lax.cond((lax.abs(x) > _LARGEST_ANGLE).any(), mended, lambda _, *both: both, x, *both)


def logarithm(x: Array) -> Array:
    """To 1 ulp. With x = 2ᵉ (1 + f) and 1 + f within a factor √2 of 1, it is e ln 2 + 2 artanh(f / (2 + f))."""
    x, (root, one, whole) = computed_once(x), np.array([0.5**0.5, 1, 2**52]).view(np.uint64)
    bits = lax.bitcast_convert_type(x, np.uint64) + (one - root)
    e = lax.bitcast_convert_type(bits >> np.uint64(52) | whole, x.dtype) - (2.0**52 + 1023)
    f = lax.bitcast_convert_type((bits & np.uint64(2**52 - 1)) + root, x.dtype) - 1
    r, half = f / (2 + f), f * f / 2
    rest = r * (half + r * r * _polynomial(_ARTANH, r * r)) + e * _LOG_2[1]
    other = jnp.where(x == 0, -np.inf, jnp.where(x > 0, x, np.nan))
    return computed_once(lax.select((x > 0) & (x < np.inf), e * _LOG_2[0] + (f - (half - rest)), other))


def power(x: Array, exponent: float) -> Array:
    """A power in `EXPONENTS`, to 2 ulp, by products and a square root."""
    n = int(abs(2 * exponent))
    result = lax.integer_pow(x, n // 2)
    if n % 2:
        root = lax.sqrt(jnp.where(x == -np.inf, np.inf, x))
        result = lax.abs(result * root)
    if n % 2 and not -1 < exponent < 3:
        # The roundings would add up. But the root's first 7 bits have exact powers, and the rest is a correction.
        head = lax.bitcast_convert_type(lax.bitcast_convert_type(root, np.uint64) & ~np.uint64(2**46 - 1), x.dtype)
        share, exact = (x - head * head) / (head * (head + root)), lax.integer_pow(head, n)
        correction = share * _polynomial([float(math.comb(n, i + 1)) for i in range(n)], share)
        result = lax.select((result > 0) & (result < np.inf), exact + exact * correction, result)
    return computed_once(result) if exponent > 0 else 1 / result
