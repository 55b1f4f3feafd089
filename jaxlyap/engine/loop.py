"""The one loop: a `lax.scan` that carries one orbit and its tangent vectors. An analysis adds a `Probe` to it."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Int

from ..arrays import AnyArray, Flag, Integer, Parameters, Records, Scalar, State, Triangle
from ..linalg import diagonal
from ..systems import Map
from ..tracing import Count, repeat
from .checks.jacobian import disagrees
from .orbit import Energy, Interval, Member, Orbit, Probe, Setup, Watch
from .plan import Plan
from .status import Status
from .steppers.varying import UNFINISHED, vary_steps
from .vectors import factor

#: For each row of a schedule, its intervals and the steps in each.
Rows = tuple[Int[AnyArray, " rows"], Int[AnyArray, " rows"]]

#: A map's Jacobian is checked in one interval of this many, since its intervals are so cheap.
_CHECKED_EVERY = 17


def run_rows(
    plan: Plan, shared: tuple[Setup, Probe, Rows], own: tuple[Parameters, Orbit]
) -> tuple[Orbit, Records, Flag]:
    """Take one member through rows of (intervals, steps). Returns its orbit, every row's record, and if it goes on."""
    (setup, probe, rows), (parameters, orbit) = shared, own
    member = setup.member(parameters, plan)

    def finished(orbit: Orbit) -> Flag:
        return (orbit.status != Status.OK.value) | probe.done(orbit)

    def row(orbit: Orbit, work: tuple[Integer, Integer]) -> tuple[Orbit, Records]:
        intervals, steps = map(Count, work, plan.bounds)
        if not setup.control:
            steps = plan.within(steps, plan.stride)
            intervals = intervals if probe.dense or probe.pauses else plan.in_blocks(intervals, plan.stride)
        end = orbit.steps + intervals.n * steps.n
        singly = probe.pauses and setup.control is not None
        if singly:  # an interval is then one step of any length, so their number isn't known
            intervals = Count(2**30, intervals.most and 4 * intervals.most + 2**10)

        def over(orbit: Orbit) -> Flag:
            return finished(orbit) | probe.paused(orbit) | (probe.pauses and orbit.steps >= end)

        def interval(_: Integer, orbit: Orbit) -> Orbit:
            if probe.pauses and not singly and not plan.differentiated and not plan.bounded:
                orbit = probe.hurry(member, orbit, end - orbit.steps - steps.n)
            return _interval(member, probe, orbit, steps, end if singly else orbit.steps + steps.n)

        orbit = repeat(interval, orbit._replace(memo=probe.resume(orbit)), intervals, unless=over)
        if singly and plan.bounded:
            orbit = orbit._replace(status=jnp.where(over(orbit), orbit.status, UNFINISHED))
        blanked = finished(orbit)
        return orbit, jax.tree.map(lambda leaf: jnp.where(blanked, blank(leaf), leaf), probe.record(member, orbit))

    if setup.system.conserves_energy:
        now, kinetic = _energies(member, orbit.x)
        fresh, first = (
            Energy(now, now, jnp.zeros_like(now), kinetic, kinetic),
            (orbit.steps == 0) & (member.fraction(orbit) == 0),
        )
        orbit = orbit._replace(energy=jax.tree.map(lambda new, old: jnp.where(first, new, old), fresh, orbit.energy))
    idle = None if setup.control else orbit.pace
    orbit = orbit if idle is None else orbit._replace(pace=None)
    orbit, records = lax.scan(jax.checkpoint(row, prevent_cse=False) if plan.bounded else row, orbit, rows)
    return orbit if idle is None else orbit._replace(pace=idle), records, ~finished(orbit)


def record_of(plan: Plan, shared: tuple[Setup, Probe, Rows], own: tuple[Parameters, Orbit]) -> Records:
    """What `run_rows` keeps of a row that ends at this orbit."""
    (setup, probe, _), (parameters, orbit) = shared, own
    return probe.record(setup.member(parameters, plan), orbit)


def blank(like: AnyArray) -> Scalar:
    """What stands in a record that wasn't made."""
    return like.dtype.type(float("nan") if like.dtype.kind == "f" else 0)


def _interval(member: Member, probe: Probe, before: Orbit, steps: Count, end: Integer) -> Orbit:
    """Steps, QR, the tests for failure, and then the probe."""
    setup, limits = member.setup, jnp.finfo(before.x.dtype)
    start = before._replace(growth=jnp.zeros_like(before.growth))
    orbit, r = vary_steps(member, probe, start, end) if setup.control else _fixed_steps(member, probe, start, steps)
    status, energy, gain = orbit.status, before.energy, orbit.growth

    def fail(happened: Flag, cause: Status, *despite: Status) -> Integer:
        first = jnp.stack([status == other.value for other in (Status.OK, *despite)]).any()
        return jnp.where(happened & first, status.dtype.type(cause), status)

    if setup.control and probe.reads_r:
        held = (diagonal(r)[: setup.trusted] > limits.tiny**0.5).all() & (jnp.abs(r) < limits.max**0.5).all()
        status = fail(~held, Status.COLLAPSED)
    if setup.system.conserves_energy:
        now, kinetic = _energies(member, orbit.x)
        drift = jnp.maximum(energy.drift, jnp.abs(now - energy.start))
        share = (steps.n / (jnp.abs(orbit.steps) + steps.n)).astype(now.dtype)
        mean = energy.mean_kinetic + share * (kinetic - energy.mean_kinetic)
        energy = Energy(energy.start, now, drift, jnp.maximum(energy.kinetic, kinetic), mean)
        # Next to an equilibrium, H can be smaller than the round-off in its own terms.
        size = jnp.maximum(jnp.maximum(jnp.abs(energy.start), energy.kinetic), 1e3 * limits.eps)
        status = fail(~(2 * drift <= size), Status.ENERGY_LOST, Status.COLLAPSED)
        if setup.limit is not None:
            status = fail(drift > setup.limit * energy.scale(jnp), Status.INACCURATE)
    # A state on its way to overflow takes the vectors with it first.
    largest = jnp.where(status == Status.COLLAPSED.value, limits.max ** (1 / 3), limits.max)
    status = fail(~(jnp.abs(orbit.x) <= largest).all(), Status.NOT_FINITE, Status.COLLAPSED, Status.ENERGY_LOST)
    orbit = orbit._replace(growth=before.growth + gain, status=status, energy=energy)
    if setup.watches:
        orbit = orbit._replace(watch=_watched(member, *lax.stop_gradient((before, orbit)), steps.n))
    return orbit._replace(memo=probe.update(member, orbit, Interval(before, steps, r, gain)))


def _fixed_steps(member: Member, probe: Probe, before: Orbit, steps: Count) -> tuple[Orbit, Triangle]:
    system = member.setup.system
    x, w, converged = member.advance(member.time(before), before.x, before.basis, member.setup.dt, steps)
    basis, r, logs, independent = factor(member, w, steps.n == 1)
    faults = [
        (~independent, Status.COLLAPSED),
        (~jnp.asarray(converged) & jnp.isfinite(before.x).all(), Status.NOT_CONVERGED),
    ]
    if probe.pauses and system.kind is not Map:  # which way an angle went round in one step must be plain
        turns = [jnp.abs(x[index] - before.x[index]) > 0.3 * period for index, period in system.wrap]
        faults += [(turned, Status.INACCURATE) for turned in turns]
    status = before.status
    for happened, cause in faults:
        status = jnp.where(happened, status.dtype.type(cause), status)
    growth = logs.astype(before.growth.dtype)
    return before._replace(
        x=system.wrapped(x), basis=basis, growth=growth, steps=before.steps + steps.n, status=status
    ), r


def _watched(member: Member, before: Orbit, orbit: Orbit, steps: Integer) -> Watch:
    setup, watch = member.setup, orbit.watch
    watch = watch._replace(peak=jnp.maximum(watch.peak, jnp.maximum(jnp.abs(before.x), jnp.abs(orbit.x))))
    if not setup.adaptive and setup.system.kind is not Map:
        # Where a fixed step does worst, as in a close passage or a burst, the vectors stretch most.
        change = (orbit.growth - before.growth)[: setup.trusted] if orbit.growth.size else orbit.x - before.x
        roughness = jnp.abs(change).sum().astype(watch.roughness.dtype)
        if setup.system.parts:  # a start's fast modes die within its first step, which says nothing of the later ones
            roughness = jnp.where(before.steps == 0, 0, roughness)
        now = watch._replace(roughness=roughness, x=before.x, steps=before.steps)
        watch = jax.tree.map(lambda new, old: jnp.where(roughness > watch.roughness, new, old), now, watch)
    if setup.checks_jacobian:

        def check(_: tuple[Flag, Flag]) -> tuple[Flag, Flag]:
            return jnp.zeros((), bool), disagrees(member.system, member.time(before), before.x, watch.peak)

        due = setup.system.kind is not Map or before.steps // steps % _CHECKED_EVERY == 0
        # Unlike a cond, a while is skipped under vmap too when no member is due.
        found = lax.while_loop(lambda c: c[0], check, (due & ~watch.disagrees, watch.disagrees))[1]
        watch = watch._replace(disagrees=found)
    return watch


def _energies(member: Member, x: State) -> tuple[Scalar, Scalar]:
    """H, and |p · ∂H/∂p| / 2: the kinetic energy, which gives the errors a scale when H is near zero."""
    q, p = jnp.split(x, 2)
    energy, slope = jax.jvp(lambda p: member.system.formula(q, p), (p,), (p,))
    return energy, jnp.abs(slope) / 2
