"""The lengths of time that a run chooses for itself. Each is 1 where that suits the system, and else a power of ten."""

import math
from collections.abc import Sequence

import numpy as np

#: The most steps in an interval of 1, by the bytes in a number. Their R must stay within the range of a float.
_MOST_STEPS = {8: 200, 4: 20}
#: Samples are saved at every unit of time unless that is more steps than the first, or more samples than the second.
_MOST_BETWEEN_SAMPLES, _MOST_SAMPLES = 2**14, 1e7
#: A run has at least this many intervals, for its error bars, if the choice is free.
_FEWEST_INTERVALS = 20


def default_tau(step: float, duration: float, dtype: np.dtype) -> float:
    """The interval for a mean step of this length, or from the run's length alone if that is inf."""
    most, longest = _MOST_STEPS[dtype.itemsize], _decade(duration / _FEWEST_INTERVALS)
    if step == math.inf:
        return min(longest, max(1, _decade(duration / 1e5)))
    return 1 if 1 / most <= step <= 4 else min(_decade(most / 4 * step), max(1, longest))


def default_spacing(step: float, duration: float, tau: float) -> float:
    """The time between samples."""
    return 1 if step * _MOST_BETWEEN_SAMPLES >= 1 and (step <= 1 or duration <= _MOST_SAMPLES) else tau


def common_span(lengths: Sequence[float], longest: float, *, most_parts: int) -> float:
    """A length up to `longest` that divides the first of these, and as many of the others as it cheaply can."""
    span, parts = lengths[0], np.arange(1, most_parts + 1)
    for length in lengths[1:]:
        shorter, longer = sorted((span, length))
        fits = np.abs(longer * parts / shorter - np.round(longer * parts / shorter)) < 4e-6 / most_parts
        span = shorter / parts[fits.argmax()] if fits.any() else span
    return float(span / math.ceil(span / min(longest, *lengths) - 1e-6))


def shortened(tau: float, most: float, dt: float) -> float:
    """`tau`, or else about an even share of it that is no longer than `most`, in whole steps."""
    if tau <= most:
        return tau
    return dt * max(1, math.floor(tau / math.ceil(tau / most) / dt + 1e-6))


def nearest(steps: float) -> int:
    """The nearest whole number of steps, but at least one."""
    return max(1, math.floor(min(steps, 2.0**29) + 0.5))


def _decade(length: float) -> float:
    return 10.0 ** math.floor(math.log10(length) + 1e-9)
