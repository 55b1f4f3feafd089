"""The smaller alignment index of Skokos (2001)."""

from typing import Unpack

import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from ...arrays import Scalar
from ...engine import Interval, Member, Options, Orbit, Run, analysis
from ...systems import System
from .gali import Volume
from .indicator import Indicator, indicate


class Sali(Indicator):
    """SALI against time, with the fields of `Indicator`."""


class Alignment(Volume):
    """The logarithm of SALI. Unit vectors at an angle θ span the area sin θ, and SALI is sin θ √(2 / (1 + |cos θ|))."""

    def measure(self, member: Member, orbit: Orbit, interval: Interval) -> tuple[PyTree, Scalar]:
        frame, log_sine = super().measure(member, orbit, interval)
        return frame, log_sine - jnp.log((1 + jnp.abs(frame.vectors[0, 1])) / 2).astype(log_sine.dtype) / 2


@analysis(without=["k"])
def sali(
    system: System,
    x0: ArrayLike,
    t: float,
    threshold: float | None = 1e-14,
    *,
    transient: float = 0,
    samples: int | None = None,
    save_every: float | None = None,
    **options: Unpack[Options],
) -> Sali:
    """SALI = min |w1 ± w2| for two unit tangent vectors, which start orthonormal, for at most a time `t`.

    In chaos it falls like exp(-(λ1 - λ2) t), and on a torus of two or more dimensions it stays level. A sink or a
    limit cycle aligns the vectors too, and so does shear in two dimensions, so an orbit is `chaotic` only if they also
    grew exponentially.

    Args:
        threshold: an orbit stops when it gets there, which is checked every `tau`. None or 0 means never.
        transient: a time run first, after which the vectors start.
        samples: the length of the history, evenly spaced in log t; by default 200, or 0 above 10,000 orbits.
        save_every: the spacing of an even history, in place of `samples`.
    """
    with Run("sali", system, x0, options, vectors=2, finest={"t": t, "save_every": save_every}) as run:
        return indicate(Sali, run, Alignment, t, threshold, transient, samples, save_every)
