"""What an analysis adds to the loop."""

from typing import TYPE_CHECKING, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import PyTree

from ..arrays import Flag, Integer, Records, Scalar, Triangle
from ..tracing import Count
from .orbit import Orbit, PerVector

if TYPE_CHECKING:
    from .member import Member


class Interval(NamedTuple):
    """The interval just run: the orbit before it, its length in units of `dt`, and the R of its QR."""

    before: Orbit
    steps: Count
    r: Triangle
    #: What it added to the growth: the logarithms of R's diagonal, or -inf where a map's slope was zero.
    gain: PerVector = None


class _Pausable(eqx.Module):
    """How a probe written for 0.1 or 0.2 looks at every step. `steppers/singly.py` serves it. Write a stepper now."""

    #: Whether each interval is a single step, and `paused` can hold.
    pauses: ClassVar[bool] = False

    def paused(self, orbit: Orbit) -> Flag:
        """Whether the orbit skips the rest of this row, to have an event recorded."""
        return False

    def resume(self, orbit: Orbit) -> PyTree:
        """The memo at the start of a row."""
        return orbit.memo

    def limits(self, member: "Member", orbit: Orbit) -> tuple[Scalar, Integer]:
        """If steps vary: the longest next step, and the most that `orbit.steps` may gain by it."""
        return jnp.inf, 1

    def hurry(self, member: "Member", orbit: Orbit, most: Integer) -> Orbit:
        """A short cut past steps that hold no event. The loop doesn't take it."""
        return orbit


class Probe(_Pausable):
    """What an analysis adds to the loop. Its methods see one member. Its array fields can change without compiling.

    For speed they should need no library call, such as a sort or an FFT: XLA then runs the loop round the steps.
    """

    #: Whether records usually come every few intervals.
    dense: ClassVar[bool] = False
    #: Whether no other vectors have to follow the same orbit, to the bit.
    one_pass: ClassVar[bool] = False
    #: Whether `done` can hold, so that the ensemble is worth regrouping often.
    stops_early: ClassVar[bool] = False

    @property
    def reads_r(self) -> bool:
        """Whether `update` uses `interval.r`. If it doesn't, an interval may stretch more than a float can hold."""
        return type(self).update is not Probe.update

    def update(self, member: "Member", orbit: Orbit, interval: Interval) -> PyTree:
        """The memo after an interval."""
        return orbit.memo

    def record(self, member: "Member", orbit: Orbit) -> Records:
        """What to keep at a stop. It is blanked (NaN, or 0 if not a float) once the orbit has failed or is done."""
        return {}

    def done(self, orbit: Orbit) -> Flag:
        """Whether the orbit needs no more time."""
        return False
