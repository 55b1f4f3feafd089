"""The one loop: Benettin's algorithm for one orbit, as a `lax.scan`. An analysis adds a `Probe` to it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from ..arrays import AnyArray, Flag, Integer, Parameters, Records, Scalar, Triangle
from ..linalg import times
from ..tracing import Count, repeat
from . import checks
from .member import Member, Setup
from .orbit import Orbit, PerVector
from .plan import Plan
from .probe import Interval, Probe
from .status import UNFINISHED, Status, failing
from .stepper import Walk
from .vectors import qr

#: For each row of a schedule, its intervals and the steps in each.
Rows = tuple[Int[AnyArray, " rows"], Int[AnyArray, " rows"]]


class Leg(NamedTuple):
    """Where some steps and their QR ended; what they added to the growth; and their R."""

    walk: Walk
    gain: PerVector
    r: Triangle


def leg(member: Member, walk: Walk) -> Leg:
    """Step the state and its tangent vectors, and orthonormalise the vectors."""
    walk = member.stepper.advance(member, walk)
    q, r, logs, independent = qr(member, walk.w, single=walk.length == 1)
    status = failing(walk.status, ~independent, Status.COLLAPSED)
    return Leg(walk._replace(w=q, status=status), logs, r)


def interval(member: Member, before: Orbit, steps: Count) -> Orbit:
    """One turn of Benettin's algorithm: steps, QR, and the logarithms of R's diagonal added to the growth."""
    walk = member.stepper.begin(member, before, Walk.of(before, steps.n))
    walk, gain, r = legs(member, walk) if member.stepper.varies else leg(member, walk)
    orbit = member.stepper.end(member, walk).into(before)
    orbit = orbit._replace(growth=before.growth + gain)
    passed = Interval(before, steps, r, gain)
    orbit = checks.apply(member, orbit, passed)
    return orbit._replace(memo=member.probe.update(member, orbit, passed))


def legs(member: Member, walk: Walk) -> Leg:
    """Where steps vary, the vectors are orthonormalised every few steps, and the interval's R is the product."""

    def further(_: Integer, so_far: Leg) -> Leg:
        walk, gain, r = leg(member, so_far.walk)
        return Leg(walk, so_far.gain + gain, times(r, so_far.r) if member.probe.reads_r and r.size else so_far.r)

    k = walk.w.shape[1]
    start = Leg(walk, jnp.zeros(k), jnp.eye(k, dtype=walk.x.dtype))
    last = repeat(further, start, member.stepper.legs(member), unless=lambda so_far: so_far.walk.over)
    status = jnp.where(last.walk.over, last.walk.status, UNFINISHED)
    return last._replace(walk=last.walk._replace(status=status))


def run_rows(
    plan: Plan, shared: tuple[Setup, Probe, Rows], own: tuple[Parameters, Orbit]
) -> tuple[Orbit, Records, Flag]:
    """Take one member through a schedule's rows. Returns its orbit, every row's record, and whether it goes on."""
    (setup, probe, rows), (parameters, orbit) = shared, own
    member = setup.member(parameters, plan, probe)

    def finished(orbit: Orbit) -> Flag:
        return (orbit.status != Status.OK.value) | probe.done(orbit)

    def over(orbit: Orbit) -> Flag:
        return finished(orbit) | member.stepper.halted(member, orbit)

    def row(orbit: Orbit, work: tuple[Integer, Integer]) -> tuple[Orbit, Records]:
        intervals, steps = map(Count, work, plan.bounds)
        orbit, intervals = member.stepper.begin_row(member, orbit, intervals, steps)
        orbit = repeat(lambda _, orbit: interval(member, orbit, steps), orbit, intervals, unless=over)
        blanked, record = finished(orbit), probe.record(member, orbit)
        return orbit, jax.tree.map(lambda leaf: jnp.where(blanked, blank(leaf), leaf), record)

    orbit, records = lax.scan(plan.recomputed(row), checks.begin(member, orbit), rows)
    return orbit, records, ~finished(orbit)


def record_of(plan: Plan, shared: tuple[Setup, Probe, Rows], own: tuple[Parameters, Orbit]) -> Records:
    """What `run_rows` keeps of a row that ends at this orbit."""
    (setup, probe, _), (parameters, orbit) = shared, own
    return probe.record(setup.member(parameters, plan, probe), orbit)


def blank(like: AnyArray) -> Scalar:
    """What stands in a record that wasn't made: NaN, or 0 if it isn't a float."""
    return like.dtype.type(float("nan") if like.dtype.kind == "f" else 0)
