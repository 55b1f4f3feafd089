"""What all the members of an ensemble share, and one member as the loop sees it."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import DTypeLike, PyTree

from ..arrays import AnyArray, Integer, Parameters, PerMember, Scalar, State, Vectors
from ..debugging import F
from ..integrators import Advanced, Integrator
from ..systems import Flow, Frozen, System
from ..tracing import Count, Switches, switched
from .orbit import Energy, Modes, Orbit, Pace, Watch
from .plan import Plan
from .probe import Probe
from .stepper import Stepper


class Fallback(NamedTuple):
    """What runs an orbit again, if fixed steps fail it."""

    integrator: Integrator
    stepper: Stepper


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Setup:
    """What all the members of an ensemble share. As one of Equinox's modules, it would slow a short call by a tenth."""

    system: Frozen
    integrator: Integrator
    dt: Scalar
    t0: Scalar
    stepper: Stepper
    fallback: Fallback | None = None
    #: The relative energy error at which the fallback takes over. If None, only collapsed vectors make it.
    limit: Scalar | None = None
    #: The sizes of the components' perturbations, if they differ by many orders.
    scales: State | None = None
    #: Whether orbits keep a `Watch`, and whether it compares the Jacobian with differences.
    watches: bool = dataclasses.field(default=False, metadata={"static": True})
    checks_jacobian: bool = dataclasses.field(default=False, metadata={"static": True})
    #: What the integrator prepared for steps of `dt`, if that is the same for all members; and from whose parameters.
    prepared: PyTree = None
    prepared_for: Parameters | None = None
    #: How many of the first vectors must stay accurate, if the others are followed only for what they add to those.
    trusted: int | None = dataclasses.field(default=None, metadata={"static": True})
    #: Whether each member's last two parameters are its own `dt`, as a multiple of this one, and its own `t0`.
    own_clocks: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def adaptive(self) -> bool:
        """Whether steps follow the error."""
        return any(layer.adaptive for layer in self.stepper.layers())

    @property
    def halts(self) -> bool:
        """Whether an orbit's row can end early."""
        return any(layer.halts for layer in self.stepper.layers())

    @property
    def switches(self) -> int:
        """The number of switches that steps land on."""
        return self.stepper.followed()[1]

    def replace(self, **changes: Any) -> "Setup":
        setup = dataclasses.replace(self, **changes)
        if "dt" in changes and self.prepared_for is not None:
            return setup.ready(self.prepared_for)
        return setup

    def ready(self, parameters: Parameters) -> "Setup":
        """With the integrator prepared for the member with these parameters."""
        prepared = _prepared(self.integrator, self.system, parameters, self.dt)
        return self.replace(prepared=prepared, prepared_for=parameters)

    def wrapping(self, wrap: Callable[[Stepper], Stepper]) -> "Setup":
        """With `wrap(stepper)` in the place of its stepper, and of the fallback's."""
        fallback = self.fallback and self.fallback._replace(stepper=wrap(self.fallback.stepper))
        return self.replace(stepper=wrap(self.stepper), fallback=fallback)

    def handed_over(self) -> "Setup":
        """The setup with its fallback in charge, if it has one."""
        if self.fallback is None:
            return self
        return self.replace(**self.fallback._asdict(), fallback=None, limit=None)

    def has_handed_over(self, orbit: Orbit) -> np.ndarray:
        """Which members of an ensemble the fallback has taken over. Only it gives them a size of step."""
        return orbit.pace.size > 0 if self.fallback else np.zeros(len(orbit.x), bool)

    def member(self, parameters: Parameters, plan: Plan, probe: Probe) -> "Member":
        """The member with these parameters, for one call of the loop."""
        setup = self
        if setup.own_clocks:
            *parameters, rate, t0 = parameters
            setup = setup.replace(dt=rate * setup.dt, t0=t0, own_clocks=False)
        if setup.system.parts and setup.prepared is None and not (setup.adaptive or setup.switches):
            setup = setup.ready(parameters)
        return Member(setup.system.member(parameters), setup, plan, parameters, probe)

    def start(self, x: PerMember, basis: PerMember, memo: PyTree = None) -> Orbit:
        """An ensemble that hasn't yet taken a step."""

        def each(value: AnyArray, dtype: DTypeLike | None = None) -> np.ndarray:
            value = np.asarray(value, dtype or jax.dtypes.canonicalize_dtype(np.asarray(value).dtype))
            return np.broadcast_to(value, (len(x), *value.shape))

        pace = watch = None
        steps, zeros = each(0), each(np.zeros(x.shape[-1], x.dtype))
        stepper = self.handed_over().stepper
        if stepper.varies:
            like = self.system.state
            notes = jax.tree.map(each, self.stepper.notes(like) | stepper.notes(like))
            zero = each(0.0)
            pace = Pace(zero, zero, zero, zeros, notes)
        if self.watches:
            watch = Watch(each(np.nan, x.dtype), zeros, each(-1, x.dtype), zeros, steps, each(False))
        growth, energy = each(np.zeros(basis.shape[-1])), Energy(*[each(0, x.dtype)] * 5)
        return Orbit(x, basis, growth, steps, each(0, np.int32), energy, memo, pace, watch)

    def start_like(self, other: Orbit, x: PerMember, basis: PerMember) -> Orbit:
        """`start`, with what else the `other` ensemble's kernel carries, such as a fallback's notes."""
        fresh = self.start(x, basis)
        if other.pace is None:
            return fresh
        pace = fresh.pace or other.pace
        return fresh._replace(pace=pace._replace(notes=other.pace.notes | pace.notes))


@jax.jit
def _prepared(integrator: Integrator, system: Frozen, parameters: Parameters, dt: Scalar) -> PyTree:
    return integrator.prepare(system.member(parameters), system.state, dt)


class Member(NamedTuple):
    """One member's system and integrator, for use inside the loop."""

    system: System
    setup: Setup
    plan: Plan
    parameters: Parameters = ()  # type: ignore[assignment]
    probe: Probe = Probe()

    @property
    def stepper(self) -> Stepper:
        return self.setup.stepper

    def time(self, orbit: Orbit) -> Scalar:
        """The time on the user's clock."""
        return self.time_at(orbit.steps.astype(self.setup.dt.dtype) + self.fraction(orbit))

    def time_at(self, clock: Scalar) -> Scalar:
        """The time on the user's clock, so many `dt` after `t0`."""
        return self.setup.t0 + clock * self.setup.dt

    def fraction(self, orbit: Orbit) -> Scalar:
        """How far the orbit is past its whole `steps`. That is 0 unless its stepper ended the interval early."""
        return orbit.pace.fraction if self.stepper.varies else 0

    def advance(self, t: Scalar, x: State, w: Vectors, dt: Scalar, steps: Count) -> Advanced:
        """Take steps of any length from a state and its vectors, `(N, k)`; k may be 0. Steps of `setup.dt`
        itself are the cheapest."""
        integrator = self.setup.integrator
        prepared = self.setup.prepared if dt is self.setup.dt else None

        def advance(t: Scalar, x: State, w: Vectors, dt: Scalar, n: Integer) -> Advanced:
            count = steps._replace(n=n)
            if prepared is not None:
                return integrator.advance_prepared(prepared, self.system, t, x, w, dt, count)
            return integrator.advance(self.system, t, x, w, dt, count, unroll=self.plan.unrolls)

        if self.stepper.varies:  # whose legs are fused already
            return advance(t, x, w, dt, steps.n)
        return self.fused(advance)(t, x, w, dt, steps.n)

    def one_step(self, dtype: DTypeLike) -> Count:
        """The count of a single step."""
        return self.plan.within(self.plan.at_most(1)._replace(n=jnp.ones((), dtype)), 1)

    def fused(self, f: F) -> F:
        """A function that takes steps, in the shape that the plan gives it."""
        if self.setup.adaptive:  # a GPU would copy each scalar of a step's inner loops on its own
            return f
        return cast(F, self.plan.steps(f))

    def switches(self, x: State, t: Scalar, modes: Modes | None, *, fill: bool = False) -> Switches:
        """The switches that are followed, in these modes or their own. With `fill`, NaN means its own."""
        followed = self.stepper.followed()[0]
        return switched(self.system.formula, self.system.arguments(x, t), followed, modes, fill=fill)[1]

    def held(self, modes: Modes) -> "Member":
        """The member with its switches held in these modes, so that its equations are smooth."""
        system, (followed, count) = self.system, self.stepper.followed()
        if not count:
            return self
        formula = jax.jit(lambda *arguments: switched(system.formula, arguments, followed, modes)[0])
        if not system.has_linear_part:
            kind: Any = system.kind
            return self._replace(system=kind(lambda *given: formula(*given), driven=system.driven, wrap=system.wrap))
        linear = cast(Flow, system).linear_part

        def other_part(*arguments: AnyArray) -> State:
            return formula(*arguments) - linear(arguments[-1])

        return self._replace(
            system=Flow(other_part, driven=system.driven, wrap=system.wrap, linear=lambda x: linear(x))
        )
