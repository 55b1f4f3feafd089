"""The one loop: a `lax.scan` that carries one orbit and its tangent vectors. An analysis adds a `Probe` to it."""

from types import ModuleType
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import DTypeLike, Float, Int, PyTree

from ..arrays import AnyArray, Flag, Integer, Parameters, PerMember, Records, Scalar, State, Triangle, Vectors
from ..integrators import Advanced, Integrator
from ..linalg import SMALL, diagonal, orthonormalise
from ..systems import Frozen, System
from ..tracing import Count, repeat
from .hardware import xla
from .hardware.plan import Plan
from .status import Status

#: For each row of a schedule, its intervals and the steps in each.
Rows = tuple[Int[AnyArray, " rows"], Int[AnyArray, " rows"]]


class Energy(NamedTuple):
    """H at the start, H now, the largest difference between them so far, and the largest kinetic energy so far."""

    start: Scalar
    now: Scalar
    drift: Scalar
    kinetic: Scalar

    def scale(self, xp: ModuleType) -> Scalar:
        """What errors are relative to: |H|, or the kinetic energy if H is next to nothing beside it."""
        size = xp.where(abs(self.start) >= 1e-3 * self.kinetic, abs(self.start), self.kinetic)
        return xp.where(size == 0, 1, size)


class Orbit(NamedTuple):
    """What the loop carries. Outside the loop each leaf has one more axis in front, for the ensemble's members."""

    x: State
    #: Orthonormal tangent vectors.
    basis: Vectors
    #: The sum of the logarithms of R's diagonal.
    growth: Float[AnyArray, " k"]
    #: Steps since `t0`. It stands still once the orbit has failed or is done.
    steps: Integer
    status: Integer
    energy: Energy
    #: The probe's own pytree.
    memo: PyTree


def fresh_orbit(x: PerMember, basis: PerMember, memo: PyTree = None) -> Orbit:
    """An ensemble that hasn't yet taken a step."""

    def zeros(dtype: DTypeLike, *shape: int) -> np.ndarray:
        return np.broadcast_to(np.zeros((), jax.dtypes.canonicalize_dtype(dtype)), (len(x), *shape))

    growth = zeros(np.float64, basis.shape[-1])
    return Orbit(x, basis, growth, zeros(np.int64), zeros(np.int32), Energy(*[zeros(x.dtype)] * 4), memo)


class Setup(eqx.Module):
    """What all the members of an ensemble share."""

    system: Frozen
    integrator: Integrator
    dt: Scalar
    t0: Scalar


class Member(NamedTuple):
    """One member's system and integrator, for use inside the loop."""

    system: System
    setup: Setup
    plan: Plan

    def time(self, orbit: Orbit) -> Scalar:
        """The time on the user's clock."""
        return self.setup.t0 + orbit.steps.astype(self.setup.dt.dtype) * self.setup.dt

    def advance(self, t: Scalar, x: State, w: Vectors, dt: Scalar, steps: Count) -> Advanced:
        """Take steps of any length from a state and its vectors, `(N, k)`; k may be 0."""

        def advance(t: Scalar, x: State, w: Vectors, dt: Scalar, n: Integer) -> Advanced:
            count = steps._replace(n=n)
            return self.setup.integrator.advance(self.system, t, x, w, dt, count, unroll=self.plan.unroll)

        run = xla.fuse_if_safe(advance) if self.plan.fuse_steps else advance
        return run(t, x, w, dt, steps.n)


class Interval(NamedTuple):
    """The interval just run: the orbit before it, its steps, and the R of the QR that ended it."""

    before: Orbit
    steps: Count
    r: Triangle


class Probe(eqx.Module):
    """What an analysis adds to the loop. Its methods see one member. Its array fields can change without compiling.

    For speed they should be plain arithmetic: a library call or an indexed update keeps the loop from being fused.
    """

    #: Whether records usually come every few intervals.
    dense: ClassVar[bool] = False
    #: Whether `done` can hold, so that the ensemble is worth regrouping often.
    stops_early: ClassVar[bool] = False
    #: Whether `paused` can hold. The rows of the schedule are then never cut, so keep each to a fraction of a second.
    pauses: ClassVar[bool] = False

    def update(self, member: Member, orbit: Orbit, interval: Interval) -> PyTree:
        """The memo after an interval."""
        return orbit.memo

    def record(self, member: Member, orbit: Orbit) -> Records:
        """What to keep at a stop. It is blanked (NaN, or 0 if not a float) once the orbit has failed or is done."""
        return {}

    def done(self, orbit: Orbit) -> Flag:
        """Whether the orbit needs no more time."""
        return False

    def paused(self, orbit: Orbit) -> Flag:
        """Whether the orbit skips the rest of this row, to have an event recorded."""
        return False

    def resume(self, orbit: Orbit) -> PyTree:
        """The memo at the start of a row."""
        return orbit.memo


def run_rows(
    plan: Plan, shared: tuple[Setup, Probe, Rows], own: tuple[Parameters, Orbit]
) -> tuple[Orbit, Records, Flag]:
    """Take one member through rows of (intervals, steps). Returns its orbit, every row's record, and if it goes on."""
    (setup, probe, rows), (parameters, orbit) = shared, own
    member = Member(setup.system.member(parameters), setup, plan)

    def finished(orbit: Orbit) -> Flag:
        return (orbit.status != Status.OK.value) | probe.done(orbit)

    def row(orbit: Orbit, work: tuple[Integer, Integer]) -> tuple[Orbit, Records]:
        intervals, steps = map(Count, work, plan.bounds)
        orbit = repeat(
            lambda _, orbit: _interval(member, probe, orbit, steps),
            orbit._replace(memo=probe.resume(orbit)),
            intervals,
            unless=lambda orbit: finished(orbit) | probe.paused(orbit),
        )
        over = finished(orbit)
        return orbit, jax.tree.map(lambda leaf: jnp.where(over, blank(leaf), leaf), probe.record(member, orbit))

    if setup.system.conserves_energy:
        now, kinetic = _energies(member, orbit.x)
        fresh = Energy(now, now, jnp.zeros_like(now), kinetic)
        energy = jax.tree.map(lambda new, old: jnp.where(orbit.steps == 0, new, old), fresh, orbit.energy)
        orbit = orbit._replace(energy=energy)
    orbit, records = lax.scan(jax.checkpoint(row, prevent_cse=False) if plan.bounded else row, orbit, rows)
    return orbit, records, ~finished(orbit)


def blank(like: AnyArray) -> Scalar:
    """What stands in a record that wasn't made."""
    return like.dtype.type(float("nan") if like.dtype.kind == "f" else 0)


def _interval(member: Member, probe: Probe, before: Orbit, steps: Count) -> Orbit:
    system = member.setup.system
    x, w, converged = member.advance(member.time(before), before.x, before.basis, member.setup.dt, steps)
    basis, r = orthonormalise(w, householder=member.plan.householder)
    stretches = diagonal(r)
    # Below this share of its column, a diagonal entry has fewer than three right digits. NaN fails the test too.
    sizes = jnp.abs(r).sum(0) if len(r) <= SMALL else jnp.ones_like(stretches) @ jnp.abs(r)
    independent = (stretches > jnp.finfo(r.dtype).eps ** 0.8 * sizes).all()
    faults = [(~independent, Status.COLLAPSED)]
    energy = before.energy
    if system.conserves_energy:
        now, kinetic = _energies(member, x)
        drift = jnp.maximum(energy.drift, jnp.abs(now - energy.start))
        energy = Energy(energy.start, now, drift, jnp.maximum(energy.kinetic, kinetic))
        # Next to an equilibrium, H can be smaller than the round-off in its own terms.
        size = jnp.maximum(jnp.maximum(jnp.abs(energy.start), energy.kinetic), 1e3 * jnp.finfo(x.dtype).eps)
        faults.append((~(2 * drift <= size), Status.ENERGY_LOST))
    faults.append((~jnp.isfinite(x).all(), Status.NOT_FINITE))
    faults.append((~jnp.asarray(converged) & jnp.isfinite(before.x).all(), Status.NOT_CONVERGED))
    status = before.status
    for happened, cause in faults:
        status = jnp.where(happened, status.dtype.type(cause), status)
    growth = before.growth + jnp.log(stretches).astype(before.growth.dtype)
    orbit = Orbit(system.wrapped(x), basis, growth, before.steps + steps.n, status, energy, before.memo)
    return orbit._replace(memo=probe.update(member, orbit, Interval(before, steps, r)))


def _energies(member: Member, x: State) -> tuple[Scalar, Scalar]:
    """H, and |p · ∂H/∂p| / 2: the kinetic energy, which gives the errors a scale when H is near zero."""
    q, p = jnp.split(x, 2)
    energy, slope = jax.jvp(lambda p: member.system.formula(q, p), (p,), (p,))
    return energy, jnp.abs(slope) / 2
