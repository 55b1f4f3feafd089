"""Look for a jump in the vector field where an orbit's steps collapsed, and for the switch that it belongs to.

The thresholds here are estimates, which the systems of tests/cases/test_unseen_jumps.py test.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import lax

from ....arrays import AnyArray, Parameters, PerMember, Scalar, State
from ....backends import brief_jit
from ....systems import Frozen
from ....tracing import Followed, switched
from ...orbit import Modes, generic
from .jumps import Jumps
from .starts import Starts

#: A stretch is cut into this many pieces, so many times over.
_PIECES, _ROUNDS = 32, 8
#: A jump counts if it is this share of the terms in its rate, by the bytes in a number.
_LEAST = {8: 1e-5, 4: 1e-3}


class Jump(NamedTuple):
    """Where a jump lies, and the switching operations that account for it, if any do."""

    time: float
    component: int
    groups: np.ndarray


def find_unseen(point: Starts, span: float, peak: State, jumps: Jumps) -> Jump | None:
    """The jump within a time `span` of one member's state, if there is one.

    Of the pieces of a stretch of the orbit's tangent, the one whose change is least like the others' is cut up in its
    turn. Only at a jump does that change stay the same down to round-off.
    """
    x, eps, shares = point.x, np.finfo(point.x.dtype).eps, np.linspace(0, 1, _PIECES + 1)

    def along(ends: np.ndarray) -> tuple[np.ndarray, ...]:
        z = ends[0] + shares[:, None] * (ends[1] - ends[0])
        z[-1] = ends[1]
        seen = _fields(point.system, point.parameters, z[:, :-1].astype(x.dtype), z[:, -1], generic(x) * peak)
        return z, *map(np.asarray, seen)

    here = np.append(x, point.t0).astype(float)
    way = span * np.append(along(np.array([here, here]))[1][0], 1)
    z, field, slope, modes = along(np.array([here - way, here + way]))
    terms = (np.abs(field) + np.abs(slope))[[0, -1]].min(0)
    changes = np.diff(field, axis=0)
    odd = np.nan_to_num(np.abs(changes - np.median(changes, 0)))
    piece, i = np.unravel_index(np.nan_to_num(odd / (terms + odd.max(0))).argmax(), odd.shape)
    size, (lower, upper) = odd[piece, i], (piece, piece + 1)
    if not size > _LEAST[x.dtype.itemsize] * terms[i]:
        return None
    for _ in range(_ROUNDS):
        z, field, _, modes = along(z[[lower, upper]])
        # A point that lands on the jump may be NaN, as 0 / 0 is, or halfway up, as the sign of 0 is.
        finite = np.flatnonzero(np.isfinite(field[:, i]))
        if len(finite) < 3:
            return None
        piece = np.abs(field[finite[2:], i] - field[finite[:-2], i]).argmax()
        lower, upper = finite[piece], finite[piece + 2]
    if not 0.4 * size < abs(field[upper, i] - field[lower, i]) < 2.5 * size:
        return None
    # A jump at a fixed time meets all nearby orbits at once, and leaves the vectors as they are.
    aside = np.append(eps**0.5 * generic(x) * peak, 0)
    if point.system.driven and not np.ptp(along(z[lower] + np.array([-aside, aside]))[1][[0, -1], i]) > 0.3 * size:
        return None
    groups = np.repeat(np.arange(len(jumps.sizes)), jumps.sizes)
    groups, ends = np.unique(groups[np.abs(modes[lower] - modes[upper]) > 0]), z[[lower, upper]]
    if len(groups):
        held = _held_fields(point.system, point.parameters, ends[:, :-1].astype(x.dtype), ends[:, -1], modes[lower])
        groups = groups[:0] if np.ptp(np.asarray(held)[:, i]) > 0.3 * size else groups
    return Jump(float(z[lower, -1]), int(i), groups)


@brief_jit
def _fields(frozen: Frozen, parameters: Parameters, x: PerMember, times: PerMember, v: State) -> tuple[AnyArray, ...]:
    """At each point: the vector field, its derivative along `v`, and the modes of all switches."""
    system = frozen.member(parameters)

    def at(point: tuple[State, Scalar]) -> tuple[AnyArray, ...]:
        x, t = point
        modes = switched(system.formula, system.arguments(x, t), Followed())[1].modes
        return *jax.jvp(functools.partial(system.right_side, t=t), (x,), (v,)), modes

    return lax.map(at, (x, times))


@brief_jit
def _held_fields(frozen: Frozen, parameters: Parameters, x: PerMember, times: PerMember, modes: Modes) -> PerMember:
    formula = frozen.member(parameters).formula
    held = frozen.kind(lambda *arguments: switched(formula, arguments, Followed(), modes)[0], driven=frozen.driven)
    return lax.map(lambda point: held.right_side(*point), (x, times))
