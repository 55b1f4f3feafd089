"""The mean exponential growth factor of nearby orbits, of Cincotta and Simó (2000)."""

from typing import ClassVar, NamedTuple, Unpack

from jaxtyping import ArrayLike

from ...arrays import PerMember, Scalar
from ...engine import Interval, Member, Options, Orbit, Run, analysis
from ...systems import System
from .indicator import Gauge, Indicator, indicate


class Megno(Indicator):
    """The running mean of MEGNO against time, with the fields of `Indicator`."""


class _Integrals(NamedTuple):
    """Y now, and its integral over the steps so far."""

    y: Scalar
    area: Scalar


class MeanGrowth(Gauge):
    """The mean of Y(t) = (2/t) ∫ s d ln|w(s)|, by the trapezium rule over the intervals. Time's unit cancels."""

    reads_r: ClassVar[bool] = False

    @staticmethod
    def begin(run: Run, zero: PerMember) -> _Integrals:
        return _Integrals(zero, zero)

    def measure(self, member: Member, orbit: Orbit, interval: Interval) -> tuple[_Integrals, Scalar]:
        then, now, old = self.elapsed(interval.before), self.elapsed(orbit), orbit.memo.own
        y = (old.y * then + (then + now) * interval.gain[0]) / now
        area = old.area + (old.y + y) / 2 * (now - then)
        return _Integrals(y, area), area / now


@analysis(without=["k"])
def megno(
    system: System,
    x0: ArrayLike,
    t: float,
    *,
    threshold: float | None = None,
    transient: float = 0,
    samples: int | None = None,
    save_every: float | None = None,
    **options: Unpack[Options],
) -> Megno:
    """The running mean of MEGNO, Y(t) = (2/t) ∫ s d ln|w(s)|, with |w| sampled every `tau`.

    It tends to 2 on a torus with shear and to 0 at a stable periodic orbit, and grows like λ1 t / 2 in chaos. The
    keywords are those of `sali`, except that MEGNO rises to its threshold, and by default has none.
    """
    with Run("megno", system, x0, options, vectors=1, finest={"t": t, "save_every": save_every}) as run:
        return indicate(Megno, run, MeanGrowth, t, threshold, transient, samples, save_every)
