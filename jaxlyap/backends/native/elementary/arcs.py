"""The inverse trigonometric functions. Each is a multiple of π/4, plus or minus the arc of a number up to ½."""

import math

from ..llvm import Value, fma, intrinsic, where
from .arithmetic import polynomial, with_sign_of

#: π/4 as a sum: the nearest float64, and the rest.
_QUARTER_PI, _QUARTER_PI_REST = math.pi / 4, 3.061616997868383e-17

# fmt: off
#: (arctan t - t) / t³ in t², for |t| ≤ ½. See `polynomial` for how the coefficients were found.
_ARCTANGENT = (-0.33333333333332993, 0.19999999999905674, -0.14285714276592074, 0.11111110667909717,
               -0.09090896437676131, 0.0769207674255536, -0.06663837815790903, 0.05858472780825769,
               -0.051227384059407806, 0.04188459208961719, -0.027464884662072916, 0.010136886776766045)
#: (arcsin t - t) / t³, likewise.
_ARCSINE = (0.16666666666665383, 0.07500000000342938, 0.04464285682355322, 0.030381959328755252, 0.022371753576682554,
            0.017359770372119384, 0.01388460518123498, 0.012173238291670468, 0.006511019375187558, 0.01957347870994548,
            -0.01629343957634305, 0.03195855306295675)
# fmt: on


def _angle(eighths: Value, t: Value, square: Value, coefficients: tuple[float, ...]) -> Value:
    """So many eighths of a turn, plus t + t square P(square)."""
    tail = fma(t * square, polynomial(coefficients, square), eighths * _QUARTER_PI_REST)
    return fma(eighths, _QUARTER_PI, t + tail)


def atan(x: Value) -> Value:
    """arctan x is π/4 + arctan((x - 1)/(x + 1)), and π/2 + arctan(-1/x)."""
    size = abs(x)
    is_flat, is_steep = size < 0.5, size > 2
    above = where(is_flat, size, where(is_steep, -1, size - 1))
    below = where(is_flat, 1, where(is_steep, size, size + 1))
    t, eighths = above / below, where(is_flat, 0, where(is_steep, x.like(2), 1))
    return with_sign_of(x, _angle(eighths, t, t * t, _ARCTANGENT))


def atan2(y: Value, x: Value) -> Value:
    """The angle in the first octant, mirrored into that of the point."""
    is_steep = abs(y) > abs(x)
    short, long = where(is_steep, abs(x), abs(y)), where(is_steep, abs(y), abs(x))
    is_flat = short <= long - short
    scale = where(long > 1, long.like(0.5), 2.0**64)  # so that the sum can't overflow, nor the difference underflow
    above = where(is_flat, short, fma(short, scale, -(long * scale)))
    below = where(is_flat, long, fma(short, scale, long * scale))
    t = where(short.compare("eq", long), 0, above / below)  # also if both are 0 or ∞
    eighths = where(is_flat, t.like(0), 1)

    is_left = with_sign_of(x, 1) < 0
    eighths = where(is_steep, 2 - eighths, eighths)
    eighths = where(is_left, 4 - eighths, eighths)
    return with_sign_of(y, _angle(eighths, where(is_steep ^ is_left, -t, t), t * t, _ARCTANGENT))


def _half_angle(x: Value) -> tuple[Value, Value, Value]:
    """Whether |x| > ½; the chord 2 √z; and z. If so, arccos |x| is 2 arcsin √z. If not, z is x² and the chord idle."""
    is_large = abs(x) > 0.5
    z = where(is_large, fma(abs(x), -0.5, 0.5), x * x)
    return is_large, intrinsic("sqrt", fma(abs(x), -2, 2)), z


def asin(x: Value) -> Value:
    is_large, chord, z = _half_angle(x)
    eighths = where(is_large, x.like(2), 0)
    return with_sign_of(x, _angle(eighths, where(is_large, -chord, abs(x)), z, _ARCSINE))


def acos(x: Value) -> Value:
    is_large, chord, z = _half_angle(x)
    eighths = where(is_large, where(x < 0, x.like(4), 0), 2)
    return _angle(eighths, where(is_large, with_sign_of(x, chord), -x), z, _ARCSINE)
