"""Check fixed steps: run each orbit's roughest interval again, with its own step and with half of it."""

from collections.abc import Callable

import jax
import numpy as np

from ...arrays import PerMember
from ...systems import Hamiltonian
from ..member import Setup
from ..orbit import Orbit
from ..status import Status

#: An error above the first is warned of: it would show in an exponent's third digit. Above the second, in a single
#: step, an orbit's numbers mean nothing.
LARGE_ERROR, MEANINGLESS_ERROR = 1e-3, 0.1
#: Beside a linear part, whose damped modes are ever smaller, a component counts as at least this share of the largest.
STIFF_FLOOR = 1e-3
#: An interval is checked for at most this many steps. A closer look takes this many pieces, of at most so many steps.
_MOST_STEPS, _PIECES, _PIECE_STEPS = 2**12, 64, 8

#: Takes `(setup, members, their orbits, steps)` through one interval.
Runner = Callable[[Setup, np.ndarray, Orbit, int], Orbit]


def check_steps(run: Runner, setup: Setup, members: np.ndarray, start: Orbit, end: Orbit, steps: int) -> np.ndarray:
    """Write the errors of these members into `end`, and fail those whose steps were too long. Returns the failed."""
    watch = end.watch
    members = members[(watch.roughness[members] > start.watch.roughness[members]) & (end.status[members] == 0)]
    if not len(members):
        return members
    errors = _step_errors(run, setup, members, start, end, steps)
    watch.error[members] = np.fmax(watch.error[members], errors)
    most = MEANINGLESS_ERROR if setup.limit is None else min(1e3 * setup.limit, MEANINGLESS_ERROR)
    failed = members[errors > most]
    end.status[failed], end.steps[failed] = Status.INACCURATE, watch.steps[failed]
    return failed


def _step_errors(run: Runner, setup: Setup, members: np.ndarray, start: Orbit, end: Orbit, steps: int) -> PerMember:
    """The relative error over the roughest interval of these members, which went from `start` to `end`.

    Chaos within an interval inflates that. So where it is large, the largest error of one step takes its place.
    """
    start, end = jax.tree.map(lambda leaf: leaf[members], (start, end))
    fresh = setup.start_like(end, end.watch.x, end.basis)._replace(memo=start.memo)
    orbit, steps = fresh._replace(steps=end.watch.steps, energy=end.energy), min(steps, _MOST_STEPS)
    sizes = _sizes(setup, end.watch.peak)
    errors = _compare(run, setup, members, orbit, steps, sizes)[1]

    close = np.flatnonzero(~(errors <= LARGE_ERROR))
    orbit, piece = jax.tree.map(lambda leaf: leaf[close], orbit), min(-(-steps // _PIECES), _PIECE_STEPS)
    errors[close] = 0
    for _ in range(min(_PIECES, -(-steps // piece)) if len(close) else 0):
        orbit, found = _compare(run, setup, members[close], orbit, piece, sizes[close])
        errors[close] = np.fmax(errors[close], np.where(orbit.steps <= end.steps[close], found / piece, 0))
        orbit = orbit._replace(status=np.zeros_like(orbit.status))
    return errors


def _sizes(setup: Setup, peak: PerMember) -> PerMember:
    """What errors are relative to. A component that is round-off, or a wave's far tail, isn't judged on its own."""
    parts = np.split(peak, 2 if setup.system.kind is Hamiltonian else 1, 1)
    usual = np.hstack([np.broadcast_to(part.max(1, keepdims=True), part.shape) for part in parts])
    if setup.scales is not None:
        usual = np.minimum(usual, setup.scales * (peak / setup.scales).max(1, keepdims=True))
    return peak + (STIFF_FLOOR if setup.system.parts else 1e-6) * usual


def _compare(
    run: Runner, setup: Setup, members: np.ndarray, orbit: Orbit, steps: int, sizes: PerMember
) -> tuple[Orbit, PerMember]:
    whole = run(setup, members, orbit, steps)
    halved = run(setup.replace(dt=setup.dt / 2), members, orbit._replace(steps=2 * orbit.steps), 2 * steps)
    with np.errstate(all="ignore"):
        apart = whole.x - halved.x
        for index, period in setup.system.wrap:
            apart[:, index] -= period * np.round(apart[:, index] / period)
        state = np.where(apart == 0, 0, np.abs(apart) / sizes).max(1)
        # At a fixed point only the vectors can show an error. Small ones come at any kink, and average out.
        # A history's further vectors have checks of their own.
        changes = np.abs(whole.growth - halved.growth)[:, : setup.trusted][:, : setup.system.present]
        growth = np.nan_to_num(changes, posinf=0).max(1, initial=0)
        errors = np.maximum(state, np.where(growth > MEANINGLESS_ERROR, growth / 10, 0))
    return whole._replace(growth=orbit.growth, memo=orbit.memo), errors.astype(orbit.x.dtype)
