"""A few hundred steps that follow the error, to learn a system's time scale and what its steps could miss."""

import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...arrays import AnyArray, Flag, Integer, Scalar, State
from ...integrators import controlled
from ...precision import wide, widest_float
from ...tracing import Followed
from ..driver import chunks
from ..orbit import Control, Interval, Member, Orbit, Probe, Setup
from ..schedule import Schedule
from .jumps import Jumps, edges
from .starts import Starts
from .unseen import find_unseen

#: The steps of a pilot, and of one through equations with switches that can't be held.
_STEPS, _SEARCHING = 200, 2000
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
    step: float
    #: The largest ratio between two steps of one orbit; 1 if kinks that the pilot doesn't follow may be its cause.
    unevenness: float
    #: Whether the energy is conserved, and every degree of freedom that moves has a visible share in it.
    balanced: bool
    #: The switches, with what the pilot learnt of them.
    jumps: Jumps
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
    pauses: ClassVar[bool] = True
    steps: Integer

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
        fall = jax.tree.map(lambda new, old: jnp.where(fall.depth > log.fall.depth, new, old), fall, log.fall)
        guards, leapt = log.edges, log.leapt
        if guards.size:
            guards = edges(member.system, orbit.x, t)
            moved, depth = jnp.abs(guards - log.edges), 1 - jnp.minimum(guards, log.edges)
            # A Gaussian's argument moves faster the deeper it is. Allow for that if pulses already bound the steps.
            assert member.setup.control
            safe = jnp.where(member.setup.control.longest < jnp.inf, 3 * jnp.sqrt(depth), 1)
            leapt |= (depth > 1) & (moved > safe) & (moved < jnp.inf)
        return _Log(log.count + counts, shortest, longest, kinetic, expected, fall, guards, leapt)

    def done(self, orbit: Orbit) -> Flag:
        return orbit.memo.count >= self.steps


def fly(starts: Starts, tol: float, jumps: Jumps, longest: float) -> Pilot:
    """Take each of these starts through the pilot, with no step longer than `longest`."""
    for _ in range(_FLIGHTS):
        orbit, before = _flight(starts, tol, jumps, longest), _followed(starts, jumps)
        jumps = _learnt(starts, tol, jumps, orbit)
        if _followed(starts, jumps) == before:
            break
    return _summary(starts, jumps, orbit)


def scout(starts: Starts, tol: float, jumps: Jumps, longest: float, *, adapts: bool) -> Jumps:
    """What a pilot adds to `jumps` in a run with a given `dt`. It flies only if the equations give it cause."""
    if not (jumps.hidden or (adapts and len(jumps.tails))):
        return jumps
    return fly(starts.demanding(), tol, jumps if adapts else jumps._replace(tails=jumps.tails[:0]), longest).jumps


def _followed(starts: Starts, jumps: Jumps) -> tuple[Followed, int]:
    """Kinks are followed where fixed steps may be chosen, since those could pass over a thin wall between two."""
    return jumps.followed(kinks=starts.system.conserves_energy)


def _flight(starts: Starts, tol: float, jumps: Jumps, longest: float) -> Orbit:
    size, length = starts.x.shape
    horizon, first = _HORIZONS[widest_float().itemsize]
    bounds = wide(1e-5 * first / horizon), wide(longest / horizon)
    control = Control(np.asarray(tol, starts.x.dtype), *bounds, *_followed(starts, jumps))
    setup = Setup(starts.system, controlled(starts.system), wide(horizon), wide(starts.t0), control, watches=True)
    orbit = setup.start(starts.x, np.zeros((size, length, 0), starts.x.dtype))
    zero, guards = orbit.pace.size, np.full((size, len(jumps.tails)), wide(np.nan))
    kinetic, fall = np.zeros((size, length // 2), starts.x.dtype), _Fall(zero, zero, starts.x, zero)
    log = _Log(orbit.steps, zero + np.inf, zero, kinetic, zero, fall, guards, guards > 0)
    orbit = orbit._replace(memo=log, pace=orbit.pace._replace(size=np.full(size, wide(first / horizon))))
    logger = _Logger(np.asarray(_SEARCHING if jumps.hidden else _STEPS, orbit.steps.dtype))
    return chunks.briefly(setup, starts.parameters, logger, orbit, Schedule.through(1, 1))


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
    length, horizon = starts.x.shape[1], _HORIZONS[widest_float().itemsize][0]
    log, moved = orbit.memo, orbit.pace.fraction > 0
    if not (moved | (orbit.steps > 0)).any() and (fault := starts.fault()):
        raise ValueError(fault)
    chosen = moved & (log.count > _STEPS // 10)
    # An orbit on its way to infinity takes ever shorter steps. It will fail by itself, and sets no step for others.
    sound = (orbit.status == 0) & ~((orbit.pace.size <= log.shortest) & (log.longest > _RUNAWAY * log.shortest))
    chosen &= sound | ~sound[chosen].any()
    if not chosen.any():
        return Pilot(math.inf, 1, balanced=False, jumps=jumps)
    kinetic = log.kinetic[chosen]
    whole = np.maximum(kinetic.sum(1), np.abs(orbit.energy.start[chosen]))[:, None]
    balanced = starts.system.conserves_energy and ((kinetic == 0) | (kinetic * length > _VISIBLE * whole)).all()
    means = orbit.pace.fraction[chosen] / log.count[chosen]
    step, slowest = means.min() * horizon / controlled(starts.system).stride, np.flatnonzero(chosen)[[means.argmin()]]
    end = starts._replace(x=orbit.x, t0=starts.t0 + float(orbit.pace.fraction[slowest[0]]) * horizon).only(slowest)
    rough = set(np.flatnonzero(~jumps.cuts).tolist()) - (_followed(starts, jumps)[0].groups or set())
    unevenness = 1 if rough else (log.longest[chosen] / log.shortest[chosen]).max()
    smooth = starts.system.conserves_energy and not (len(jumps.sizes) or jumps.narrow or jumps.unseen)
    plunges = (log.longest / log.shortest)[chosen & (orbit.pace.size > 100 * log.shortest) & smooth]
    return Pilot(float(step), float(unevenness), bool(balanced), jumps, float(plunges.max(initial=1)), end)
