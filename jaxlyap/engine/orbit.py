"""What the loop carries for one member, what all members share, and what an analysis adds."""

import dataclasses
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import DTypeLike, Float, PyTree

from ..arrays import AnyArray, Flag, Integer, Parameters, PerMember, Records, Scalar, State, Triangle, Vectors
from ..integrators import Advanced, Integrator
from ..systems import Flow, Frozen, System
from ..tracing import Count, Followed, Switches, switched
from .plan import Plan

Modes = Float[AnyArray, " switches"]


class Energy(NamedTuple):
    """H at the start, H now, the largest difference between them so far, and the largest and mean kinetic energy."""

    start: Scalar
    now: Scalar
    drift: Scalar
    kinetic: Scalar
    mean_kinetic: Scalar

    def scale(self, xp: ModuleType) -> Scalar:
        """What errors are relative to: |H|, or the mean kinetic energy if H is next to nothing beside it."""
        size = xp.where(abs(self.start) >= 1e-3 * self.mean_kinetic, abs(self.start), self.mean_kinetic)
        return xp.where(size == 0, 1, size)


class Pace(NamedTuple):
    """The state of an orbit's steps, where they vary. Lengths of time are in units of `dt`."""

    #: The next step, or 0 before the first; the longest that the last one could have been; and how far the orbit is
    #: past its whole `steps`.
    size: Scalar
    ideal: Scalar
    fraction: Scalar
    #: The most that each component has moved in a recent step.
    stride: State
    #: The modes of the switches that are followed, as a row. Before the first step they are NaN.
    modes: Float[AnyArray, "1 switches"]


class Watch(NamedTuple):
    """What is known of an orbit's errors."""

    #: The largest estimate so far, in the sense of `tol`; NaN if there is none.
    error: Scalar
    #: The largest size of each component.
    peak: State
    #: With a fixed step, the roughest interval so far: a measure, and where it began.
    roughness: Scalar
    x: State
    steps: Integer
    #: Whether the Jacobian has disagreed with differences of the equations.
    disagrees: Flag


class Orbit(NamedTuple):
    """What the loop carries. Outside the loop each leaf has one more axis in front, for the ensemble's members."""

    x: State
    #: Orthonormal tangent vectors.
    basis: Vectors
    #: The sum of the logarithms of R's diagonal.
    growth: Float[AnyArray, " k"]
    #: The time since `t0`, in units of `dt`. It stands still once the orbit has failed or is done.
    steps: Integer
    status: Integer
    energy: Energy
    #: The probe's own pytree.
    memo: PyTree
    #: These are None in a run that has no use for them.
    pace: Any = None
    watch: Any = None


class Control(eqx.Module):
    """How steps vary within an interval: with the error, if there is a `tol`, and else only to land on switches."""

    tol: Scalar | None
    #: The bounds on a step, in units of `dt`.
    shortest: Scalar
    longest: Scalar
    #: The switches that are followed, and how many they are.
    followed: Followed = eqx.field(static=True)
    switches: int = eqx.field(static=True)


class Setup(eqx.Module):
    """What all the members of an ensemble share."""

    system: Frozen
    integrator: Integrator
    dt: Scalar
    t0: Scalar
    #: None if every step is `dt`, and the vectors are orthonormalised only where an interval ends.
    control: Control | None = None
    #: What takes over an orbit that those steps fail, and the relative energy error that counts as failing.
    fallback: tuple[Integrator, Control] | None = None
    limit: Scalar | None = None
    #: The sizes of the components' perturbations, if they differ by many orders.
    scales: State | None = None
    #: Whether orbits keep a `Watch`, and whether it compares the Jacobian with differences.
    watches: bool = eqx.field(default=False, static=True)
    checks_jacobian: bool = eqx.field(default=False, static=True)
    #: What the integrator prepared for steps of `dt`, if that is the same for all members; and from whose parameters.
    prepared: PyTree = None
    prepared_for: Any = None
    #: How many of the first vectors must stay accurate, if the others are followed only for what they add to those.
    trusted: int | None = eqx.field(default=None, static=True)
    #: Whether each member's last two parameters are its own `dt`, as a multiple of this one, and its own `t0`.
    own_clocks: bool = eqx.field(default=False, static=True)

    @property
    def adaptive(self) -> bool:
        """Whether steps follow the error."""
        return self.control is not None and self.control.tol is not None

    @property
    def switches(self) -> int:
        """The number of switches that steps land on."""
        return self.control.switches if self.control else 0

    def replace(self, **changes: Any) -> "Setup":
        setup = dataclasses.replace(self, **changes)
        return setup.ready(self.prepared_for) if "dt" in changes and self.prepared is not None else setup

    def ready(self, parameters: Parameters) -> "Setup":
        """With the integrator prepared for the member with these parameters."""
        prepared = _prepared(self.integrator, self.system, parameters, self.dt)
        return dataclasses.replace(self, prepared=prepared, prepared_for=parameters)

    def member(self, parameters: Parameters, plan: Plan) -> "Member":
        """The member with these parameters, for one call of the loop."""
        if self.own_clocks:
            *parameters, rate, t0 = parameters
            return self.replace(dt=rate * self.dt, t0=t0, own_clocks=False).member(parameters, plan)
        ready = self.prepared is not None or self.control is not None or self.system.parts is None
        return Member(self.system.member(parameters), self if ready else self.ready(parameters), plan, parameters)

    def careful(self) -> "Setup":
        """The setup with its fallback in charge, if it has one."""
        if self.fallback is None:
            return self
        return self.replace(integrator=self.fallback[0], control=self.fallback[1], fallback=None, limit=None)

    def start(self, x: PerMember, basis: PerMember, memo: PyTree = None) -> Orbit:
        """An ensemble that hasn't yet taken a step."""

        def full(value: float, dtype: DTypeLike, *shape: int) -> np.ndarray:
            return np.broadcast_to(np.asarray(value, jax.dtypes.canonicalize_dtype(dtype)), (len(x), *shape))

        zero, wide, none, zeros = full(0, x.dtype), full(0, float), full(0, int), full(0, x.dtype, x.shape[-1])
        control = self.careful().control
        pace = control and Pace(wide, wide, wide, zeros, full(np.nan, float, 1, control.switches))
        watch = Watch(full(np.nan, x.dtype), zeros, full(-1, x.dtype), zeros, none, full(0, bool))
        growth, status = full(0, float, basis.shape[-1]), full(0, np.int32)
        return Orbit(x, basis, growth, none, status, Energy(*[zero] * 5), memo, pace, watch if self.watches else None)


@jax.jit
def _prepared(integrator: Integrator, system: Frozen, parameters: Parameters, dt: Scalar) -> PyTree:
    return integrator.prepare(system.member(parameters), system.state, dt)


class Member(NamedTuple):
    """One member's system and integrator, for use inside the loop."""

    system: System
    setup: Setup
    plan: Plan
    parameters: Parameters = ()  # type: ignore[assignment]

    def time(self, orbit: Orbit) -> Scalar:
        """The time on the user's clock."""
        return self.setup.t0 + (orbit.steps.astype(self.setup.dt.dtype) + self.fraction(orbit)) * self.setup.dt

    def fraction(self, orbit: Orbit) -> Scalar:
        """How far the orbit is past its whole `steps`. Only a probe that `pauses` sees anything but 0."""
        return orbit.pace.fraction if self.setup.control else 0

    def advance(self, t: Scalar, x: State, w: Vectors, dt: Scalar, steps: Count) -> Advanced:
        """Take steps of any length from a state and its vectors, `(N, k)`; k may be 0. Steps of `setup.dt`
        itself are the cheapest."""
        prepared = self.setup.prepared if dt is self.setup.dt else None

        def advance(t: Scalar, x: State, w: Vectors, dt: Scalar, n: Integer) -> Advanced:
            count = steps._replace(n=n)
            if prepared is not None:
                return self.setup.integrator.advance_prepared(prepared, self.system, t, x, w, dt, count)
            return self.setup.integrator.advance(self.system, t, x, w, dt, count, unroll=bool(self.plan.stride))

        return self.fused(advance)(t, x, w, dt, steps.n)

    def one_step(self, dtype: DTypeLike) -> Count:
        """The count of a single step."""
        return self.plan.within(Count(jnp.ones((), dtype), 1 if self.plan.bounded else None), 1)

    def fused(self, f: Callable[..., Any]) -> Callable[..., Any]:
        """The steps, in the shape that the plan gives them."""
        if self.setup.adaptive:  # a GPU would copy each scalar of a step's inner loops on its own
            return f
        return self.plan.steps(f)

    def switches(self, x: State, t: Scalar, modes: Modes | None, *, fill: bool = False) -> Switches:
        """The switches that are followed, in these modes or their own. With `fill`, NaN means its own."""
        assert self.setup.control
        arguments = self.system.arguments(x, t)
        return switched(self.system.formula, arguments, self.setup.control.followed, modes, fill=fill)[1]

    def held(self, modes: Modes) -> "Member":
        """The member with its switches held in these modes, so that its equations are smooth."""
        control, system = self.setup.control, self.system
        if control is None or not control.switches:
            return self
        formula = jax.jit(lambda *arguments: switched(system.formula, arguments, control.followed, modes)[0])
        if system.has_linear_part:
            linear = cast(Flow, system).linear_part
            other = lambda *arguments: formula(*arguments) - linear(arguments[-1])  # noqa: E731
            return self._replace(system=Flow(other, driven=system.driven, wrap=system.wrap, linear=lambda x: linear(x)))
        kind: Any = system.kind
        return self._replace(
            system=kind(lambda *arguments: formula(*arguments), driven=system.driven, wrap=system.wrap)
        )


class Interval(NamedTuple):
    """The interval just run: the orbit before it, its length in units of `dt`, and the R of its QR."""

    before: Orbit
    steps: Count
    r: Triangle
    #: What it added to the growth: the logarithms of R's diagonal, or -inf where a map's slope was zero.
    gain: Float[AnyArray, " k"] = None


class Probe(eqx.Module):
    """What an analysis adds to the loop. Its methods see one member. Its array fields can change without compiling.

    For speed they should need no library call, such as a sort or an FFT: XLA then runs the loop round the steps.
    """

    #: Whether records usually come every few intervals.
    dense: ClassVar[bool] = False
    #: Whether no other vectors have to follow the same orbit, to the bit.
    one_pass: ClassVar[bool] = False
    #: Whether `done` can hold, so that the ensemble is worth regrouping often.
    stops_early: ClassVar[bool] = False
    #: Whether `paused` can hold. Each interval is then a single step, however long that is, and the rows of the
    #: schedule are never cut, so keep each to a fraction of a second.
    pauses: ClassVar[bool] = False

    @property
    def reads_r(self) -> bool:
        """Whether `update` uses `interval.r`. If it doesn't, an interval may stretch more than a float can hold."""
        return type(self).update is not Probe.update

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

    def hurry(self, member: Member, orbit: Orbit, most: Integer) -> Orbit:
        """If it pauses and steps are fixed: the orbit after up to `most` steps that it needn't look at closely."""
        return orbit

    def limits(self, member: Member, orbit: Orbit) -> tuple[Scalar, Integer]:
        """If it pauses and steps vary: the longest next step, and the most that `orbit.steps` may gain by it."""
        return jnp.inf, 1


def generic(like: AnyArray) -> np.ndarray:
    """A fixed vector with no special direction, whose components are all about 1 in size."""
    drawn = np.cos(np.arange(1, like.shape[-1] + 1) ** 2)
    return (drawn + np.sign(drawn) / 2).astype(like.dtype)
