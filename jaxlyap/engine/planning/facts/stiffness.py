"""What fast decay asks of a run: the form of a linear part, the vectors that a step resolves, and a word of advice.

The thresholds here are estimates, which tests/integrators/test_exponential.py and the catalogue exercise.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ....arguments import is_traced
from ....arrays import AnyArray, Parameters, PerMember, Scalar, State
from ....backends import brief_jit
from ....contexts import eagerly
from ....integrators import Modes, diagonal_forms
from ....systems import Flow, Frozen, checked_delays
from ...orbit import generic
from .jumps import Jumps
from .pilot import Pilot, fly
from .scales import linearised
from .starts import Starts

#: A vector is followed well if a step damps it by at most exp(-1), or, in a history, turns it by at most 0.6 radians.
_MOST_DAMPED, _MOST_TURNED = 1.0, 0.6
#: The logarithm of the most by which the vectors may part between two orthonormalisations.
_MOST_PARTED = 10
#: By default every vector of a state up to this length is followed, and of another if steps so much shorter will do.
_SHORT, _AFFORDABLE = 8, 16
#: The vectors of a delay equation by default, beyond one for each component.
_DELAY_VECTORS = 5
_LARGEST_MATRIX = 4096
#: A flow is stiff if it has a decay this many times faster than its motion; and slow from so many steps of one number.
_STIFF, _SLOW, _LONGEST_DIAGNOSED = 500, 2e6, 2048
#: It is looked at after each of so many flights of the pilot, and may be moving briskly after this many.
_FLIGHTS, _BRISK = 12, 4


class Damping(NamedTuple):
    """What a linear part means for the tangent vectors."""

    modes: Modes
    #: Whether all members have the same linear part.
    shared: bool
    #: For each number of vectors from 1, the longest step that follows them, and the longest interval.
    steps: np.ndarray
    intervals: np.ndarray
    #: For a delay equation, the default number of vectors.
    usual: int | None = None
    #: Whether those bounds are known: a transform may hide the parameters.
    known: bool = True

    def resolved(self, dt: float) -> int:
        """The number of vectors that this step follows."""
        return int((self.steps * (1 + 1e-9) >= abs(dt)).sum())

    def longest_interval(self, k: int, dt: float) -> float:
        """The longest `tau` for k vectors. A search for converged ones takes one more along, if the step allows."""
        return self.intervals[min(k, len(self.intervals) - 1) if k < self.resolved(dt / 4) else k - 1]

    def vectors(self, dt: float, *, chosen: bool) -> int:
        """The default number of vectors, for a step that was given, or `chosen` to suit the state alone."""
        if self.usual is not None:
            return self.usual
        length = len(self.steps)
        if length <= _SHORT or (chosen and self.known and self.resolved(dt / _AFFORDABLE) == length):
            return length
        if not self.known:
            raise ValueError(
                "Under jit or vmap the linear part's values are hidden, so it isn't known how many vectors a "
                "step can follow. Give k and dt; a plain call reports its own in result.settings."
            )
        return max(1, self.resolved(dt))


def find_damping(starts: Starts, k: int | None) -> Damping:
    """Look at every member's linear part. What a transform hides is made up, which still shows the form."""
    fixed = not is_traced(starts.parameters)
    starts = starts.revealed()
    known, parts, length = not is_traced(starts.system, starts.parameters), starts.system.parts, starts.x.shape[1]
    assert parts
    with eagerly(tracers=False):
        system, parameters, *_ = made = starts.made_up()
        if system.points:
            return _of_history(made, k, known=known, fixed=fixed)
        probes = np.random.default_rng(0).normal(size=(2, length)).astype(system.state.dtype)
        small = np.finfo(probes.dtype).eps ** 0.75
        responses = np.asarray(_responses(system, parameters, np.stack([*probes, -3 * probes[0] - 0.3 * probes[1]])))
        u, v, mixed = np.moveaxis(responses, -2, 0)
        sizes = np.abs(responses).max((-2, -1))[..., None]
        if (np.abs(mixed + 3 * u + 0.3 * v) > small * sizes).any():
            raise ValueError(
                "linear isn't a linear function: L(au + bv) differs from a L(u) + b L(v). Move any constant term, "
                "such as a boundary value, and anything nonlinear into f."
            )
        if not np.isfinite(responses).all():
            raise ValueError("The linear part isn't finite: it gives NaN or inf.")
        fits = lambda modes: (np.abs(_as_modes(modes, system, parameters, probes[0]) - u) <= small / 64 * sizes).all()  # noqa: E731
        modes = next(filter(fits, diagonal_forms(parts.layout, length)), Modes())
        if modes.axes is None and length > _LARGEST_MATRIX:
            raise ValueError(
                f"The linear part would need matrices of {length} by {length}, since no FFT makes it diagonal. For a "
                "periodic grid, give the state's shape=. Otherwise write the state in L's own modes."
            )
        shared = not parameters or (known and fixed and bool((responses == responses[:1]).all()))
        if not known:
            return Damping(modes, shared, np.full(length, np.inf), np.full(length, np.inf), known=False)
        some = (made.only(np.arange(1)) if shared else made.demanding()).parameters
        operators = np.asarray(_operators(modes, system, some))
        rates = np.sort([_rates(modes, operator) for operator in (operators if parameters else [operators])])
    with np.errstate(divide="ignore"):
        steps = _MOST_DAMPED / np.maximum(rates.max(0), 1e-300)
        intervals = _MOST_PARTED / np.maximum(rates - np.minimum(rates[:, :1], 0), 1e-300).max(0)
    # Round-off mustn't part the modes of one rate.
    return Damping(modes, shared, np.array([float(f"{step:.6g}") for step in steps]), intervals)


def _of_history(starts: Starts, k: int | None, *, known: bool, fixed: bool) -> Damping:
    """Each further pair of vectors has about one more turn within the longest delay."""
    system, length = starts.system, starts.x.shape[1]
    size = length // system.points
    if (k or 0) > (most := size * (system.points // 2 + 1)):
        raise ValueError(
            f"k is {k}, but a history of {system.points} points resolves at most {most} exponents, and the rest would "
            f"be artefacts. Give the Delay points={2 * math.ceil((k or 0) / size) + 9} or more."
        )
    delays = np.atleast_2d(_each(Frozen.delays, system, starts.parameters))
    longest = min(checked_delays(row).max() for row in np.unique(delays, axis=0)) if known else np.inf
    further = np.arange(1, length + 1) - size
    steps = np.where(further > 0, _MOST_TURNED * longest / (np.pi * (np.maximum(further, 0) + 1)), np.inf)
    shared = not starts.parameters or (known and fixed and bool((delays.max(1) == longest).all()))
    usual = min(size + _DELAY_VECTORS, most)
    return Damping(Modes(), shared, steps, np.where(further > 0, longest, np.inf), usual, known)


def longest_delays(system: Frozen, parameters: Parameters) -> np.ndarray:
    """Each member's longest delay, or just one if they have no parameters of their own."""
    return np.max(np.asarray(_each(Frozen.delays, system, parameters)), -1)


def _each(f: AnyArray, system: Frozen, parameters: Parameters) -> AnyArray:
    """`f(system, own)` for each member; or just once, if they have no parameters of their own."""
    return jax.vmap(functools.partial(f, system))(parameters) if parameters else f(system, [])


@jax.jit
def _responses(system: Frozen, parameters: Parameters, probes: AnyArray) -> AnyArray:
    return _each(lambda system, own: jax.vmap(system.member(own).linear_part)(probes), system, parameters)


@jax.jit(static_argnums=0)
def _operators(modes: Modes, system: Frozen, parameters: Parameters) -> AnyArray:
    return _each(lambda system, own: modes.operator(system.member(own).linear_part, system.state), system, parameters)


@jax.jit(static_argnums=0)
def _as_modes(modes: Modes, system: Frozen, parameters: Parameters, x: State) -> AnyArray:
    return modes.back(_operators(modes, system, parameters) * modes.into(x))


def _rates(modes: Modes, operator: np.ndarray) -> np.ndarray:
    """How fast each of the N real modes decays."""
    if modes.axes is None:
        return -np.linalg.eigvals(operator).real
    rates = -operator.real
    if modes.axes and not modes.layout.complex:  # a real FFT leaves out the mirror images
        axis = modes.axes[-1]
        mirrored = np.take(rates, np.arange(1, ((modes.layout.shape or ())[axis] + 1) // 2), axis)
        rates = np.concatenate([rates, mirrored], axis)
    return np.tile(rates.ravel(), modes.layout.parts)


def is_forcing(starts: Starts) -> bool:
    """Whether the part that isn't linear doesn't depend on the state, so that any step is exact for the vectors."""
    few = starts.spread()
    return not np.any(_other_slopes(few.system, few.parameters, few.x + generic(few.x), few.t0 + 0.37))


@jax.jit
def _other_slopes(system: Frozen, parameters: Parameters, x: PerMember, t: Scalar) -> PerMember:
    def slope(own: Parameters, x: State) -> State:
        member = system.member(own)
        return jax.jvp(lambda x: member.other_part(*member.arguments(x, t)), (x,), (generic(x),))[1]

    return jax.vmap(slope)(parameters, x)


def stiffness(pilot: Pilot, tol: float, jumps: Jumps, longest: float, duration: float) -> str:
    """What to tell of a flow, if stiffness slows it. The pilot flies on, since a start may be unusual."""
    if pilot.end is None or pilot.end.system.kind is not Flow or pilot.end.system.points:
        return ""
    length = pilot.end.x.shape[1]
    if not duration / pilot.step * length > _SLOW:
        return ""
    creeping: list[tuple[Starts, float, float]] = []
    for flight in range(_FLIGHTS):
        if pilot.end is None or flight - len(creeping) > _BRISK or length > _LONGEST_DIAGNOSED:
            return ""
        if (motion := _motion(pilot.end, pilot.step)) * pilot.step < 1 / _STIFF:
            creeping.append((pilot.end, pilot.step, motion))
        pilot = fly(pilot.end, tol, jumps, longest)[0]
    end, step, motion = creeping[-1]
    system, jacobian = end.system, np.asarray(linearised(end.system, end.only(0).parameters, end.x[0], end.t0)[0])
    if not np.isfinite(jacobian).all():
        return ""
    values = np.linalg.eigvals(jacobian)
    decay = -values.real.min()
    slowest = 0 if motion and system.driven else np.abs(values[np.abs(values) > 1e-12 * decay]).min(initial=np.inf)
    if decay * step < 0.05 or not decay > _STIFF * max(motion, slowest, values.real.max()):
        return ""
    remedy = (
        "Give dt and no integrator, so that the linear part is integrated exactly."
        if system.parts
        else "If the fast part is linear, write jl.Flow(f, linear=L), which integrates it exactly. Otherwise give dt "
        "and integrator=diffrax.Kvaerno5(). With either, ask with k for the slow exponents alone."
    )
    return (
        f"This flow is stiff: a mode that decays at a rate of {decay:.2g}, far faster than the state moves, holds the "
        f"steps to {step:.1e}, so the run will take about {duration / step:.0e} of them. {remedy}"
    )


def _motion(at: Starts, step: float) -> float:
    """The rate at which the first member's state changes; 0 at rest."""
    x = at.x[0]
    speed, turning = map(np.linalg.norm, _derivatives(at.system, at.only(0).parameters, x, at.t0))
    size = np.linalg.norm(x) + np.finfo(x.dtype).tiny
    # What is left of the fast modes inflates the second derivative, which is why it counts for less.
    return float(max(speed / size, turning / speed / 30)) if speed * step > np.finfo(x.dtype).eps ** 0.5 * size else 0


@brief_jit
def _derivatives(system: Frozen, parameters: Parameters, x: State, t: Scalar) -> tuple[State, State]:
    field = system.member(parameters).right_side
    return jax.jvp(field, (x, t), (field(x, t), jnp.ones_like(t)))
