"""Steps that vary within an interval: they follow the error, land on switches, and orthonormalise as they go."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...arrays import AnyArray, Flag, Integer, Scalar, State, Triangle, Vectors
from ...linalg import SMALL
from ...tracing import Count, repeat
from ..orbit import Member, Orbit, Pace, Probe
from ..status import Status
from ..vectors import factor
from . import switching
from .accuracy import Budget, budget, excess, next_step, probe_vector

#: Steps between orthonormalisations, by the bytes in a number. An accurate step parts vectors by a few times at most.
_LEG = {8: 8, 4: 2}
#: An interval of n times `dt` may take this many steps, and this many more for each of the n.
_MOST_STEPS, _MOST_EACH = 2**18, 2**10
#: The steps in an interval that a reverse-mode derivative can follow.
_MOST_REVERSED = 2**13
#: The status, which no result has, of an orbit that needed more steps than a reverse-mode derivative can follow.
UNFINISHED = -1


class _Walk(NamedTuple):
    """An orbit on its way through an interval."""

    x: State
    w: Vectors
    steps: Integer
    pace: Pace
    status: Integer
    error: Scalar
    #: The steps tried so far, and whether the last one stood.
    tried: Integer
    stood: Flag
    #: The step that is thought to end on a switch, and how many have been tried for it.
    aim: Scalar
    misses: Scalar


def vary_steps(member: Member, probe: Probe, before: Orbit, end: Integer) -> tuple[Orbit, Triangle]:
    """The orbit when its clock reads `end`, or one step on if the probe pauses; and the R of that interval."""
    setup, bounded, k = member.setup, member.plan.bounded, before.basis.shape[1]
    assert setup.control
    pace, leg = before.pace, _LEG[before.x.dtype.itemsize]
    if setup.adaptive:
        leg = math.ceil(leg / setup.integrator.stride)
    pace = pace._replace(size=jnp.where(pace.size > 0, pace.size, 1))
    if setup.control.switches:
        pace = pace._replace(modes=member.switches(before.x, member.time(before), pace.modes[0], fill=True).modes[None])
    longest = setup.control.longest
    if probe.pauses:
        own, most = probe.limits(member, before)
        longest, end = jnp.minimum(longest, own), jnp.minimum(end, before.steps + most)
    tol = budget(member, before) if setup.adaptive else None
    tol, longest, pace = lax.stop_gradient((tol, longest, pace))
    most = _MOST_STEPS + _MOST_EACH * (0 if probe.pauses else (end - before.steps).astype(pace.size.dtype))

    own = probe.one_pass and setup.system.conserves_energy and k > 0

    def over(walk: _Walk) -> Flag:
        return (walk.status != Status.OK.value) | (walk.stood if probe.pauses else walk.steps >= end)

    def some_steps(walk: _Walk, shared: AnyArray) -> _Walk:
        count = Count(leg, leg if bounded else None)
        count = count if probe.pauses else member.plan.within(count, leg)
        return repeat(lambda _, walk: _try_step(member, walk, *shared, own=own), walk, count, unless=over)

    def one_leg(_: Integer, carry: tuple[_Walk, AnyArray, Triangle]) -> tuple[_Walk, AnyArray, Triangle]:
        walk, growth, r = carry
        walk = member.fused(some_steps)(walk, (end, longest, tol, most))
        basis, part, logs, independent = factor(member, walk.w)
        status = jnp.where((walk.status == Status.OK.value) & ~independent, Status.COLLAPSED.value, walk.status)
        if probe.reads_r and k:
            r = part @ r if k > SMALL else sum(part[:, j, None] * r[None, j] for j in range(k))
        return walk._replace(w=basis, status=status), growth + logs.astype(growth.dtype), r

    none, zero = jnp.zeros_like(before.steps), jnp.zeros_like(pace.size)
    error = before.watch.error if setup.adaptive else None
    walk = _Walk(before.x, before.basis, before.steps, pace, before.status, error, none, none > 0, zero + jnp.inf, zero)
    legs = Count(2**30, (_MOST_REVERSED // 64 if probe.pauses else _MOST_REVERSED) // leg if bounded else None)
    start = walk, before.growth, jnp.eye(k, dtype=before.x.dtype)
    walk, growth, r = repeat(one_leg, start, legs, unless=lambda carry: over(carry[0]))

    status = jnp.where(over(walk), walk.status, UNFINISHED)
    escaped = (status == Status.STALLED.value) & (jnp.abs(walk.x) > 1e4 * jnp.abs(before.x).max()).any()
    status = jnp.where(escaped, Status.NOT_FINITE.value, status)
    x, pace = setup.system.wrapped(walk.x), walk.pace
    if setup.system.wrap and setup.control.switches:
        t = setup.t0 + (walk.steps + pace.fraction) * setup.dt
        own = [member.switches(state, t, None).modes for state in (x, walk.x)]
        pace = pace._replace(modes=pace.modes + lax.stop_gradient(own[0] - own[1])[None])
    watch = before.watch._replace(error=walk.error) if setup.adaptive else before.watch
    return before._replace(x=x, basis=walk.w, growth=growth, steps=walk.steps, status=status, pace=pace, watch=watch), r


def _try_step(
    member: Member, walk: _Walk, end: Integer, longest: Scalar, allowed: Budget | None, most: Scalar, *, own: bool
) -> _Walk:
    """Try one step, and keep it if it is accurate and passes no switch by more than a hair.

    With `own`, the errors of the run's own vectors are judged, in place of a `probe_vector`'s.
    """
    setup, pace, limits = member.setup, walk.pace, jnp.finfo(walk.x.dtype)
    control, wide, modes = setup.control, pace.size.dtype, pace.modes[0]
    assert control
    usual, room = jnp.minimum(pace.size, longest), (end - walk.steps).astype(wide) - pace.fraction
    room = room if setup.adaptive else 1 - pace.fraction
    size = jnp.minimum(room / jnp.maximum(jnp.ceil(room / usual - 1e-3), 1), walk.aim)
    t, h = setup.t0 + (walk.steps.astype(wide) + pace.fraction) * setup.dt, size * setup.dt
    held, status, error, stride = member.held(modes), walk.status, walk.error, pace.stride

    tol, unroll = None, bool(member.plan.stride)
    if allowed is None:
        one = member.one_step(walk.steps.dtype)
        x, w, converged = setup.integrator.advance(held.system, t, walk.x, walk.w, h, one, unroll=unroll)
        status = jnp.where(converged, status, Status.NOT_CONVERGED.value)
        ratio = jnp.zeros_like(size)
        status = jnp.where(jnp.isfinite(x).all(), status, Status.NOT_FINITE.value)
    else:
        v = probe_vector(lax.stop_gradient(walk.x), stride)
        vectors = walk.w if own else jnp.concatenate([v[:, None], walk.w], 1)
        watched = (lambda w: w.sum(1)) if own else (lambda w: w[:, 0])
        x, w, errors = setup.integrator.attempt(
            held.system, t, walk.x, vectors, h, watched, unroll=unroll or member.plan.bounded
        )
        tol = allowed.for_step(*lax.stop_gradient((walk.x, x, h)))
        lateness = jnp.abs(t / h).astype(x.dtype) if setup.system.driven else 0
        judged = lax.stop_gradient(((walk.x, watched(vectors)), (x, watched(w)), errors, v if own else None))
        ratio, w = excess(*judged, stride, (tol, control.tol), lateness).astype(wide), w if own else w[:, 1:]
    stands, aim, misses, estimate = ratio <= 1, walk.aim, walk.misses, ratio

    if control.switches:
        seen = lax.stop_gradient(switching.look(member, modes, t, h, *lax.stop_gradient((walk.x, x))))
        # How far past a switch a step may end. The error that this leaves goes as its square.
        hair = jnp.maximum(limits.eps**0.4 * usual, 8 * jnp.finfo(wide).eps * jnp.abs(t / setup.dt))
        hair *= 4 ** jnp.maximum(misses - 5, 0)
        if tol is not None:
            ratio = jnp.maximum(ratio, jnp.where(size > 1e3 * hair, seen.bend**2, 0))
        landed = (seen.margins.since.max() * size <= hair) | (size <= hair)
        passed = seen.margins.left.any()
        retries = (ratio <= 1) & jnp.where(passed, ~landed, seen.share < 1)
        stands = (ratio <= 1) & ~retries
        # The first guess errs on the far side, since the second, which is much better, then needs no step between.
        share = seen.share + jnp.where(passed & (aim == jnp.inf), 2e-3 * seen.share * (1 - seen.share), 0)
        share = jnp.where(passed & (share * size + hair / 2 >= size), 0.5, share)
        misses = jnp.where(stands & (passed | (aim == jnp.inf)), 0, misses + retries)
        aim = jnp.where(retries, share * size + hair / 2, jnp.inf)
        span = jnp.maximum(usual, 1e3 * hair) * setup.dt
        x, w, modes, slides = lax.cond(
            stands & passed,
            lambda: switching.cross(member, modes, seen.margins, t + h, span, x, w),
            lambda: (x, w, modes, jnp.zeros((), bool)),
        )
        status = jnp.where(slides, Status.SLIDING.value, status)

    following, ideal = pace.size, pace.ideal
    if tol is not None:
        following, ideal = next_step(ratio, setup.integrator.order, size, usual, ideal)
        stride = jnp.where(stands, jnp.maximum(0.999 * stride, lax.stop_gradient(jnp.abs(x - walk.x))), stride)
        error = jnp.where(stands, jnp.fmax(error, (estimate * tol).astype(error.dtype)), error)
        cause = jnp.where(ratio == jnp.inf, Status.NOT_FINITE.value, Status.STALLED.value).astype(status.dtype)
        status = jnp.where(following < control.shortest, cause, status)
    status = jnp.where((status == Status.OK.value) & (walk.tried >= most), Status.STALLED.value, status)

    reached = pace.fraction + jnp.where(stands, size, 0)
    whole = jnp.floor(reached * (1 + 4 * jnp.finfo(wide).eps))
    x, w = jax.tree.map(lambda new, old: jnp.where(stands, new, old), (x, w), (walk.x, walk.w))
    pace = Pace(following, ideal, jnp.maximum(reached - whole, 0), stride, modes[None])
    steps = walk.steps + whole.astype(walk.steps.dtype)
    return _Walk(x, w, steps, pace, status, error, walk.tried + 1, stands, aim, misses)
