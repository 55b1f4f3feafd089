"""The checks. Each gives its error over its tolerance, so that it passes up to 1; NaN fails.

No tolerance depends on the outcome or on the system's name. docs/catalogue.md gives the reasons.
"""

import math
from collections.abc import Sequence

import numpy as np

from .case import Case
from .reference import Passage, Survey

#: The error allowed over the short time: in a component, over its size; in a vector's growth, over 1 + |growth|.
STATE, GROWTH = 1e-5, 1e-4
#: The last state may be this many times larger than any that SciPy met.
RANGE = 10
#: A random walk ends this many times its range about its trend from its mean in about one case in 10,000.
WANDER = 4


def passes(ratio: float) -> bool:
    return ratio <= 1


def status(codes: Sequence[int], warnings: Sequence[str]) -> float:
    """Every call ended with the status OK, and none warned."""
    return math.inf if any(codes) or warnings else 0.0


def bounded(seen: Survey, state: np.ndarray) -> float:
    """Nothing was thrown out: a light body can be, with no sign of it in the energy."""
    return float((np.abs(state) / seen.sizes).max()) / RANGE


def zero(case: Case, seen: Survey, exponents: np.ndarray, stderr: np.ndarray) -> float:
    """As many exponents vanish as must."""
    bars = np.where(np.isfinite(exponents), stderr, 0)
    ratios = np.abs(exponents) / (_finite_time(case, seen) + bars)
    return math.nan if np.isnan(ratios).any() else float(np.sort(ratios)[case.zeros - 1])


def pairing(case: Case, seen: Survey, exponents: np.ndarray) -> float:
    """Opposite exponents cancel. They share their fluctuations, so no error bar enters."""
    return float(np.abs(exponents + exponents[::-1]).max()) / (2 * _finite_time(case, seen))


def total(case: Case, seen: Survey, exponents: np.ndarray) -> float:
    """The exponents add up to the mean trace. The two averages scatter alike, in inverse roots of their times."""
    gap = float(exponents.sum()) - seen.trace
    numerical = GROWTH * (1 / case.short + float(np.abs(exponents[np.isfinite(exponents)]).sum()))
    tolerance = WANDER * seen.wander * math.sqrt(1 + case.share) + numerical
    return float(np.maximum(gap, 0) if seen.singular else abs(gap)) / tolerance


def state(case: Case, seen: Survey, truth: Passage, ours: np.ndarray) -> float:
    """The state after the short time is SciPy's, in every component."""
    gap = ours - truth.state
    for index, period in case.system.wrap:
        gap[index] = (gap[index] + period / 2) % period - period / 2
    return float((np.abs(gap) / seen.sizes).max()) / STATE


def growth(truth: Passage, ours: np.ndarray) -> float:
    """Each vector's growth over the short time, its finite-time exponent times that time, is SciPy's."""
    gap = ours - truth.growth
    gap = np.where(truth.singular, np.maximum(gap, 0), np.abs(gap))
    return float((gap / (1 + np.abs(truth.growth))).max()) / GROWTH


def _finite_time(case: Case, seen: Survey) -> float:
    """The rate that a neutral vector can show: its length follows the speed, and shear adds to it at every turn."""
    return math.log(seen.speeds * (math.e + 2 * math.pi * seen.turns)) / case.t + GROWTH / case.short
