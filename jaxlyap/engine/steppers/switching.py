"""Find where a step meets a switch, and carry a state and its vectors through it.

A step is taken with the switches held, and shortened until it ends just past the first boundary. The state then goes
back to the boundary by the old equations and forwards by the new. The derivative of that map is the saltation matrix,
I + (f⁺ - f⁻) ∇gᵀ / ġ (Aizerman and Gantmakher 1958), and JAX takes it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ...arrays import AnyArray, Flag, Integer, Scalar, State, Vectors
from ...tracing import mode_of
from ..orbit import Member, Modes, generic


class Margins(NamedTuple):
    """At the end of a step, for each switch: the boundary that it is nearest, and +1 if it should be above that."""

    boundary: Modes
    side: Modes
    #: Whether it has left its mode, and if so, what share of the step ago by its present rate.
    left: AnyArray
    since: Modes


class Look(NamedTuple):
    """What a step shows of the switches."""

    margins: Margins
    #: The share of the step after which the first one changes, or comes closest to doing so; 1 if none does.
    share: Scalar
    #: How far the guards are from the cubics that this supposes: above 1, the step is too long to tell.
    bend: Scalar


def _guards(member: Member, modes: Modes, x: State, t: Scalar, h: Scalar) -> tuple[Modes, Modes]:
    """The guards, and how much they would change in a time `h` at their present rates."""
    velocity = member.held(modes).system.right_side(x, t) * h.astype(x.dtype)
    return jax.jvp(lambda x, t: member.switches(x, t, modes).guards, (x, t), (velocity, h))


def _moves(member: Member, modes: Modes, x: State, t: Scalar, vector: State) -> Modes:
    """The guards' derivatives along a vector."""
    return jax.jvp(lambda x: member.switches(x, t, modes).guards, (x,), (vector,))[1]


def look(member: Member, modes: Modes, t: Scalar, h: Scalar, x: State, new: State) -> Look:
    """Follow the guards over a step by cubic Hermite interpolation."""
    (first, rate), (last, last_rate) = _guards(member, modes, x, t, h), _guards(member, modes, new, t + h, h)
    stairs, moves = member.switches(x, t, modes).stairs, _moves(member, modes, x, t, generic(x) * jnp.abs(x))
    noise = 64 * jnp.finfo(x.dtype).eps * jnp.abs(moves)
    lower = jnp.where(stairs, last - modes < 0.5, modes == 0)
    side, boundary = jnp.where(lower, 1, -1).astype(modes.dtype), jnp.where(lower, modes, modes + 1)
    a, b, da, db = side * (first - boundary), side * (last - boundary), side * rate, side * last_rate
    # Round-off can leave a guard that was just crossed on the wrong side, but it is then on its way in.
    left = (mode_of(last, stairs) != modes) & ((b < a) | (db < 0))
    a = jnp.maximum(a, 0)
    c, d = 3 * (b - a) - 2 * da - db, 2 * (a - b) + da + db

    def cubic(s: Modes) -> Modes:
        return a + s * (da + s * (c + s * d))

    curve = b - a - da
    root = jnp.sqrt(jnp.maximum(da**2 - 4 * curve * a, 0))
    s = jnp.where(da > 0, -(da + root) / (2 * curve), 2 * a / (root - da))
    for _ in range(2):
        slope = da + s * (2 * c + 3 * s * d)
        s = jnp.clip(jnp.where(slope < 0, s - cubic(s) / slope, s), 0, 1)
    turn = da / (da - db)
    # A turn next to an end of the step is as good as reached, unless the guard has most of its way still to go.
    inside = jnp.minimum(turn, 1 - turn) > jnp.where(cubic(turn) < 0.5 * jnp.minimum(a, b) - noise, 1e-6, 1e-3)
    grazes = (da < -noise) & (db > 0) & inside & (cubic(turn) < 0.02 * (db - da))
    share = jnp.where(left, jnp.where(jnp.isnan(s), 0, s), jnp.where(grazes, turn, 1)).min()
    unexplained = jnp.abs(last - first - (rate + last_rate) / 2)
    bend = unexplained / (0.05 * (a + jnp.abs(b) + jnp.abs(da) + jnp.abs(db)) + 1e3 * noise + 1e-6 * jnp.abs(boundary))
    since = jnp.where(left & (a - b > noise), jnp.where(db < 0, b / db, jnp.inf), 0)
    return Look(Margins(boundary, side, left, since), share, jnp.where((bend > 0) & (a > 0), bend, 0).max())


def cross(
    member: Member, modes: Modes, margins: Margins, t: Scalar, span: Scalar, x: State, w: Vectors
) -> tuple[State, Vectors, Modes, Flag]:
    """Take a state that is just past a switch through it. Also returns the new modes, and whether it slides.

    `span` is a usual step. Any further switch that has been passed is left for the next step to find.
    """
    places, eps = jnp.arange(len(modes)), jnp.finfo(x.dtype).eps
    first: Integer = jnp.where(margins.left, places, len(modes)).min()

    def pick(values: Modes) -> Scalar:
        return jnp.where(places == first, values, 0).sum()

    here = lax.stop_gradient(x)
    guards, rates = lax.stop_gradient(_guards(member, modes, here, t, span))
    vector = generic(x) * (
        jnp.abs(here) + jnp.abs(member.held(modes).system.right_side(here, t) * span.astype(x.dtype))
    )
    moves = lax.stop_gradient(_moves(member, modes, here, t, vector))
    # Switches on one surface are reached equally much sooner by any nearby orbit, and change together.
    together = margins.left & (
        jnp.abs(moves * pick(rates) - pick(moves) * rates) <= eps**0.5 * jnp.abs(moves * pick(rates))
    )
    together |= places == first
    strayed = mode_of(guards, member.switches(here, t, modes).stairs) != modes
    after = lax.stop_gradient(member.switches(here, t, jnp.where(strayed & ~together, modes, jnp.nan), fill=True).modes)
    # A guard that stands still to round-off, or that jumped here itself, has no time of crossing.
    rate, boundary = pick(rates), pick(margins.boundary)
    timed = (jnp.abs(rate) > 1e3 * eps * jnp.abs(pick(moves))) & (
        jnp.abs(pick(guards) - boundary) < 0.05 * jnp.abs(rate)
    )
    old, new = member.held(modes).system, member.held(after).system

    def flow(system: AnyArray, x: State, t: Scalar, h: Scalar) -> State:
        step = h.astype(x.dtype)
        return x + step * system.right_side(x + step / 2 * system.right_side(x, t), t + h / 2)

    def through(x: State) -> tuple[State, State]:
        guards, rates = _guards(member, modes, x, t, span)
        lag = jnp.where(timed, span, 0) / jnp.where(timed, pick(rates), 1)
        late = jnp.where(timed, pick(guards) - boundary, 0) * lag
        back = flow(old, x, t, -late)
        more = jnp.where(timed, pick(member.switches(back, t - late, modes).guards) - boundary, 0) * lag
        back -= more.astype(x.dtype) * old.right_side(x, t)
        return flow(new, back, t - late - more, late + more), back

    x, push, back = jax.linearize(through, x, has_aux=True)
    w = jax.vmap(push, 1, 1)(w) if w.size else w
    back = lax.stop_gradient(back)
    velocity = new.right_side(back, t) * span.astype(x.dtype)
    onwards = pick(jax.jvp(lambda x, t: member.switches(x, t, modes).guards, (back, t), (velocity, span))[1])
    return x, w, after, timed & (onwards * rate < -1e-6 * rate**2)
