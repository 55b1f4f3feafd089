"""A run's time, which is counted in whole steps."""

import math
from typing import Any

import jax
import numpy as np

from ...arguments import positive
from ...arrays import AnyArray
from ...precision import widest_float
from ..schedule import Schedule

#: A float32 sum of this many terms is still right to a few parts in a thousand.
_MOST_SUMMED_IN_FLOAT32 = 2**17


class Clock:
    """The part of a `Run` that turns lengths of time into steps, and back."""

    t0: float
    #: The step; or, where steps vary, the unit that all lengths are counted in.
    dt: float
    #: The steps in an interval, `tau`, and between samples by default.
    interval: int
    spacing: int
    k: int
    settings: dict[str, Any]

    def steps(self, length: float, name: str, *, or_zero: bool = False) -> int:
        """A length of time as the nearest whole number of steps, at least one unless it is 0. Kept in `settings`."""
        length = positive(length, name, or_zero=or_zero)
        exact = length / abs(self.dt)
        most = np.iinfo(jax.dtypes.canonicalize_dtype(np.int64)).max // 4
        if exact > most:
            raise ValueError(f"{name} is {exact:.3g} steps of dt = {self.dt:g}, but at most {most:.3g} can be counted.")
        if self.k and widest_float() == np.float32 and exact > _MOST_SUMMED_IN_FLOAT32 * self.interval:
            raise ValueError(
                f"{name} is {exact / self.interval:.3g} intervals of tau, but with JAX's 64-bit mode off, growth can "
                f"be summed accurately over only {_MOST_SUMMED_IN_FLOAT32}. Unset JAX_ENABLE_X64, and pass "
                "dtype='float32' for steps in single precision."
            )
        steps = max(1, math.floor(exact + 0.5)) if length else 0
        self.settings[name] = self.length(steps)
        return steps

    def length(self, steps: AnyArray) -> AnyArray:
        """The time that passes in a number of steps."""
        return steps * abs(self.dt)

    def time(self, steps: AnyArray) -> AnyArray:
        """The time on the user's clock, a number of steps after `t0`."""
        return self.t0 + steps * self.dt

    def schedule(self, stops: int | np.ndarray) -> Schedule:
        """The schedule that records after each of these ascending numbers of steps, counted from its own start."""
        return Schedule.through(stops, self.interval)
