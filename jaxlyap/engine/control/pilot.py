"""A few hundred steps that follow the error, to learn a system's time scale in whatever units it has."""

import math
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from ...arrays import Flag, Integer, Scalar, State
from ...integrators import controlled
from ...precision import wide, widest_float
from ..hardware import chunks
from ..orbit import Control, Interval, Member, Orbit, Probe, Setup
from ..schedule import Schedule
from .jumps import Jumps
from .starts import Starts

_STEPS = 200
#: The longest time that a pilot covers, and its first step, by the bytes in the widest number.
_HORIZONS = {8: (2.0**60, 2.0**-70), 4: (2.0**30, 2.0**-30)}
#: The least share of the mean kinetic energy, and of H, with which a body's errors still show in the total energy.
_VISIBLE = 1e-6
#: An orbit is running away if its last step is its shortest, and this many times shorter than its longest.
_RUNAWAY = 1e3


class Pilot(NamedTuple):
    """What the pilot saw."""

    #: The mean step of the member that needs the shortest; inf if steps grew without end, or none could be taken.
    step: float
    #: The largest ratio between two steps of one orbit.
    unevenness: float
    #: Whether the energy is conserved, and every degree of freedom that moves has a visible share in it.
    balanced: bool


class _Log(NamedTuple):
    """The steps since they first stopped growing, their extremes, and each p ∂H/∂p at its most."""

    count: Integer
    shortest: Scalar
    longest: Scalar
    kinetic: State


class _Logger(Probe):
    pauses: ClassVar[bool] = True

    def update(self, member: Member, orbit: Orbit, interval: Interval) -> _Log:
        log, size, kinetic = orbit.memo, orbit.pace.size, orbit.memo.kinetic
        counts = (log.count > 0) | (size <= interval.before.pace.size)
        if member.setup.system.conserves_energy:
            velocity = jnp.split(member.system.right_side(orbit.x, 0.0), 2)[0]
            kinetic = jnp.maximum(kinetic, jnp.abs(velocity * jnp.split(orbit.x, 2)[1]))
        shortest = jnp.where(counts, jnp.minimum(log.shortest, size), jnp.inf)
        return _Log(log.count + counts, shortest, jnp.where(counts, jnp.maximum(log.longest, size), 0), kinetic)

    def done(self, orbit: Orbit) -> Flag:
        return orbit.memo.count >= _STEPS


def fly(starts: Starts, tol: float, jumps: Jumps, longest: float) -> Pilot:
    """Take each of these starts through the pilot, with no step longer than `longest`."""
    size, length = starts.x.shape
    horizon, first = _HORIZONS[widest_float().itemsize]
    bounds = wide(1e-5 * first / horizon), wide(longest / horizon)
    control = Control(np.asarray(tol, starts.x.dtype), *bounds, *jumps.followed(kinks=False))
    setup = Setup(starts.system, controlled(starts.system), wide(horizon), wide(starts.t0), control, watches=True)
    orbit = setup.start(starts.x, np.zeros((size, length, 0), starts.x.dtype))
    log = _Log(orbit.steps, orbit.pace.size + np.inf, orbit.pace.size, np.zeros((size, length // 2), starts.x.dtype))
    orbit = orbit._replace(memo=log, pace=orbit.pace._replace(size=np.full(size, wide(first / horizon))))
    orbit = chunks.briefly(setup, starts.parameters, _Logger(), orbit, Schedule.through(1, 1))

    log, moved = orbit.memo, orbit.pace.fraction > 0
    if not (moved | (orbit.steps > 0)).any() and (fault := starts.fault()):
        raise ValueError(fault)
    chosen = moved & (log.count > _STEPS // 10)
    # An orbit on its way to infinity takes ever shorter steps. It will fail by itself, and sets no step for others.
    sound = (orbit.status == 0) & ~((orbit.pace.size <= log.shortest) & (log.longest > _RUNAWAY * log.shortest))
    chosen &= sound | ~sound[chosen].any()
    if not chosen.any():
        return Pilot(math.inf, 1, balanced=False)
    kinetic = log.kinetic[chosen]
    whole = np.maximum(kinetic.sum(1), np.abs(orbit.energy.start[chosen]))[:, None]
    balanced = starts.system.conserves_energy and ((kinetic == 0) | (kinetic * length > _VISIBLE * whole)).all()
    step = (orbit.pace.fraction[chosen] / log.count[chosen]).min() * horizon / setup.integrator.stride
    return Pilot(float(step), float((log.longest[chosen] / log.shortest[chosen]).max()), bool(balanced))
