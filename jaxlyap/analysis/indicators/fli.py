"""The fast Lyapunov indicator of Froeschlé, Lega and Gonczi (1997), in the form of Froeschlé and Lega (2000)."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from ...arrays import Scalar
from ...engine import Interval, Member, Options, Orbit, Run, analysis
from ...systems import System
from .indicator import Gauge, Indicator, indicate


class Fli(Indicator):
    """FLI against time, with the fields of `Indicator`."""


class PeakGrowth(Gauge):
    """The largest ln|w| so far."""

    def measure(self, member: Member, orbit: Orbit, interval: Interval) -> tuple[PyTree, Scalar]:
        return (), jnp.maximum(orbit.memo.reading, orbit.growth[0])


@analysis(without=["k"])
def fli(
    system: System,
    x0: ArrayLike,
    t: float,
    *,
    threshold: float | None = None,
    transient: float = 0,
    samples: int | None = None,
    save_every: float | None = None,
    **options: Unpack[Options],
) -> Fli:
    """FLI: the largest natural logarithm so far of the length of a tangent vector that starts at length 1.

    The length is sampled every `tau`. FLI grows like ln t on a torus with shear, and like λ1 t in chaos. The keywords
    are those of `sali`, except that FLI rises to its threshold, and by default has none.
    """
    with Run("fli", system, x0, options, vectors=1, finest={"t": t, "save_every": save_every}) as run:
        return indicate(Fli, run, PeakGrowth, t, threshold, transient, samples, save_every)
