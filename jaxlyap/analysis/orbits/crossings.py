"""Run orbits that halt at a section, and collect the points where they did."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from ...arrays import AnyArray, Flag, Integer, PerMember, Records
from ...engine import Interval, Member, Orbit, Probe, Run, Schedule

#: The length of a row, which can't be interrupted, in units of `dt`: a fraction of a second for a small system.
_LONGEST_ROW = 2**17
#: The steps between two tests for failure, unless a crossing comes first. Fewer slow an ensemble's sections.
_INTERVAL = 64


class _Crossings(Probe):
    """Records the crossing that ended each row. Its memo is the number still wanted."""

    stops_early: ClassVar[bool] = True
    reads_r: ClassVar[bool] = False

    def update(self, member: Member, orbit: Orbit, interval: Interval) -> Integer:
        return orbit.memo - orbit.pace.notes["mark"].halted

    def record(self, member: Member, orbit: Orbit) -> Records:
        mark = orbit.pace.notes["mark"]
        found = {"times": member.time_at(mark.clock), "states": mark.x}
        return {name: jnp.where(mark.halted, value, np.nan) for name, value in found.items()}

    def done(self, orbit: Orbit) -> Flag:
        mark = orbit.pace.notes["mark"]
        return ~mark.halted & ((orbit.memo == 0) | (orbit.steps >= mark.last))


def collect(run: Run, n: int, start: AnyArray, first: AnyArray, last: AnyArray) -> tuple[Orbit, PerMember, PerMember]:
    """The ensemble after its first `n` crossings, and their times `(size, n)` and states, padded with NaN.

    Each member is at its own step `start`, and counts crossings from `first` to `last`. The run has a `Section`.
    """
    span = int(np.max(last - start))
    length = min(-(-span // n), _LONGEST_ROW)
    # A given `dt` is audited over `tau`, as in any other run.
    steps = min(length, _INTERVAL, _INTERVAL if run.tol else run.interval)
    # A row ends in a crossing or runs its full length, but for the one that reaches `first`. So this many are enough.
    rows = n + -(-span // length) + 1
    run.check_output(rows + n, run.N + 2)
    schedule = Schedule(np.full(rows, -(-length // steps)), np.full(rows, steps), np.ones(rows, bool))

    orbit = run.start()

    def each(values: AnyArray, like: PerMember) -> PerMember:
        return np.broadcast_to(np.asarray(values, like.dtype), like.shape)

    mark = orbit.pace.notes["mark"]
    mark = mark._replace(armed=each(first, mark.armed), last=each(last, mark.last))
    orbit = orbit._replace(
        steps=each(start, orbit.steps),
        energy=orbit.energy._replace(start=each(np.nan, orbit.energy.start)),
        memo=each(n, orbit.steps),
        pace=orbit.pace._replace(notes=orbit.pace.notes | {"mark": mark}),
    )
    orbit, records = run.advance(_Crossings(), orbit, schedule)
    return orbit, *packed(records["times"], records["states"], n, run.xp)


def packed(times: PerMember, states: PerMember, n: int, xp: AnyArray) -> tuple[PerMember, PerMember]:
    """The first `n` entries of each member's times `(size, m)` and states whose time isn't NaN, and then NaN."""
    order = xp.argsort(xp.isnan(times), axis=1, stable=True)[:, :n]
    times, states = xp.take_along_axis(times, order, 1), xp.take_along_axis(states, order[..., None], 1)
    return times, xp.where(xp.isnan(times)[..., None], np.nan, states)
