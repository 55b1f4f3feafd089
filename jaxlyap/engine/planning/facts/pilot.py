"""A few hundred steps that follow the error, to learn a system's time scale and what its steps could miss.

Its `dt` is a vast *horizon*, and its first step is tiny, so that it needs no knowledge of the units. The thresholds
here are estimates, which the systems of tests/cases test.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ....arrays import AnyArray, Flag, Integer, Scalar, State
from ....integrators import controlled
from ....precision import wide, widest_float
from ....tracing import Followed
from ...kernels import briefly
from ...member import Member, Setup
from ...orbit import Orbit
from ...probe import Interval, Probe
from ...schedule import Schedule
from ...stepper import either
from ...steppers import ErrorControl, Singly
from .jumps import Jumps, edges
from .starts import Starts
from .unseen import find_unseen

#: The steps of a pilot, and of one through equations with switches that can't be held.
_STEPS, _SEARCHING = 200, 2000
#: It ends after this many even if they never stop growing.
_MOST_STEPS = 2**20
#: A pilot flies again when it has found more to follow, up to this many times in all.
_FLIGHTS = 4
#: The most by which smooth motion shortens each step. Steps that shrink much faster may have met a jump.
_SHRINKING = 0.8
#: The longest time that a pilot covers, and its first step, by the bytes in the widest number.
_HORIZONS = {8: (2.0**60, 2.0**-70), 4: (2.0**30, 2.0**-30)}
#: The least share of the mean kinetic energy, and of H, with which a body's errors still show in the total energy.
_VISIBLE = 1e-6
#: An orbit is running away if its last step is its shortest, and this many times shorter than its longest.
_RUNAWAY = 1e3


class Pilot(NamedTuple):
    """What the pilot saw."""

    #: The mean step of the member that needs the shortest; inf if steps grew without end, or none could be taken.
    step: float = math.inf
    #: The largest ratio between two steps of one orbit; 1 if kinks that the pilot doesn't follow may be its cause.
    unevenness: float = 1
    #: Whether the energy is conserved, and every degree of freedom that moves has a visible share in it.
    balanced: bool = False
    #: By how much the steps of a smooth Hamiltonian shrank and then grew again, as in a close passage.
    plunge: float = 1
    #: The member that needs the shortest step, where and when its pilot ended.
    end: Starts | None = None


class _Fall(NamedTuple):
    """A step, how many times shorter it is than smooth motion would have made it, and where it was taken."""

    size: Scalar
    depth: Scalar
    x: State
    t: Scalar


class _Log(NamedTuple):
    """The steps since they first stopped growing, their extremes, and each p ∂H/∂p at its most."""

    count: Integer
    shortest: Scalar
    longest: Scalar
    kinetic: State
    #: The shortest that smooth motion would make the step by now, and the deepest fall below that.
    expected: Scalar
    fall: _Fall
    #: The guards of the tails' edges, and whether each has moved in one step as far as from its edge to the middle.
    edges: AnyArray
    leapt: AnyArray


class _Logger(Probe):
    """Sees so many `steps`, one at a time, or up to the horizon. They are `bounded` if the forcing has pulses."""

    steps: Integer
    bounded: Flag

    def update(self, member: Member, orbit: Orbit, interval: Interval) -> _Log:
        log, size, kinetic = orbit.memo, orbit.pace.size, orbit.memo.kinetic
        counts = (log.count > 0) | (size <= interval.before.pace.size)
        if member.setup.system.conserves_energy:
            velocity = jnp.split(member.system.right_side(orbit.x, 0.0), 2)[0]
            kinetic = jnp.maximum(kinetic, jnp.abs(velocity * jnp.split(orbit.x, 2)[1]))
        shortest = jnp.where(counts, jnp.minimum(log.shortest, size), jnp.inf)
        longest = jnp.where(counts, jnp.maximum(log.longest, size), 0)
        expected, t = jnp.maximum(_SHRINKING * log.expected, size), member.time(orbit)
        fall = _Fall(size, expected / size, orbit.x, t)
        fall = either(fall.depth > log.fall.depth, fall, log.fall)
        guards, leapt = log.edges, log.leapt
        if guards.size:
            guards = edges(member.system, orbit.x, t)
            moved, depth = jnp.abs(guards - log.edges), 1 - jnp.minimum(guards, log.edges)
            # A Gaussian's argument moves faster the deeper it is. Allow for that if pulses already bound the steps.
            safe = jnp.where(self.bounded, 3 * jnp.sqrt(depth), 1)
            leapt |= (depth > 1) & (moved > safe) & (moved < jnp.inf)
        return _Log(log.count + counts, shortest, longest, kinetic, expected, fall, guards, leapt)

    def done(self, orbit: Orbit) -> Flag:
        return (orbit.memo.count >= self.steps) | (orbit.steps > 0)


def fly(starts: Starts, tol: float, jumps: Jumps, longest: float) -> tuple[Pilot, Jumps]:
    """Fly from each of these starts, with no step longer than `longest`. Also returns what it adds to `jumps`."""
    for _ in range(_FLIGHTS):
        orbit, before = _flight(starts, tol, jumps, longest), _followed(starts, jumps)
        jumps = _learnt(starts, tol, jumps, orbit)
        if _followed(starts, jumps) == before:
            break
    return _summary(starts, jumps, orbit), jumps


def scout(starts: Starts, tol: float, jumps: Jumps, longest: float, *, adaptive: bool) -> Jumps:
    """What a pilot adds to `jumps` in a run with a given `dt`. It flies only if the equations give it cause."""
    if not (jumps.hidden or (adaptive and len(jumps.tails))):
        return jumps
    return fly(starts.demanding(), tol, jumps if adaptive else jumps._replace(tails=jumps.tails[:0]), longest)[1]


def _followed(starts: Starts, jumps: Jumps) -> tuple[Followed, int]:
    """Kinks are followed where fixed steps may be chosen, since those could pass over a thin wall between two."""
    return jumps.followed(kinks=starts.system.conserves_energy)


def _flight(starts: Starts, tol: float, jumps: Jumps, longest: float) -> Orbit:
    size, length = starts.x.shape
    horizon, first = _HORIZONS[widest_float().itemsize]
    bounds = wide(1e-5 * first / horizon), wide(longest / horizon)
    control = ErrorControl(np.asarray(tol, starts.x.dtype), *bounds)
    stepper = Singly(jumps.landing(control, kinks=starts.system.conserves_energy))
    setup = Setup(starts.system, controlled(starts.system), wide(horizon), wide(starts.t0), stepper, watches=True)
    orbit = setup.start(starts.x, np.zeros((size, length, 0), starts.x.dtype))
    zero, guards = orbit.pace.size, np.full((size, len(jumps.tails)), wide(np.nan))
    kinetic, fall = np.zeros((size, length // 2), starts.x.dtype), _Fall(zero, zero, starts.x, zero)
    log = _Log(orbit.steps, zero + np.inf, zero, kinetic, zero, fall, guards, guards > 0)
    orbit = orbit._replace(memo=log, pace=orbit.pace._replace(size=np.full(size, wide(first / horizon))))
    logger = _Logger(
        np.asarray(_SEARCHING if jumps.hidden else _STEPS, orbit.steps.dtype), np.asarray(longest < np.inf)
    )
    return briefly(setup, starts.parameters, logger, orbit, Schedule.through(_MOST_STEPS, 1))


def _learnt(starts: Starts, tol: float, jumps: Jumps, orbit: Orbit) -> Jumps:
    """Add the tails that a step can cross, and the jumps at which the steps collapsed."""
    log, horizon = orbit.memo, _HORIZONS[widest_float().itemsize][0]
    if found := frozenset(jumps.tails[log.leapt.any(0)].tolist()) - jumps.narrow:
        return jumps._replace(narrow=jumps.narrow | found)  # a flight that passed through them shows nothing more
    for i in np.flatnonzero(log.fall.depth > tol ** (-1 / 3)):
        size, depth, x, t = (part[i] for part in log.fall)
        point, span = starts.only(i)._replace(x=x, t0=float(t)), float(size) * horizon * min(float(depth), 300)
        with np.errstate(all="ignore"):
            jump = find_unseen(point, span, orbit.watch.peak[i], jumps)
        if jump and len(jump.groups):
            jumps = jumps._replace(jumps=jumps.jumps | np.isin(np.arange(len(jumps.sizes)), jump.groups) & ~jumps.fine)
        elif jump:
            return jumps._replace(unseen=(jump.time, jump.component))
    return jumps


def _summary(starts: Starts, jumps: Jumps, orbit: Orbit) -> Pilot:
    log, elapsed, horizon = orbit.memo, orbit.pace.fraction, _HORIZONS[widest_float().itemsize][0]
    if not (elapsed > 0).any() and not (orbit.steps > 0).any() and starts.fault():
        raise ValueError(starts.fault())
    # An orbit on its way to infinity takes ever shorter steps. It will fail by itself, and sets no step for others.
    runs_away = (orbit.pace.size <= log.shortest) & (log.longest > _RUNAWAY * log.shortest)
    telling = (elapsed > 0) & (log.count > _STEPS // 10)
    sound = telling & (orbit.status == 0) & ~runs_away
    members = np.flatnonzero(sound if sound.any() else telling)
    if not len(members):
        return Pilot()

    means = elapsed[members] / log.count[members]
    step = means.min() * horizon / controlled(starts.system).step_ratio
    slowest = members[[means.argmin()]]
    end = starts._replace(x=orbit.x, t0=starts.t0 + float(elapsed[slowest[0]]) * horizon).only(slowest)

    kinetic, ratios = log.kinetic[members], log.longest[members] / log.shortest[members]
    total = np.maximum(kinetic.sum(1), np.abs(orbit.energy.start[members]))[:, None]
    visible = (kinetic == 0) | (kinetic * starts.x.shape[1] > _VISIBLE * total)
    kinks = set(np.flatnonzero(~jumps.cuts).tolist()) - (_followed(starts, jumps)[0].groups or set())
    smooth = starts.system.conserves_energy and not (len(jumps.sizes) or jumps.narrow or jumps.unseen)
    recovered = orbit.pace.size[members] > 100 * log.shortest[members]
    return Pilot(
        step=float(step),
        unevenness=1.0 if kinks else float(ratios.max()),
        balanced=bool(starts.system.conserves_energy and visible.all()),
        plunge=float(ratios[recovered & smooth].max(initial=1)),
        end=end,
    )
