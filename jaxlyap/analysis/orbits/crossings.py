"""Probes that pause an orbit at each crossing of a surface, or tick of a clock, and find the point within the step."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ...engine import Interval, Member, Orbit, Probe, Run, Schedule
from ...tracing import Count, Program, repeat

#: The steps in a row, which can't be interrupted, and the trial steps that may be spent on one crossing.
_LONGEST_ROW, _MOST_TRIALS = 2**17, 40


class Tally(NamedTuple):
    """The memo. Events count in the steps from `first` to `last` on `clock`, the steps since `t0`."""

    clock: Any
    first: Any
    last: Any
    #: The events still wanted, and whether the last step held one.
    wanted: Any
    happened: Any
    #: The state before the last step, and the height above the surface after it.
    before: Any
    height: Any


class Events(Probe):
    """Looks at every step. An event ends the row, whose record then takes part of that step again from a copy."""

    dense: ClassVar[bool] = False
    stops_early: ClassVar[bool] = True
    pauses: ClassVar[bool] = True

    def detect(self, member: Member, tally: Tally, before: Any, after: Any) -> Tally:
        """The tally with `happened`, `before` and `height` set for the step between two states."""
        raise NotImplementedError

    def locate(self, member: Member, orbit: Orbit) -> tuple[Any, Any]:
        """The share of the last step at which its event happened, and the state there."""
        raise NotImplementedError

    def update(self, member: Member, orbit: Orbit, interval: Interval) -> Tally:
        tally = self.detect(member, orbit.memo, interval.before.x, orbit.x)
        happened = tally.happened & (tally.clock >= tally.first)
        wanted = tally.wanted - happened.astype(tally.wanted.dtype)
        return tally._replace(clock=tally.clock + 1, wanted=wanted, happened=happened)

    def record(self, member: Member, orbit: Orbit) -> dict[str, Any]:
        share, x = self.locate(member, orbit)
        setup, tally = member.setup, orbit.memo
        time = setup.t0 + ((tally.clock - 1).astype(setup.dt.dtype) + share.astype(setup.dt.dtype)) * setup.dt
        found = {"times": time, "states": setup.system.wrapped(x)}
        return {name: jnp.where(tally.happened, value, np.nan) for name, value in found.items()}

    def done(self, orbit: Orbit) -> Any:
        tally = orbit.memo
        return ~tally.happened & ((tally.wanted == 0) | (tally.clock >= tally.last))

    def paused(self, orbit: Orbit) -> Any:
        return orbit.memo.happened

    def resume(self, orbit: Orbit) -> Tally:
        return orbit.memo._replace(happened=jnp.zeros((), bool))


def _part_step(member: Member, orbit: Orbit, share: Any) -> Any:
    """The state a share of the way through the last step, by the run's own integrator."""
    x, dt = orbit.memo.before, member.setup.dt
    one = Count(jnp.ones((), orbit.steps.dtype), 1 if member.plan.bounded else None)
    return member.advance(member.time(orbit) - dt, x, orbit.basis, share.astype(dt.dtype) * dt, one).x


class Ticks(Events):
    """An event every `period` steps, which needn't be a whole number."""

    period: Any

    def _ticks(self, clock: Any) -> Any:
        return jnp.floor(clock.astype(self.period.dtype) / self.period * (1 + 4 * jnp.finfo(self.period.dtype).eps))

    def detect(self, member: Member, tally: Tally, before: Any, after: Any) -> Tally:
        return tally._replace(happened=self._ticks(tally.clock + 1) > self._ticks(tally.clock), before=before)

    def locate(self, member: Member, orbit: Orbit) -> tuple[Any, Any]:
        clock = orbit.memo.clock
        share = self._ticks(clock) * self.period - (clock - 1).astype(self.period.dtype)
        share = jnp.where(orbit.memo.happened, share, 1)
        return share, _part_step(member, orbit, share)


class _Bracket(NamedTuple):
    """Shares of a step on either side of the surface, their heights, and the state at the newer one."""

    old: Any
    old_height: Any
    new: Any
    new_height: Any
    x: Any
    settled: Any


class Crossings(Events):
    """An event whenever `function` passes `value`: upwards from step to step if `sense` is 1, either way if it is 0."""

    function: Program
    value: Any
    sense: Any
    #: Which component the function is, if it is one. Crossings get its value exactly.
    component: Any

    def _height(self, x: Any, along: Any) -> tuple[Any, Any]:
        height, slope = jax.jvp(self.function, (x,), (along,))
        return height - self.value, slope

    def _crosses(self, before: Any, after: Any, starting: Any) -> tuple[Any, Any]:
        (low, slope), (high, last_slope) = (self._height(x, after - before) for x in (before, after))
        eps, change = jnp.finfo(low.dtype).eps, jnp.abs(high - low)
        rises, falls = (low < 0) & (high >= 0) & (self.sense >= 0), (low > 0) & (high <= 0) & (self.sense <= 0)
        started_on_it = starting & (jnp.abs(low) <= eps ** (2 / 3) * change + 4 * eps * jnp.abs(self.value))
        # A function also changes sign where it jumps, as arctan2 does, or at a pole. Its slopes don't account for that.
        explained = sum(jnp.maximum(jnp.where(rises, s, -s), 0) for s in (slope, last_slope))
        jumps = change > 4 * (explained + eps * jnp.abs(self.value))
        return (rises | falls) & ~started_on_it & ~jumps, high

    def detect(self, member: Member, tally: Tally, before: Any, after: Any) -> Tally:
        system, starting = member.setup.system, tally.clock == tally.first
        if not system.wrap:
            happened, height = self._crosses(before, after, starting)
            return tally._replace(happened=happened, before=before, height=height)
        # A step in which an angle wraps is looked at twice: continued from its start, and continued from its end.
        periods = np.array([dict(system.wrap).get(i, 0) for i in range(len(after))], after.dtype)
        before = system.wrapped(before)
        turn = periods * jnp.round((after - before) / np.where(periods > 0, periods, 1))
        early, early_height = self._crosses(before, after - turn, starting)
        late, late_height = self._crosses(before + turn, after, starting)
        before, height = jnp.where(early, before, before + turn), jnp.where(early, early_height, late_height)
        return tally._replace(happened=early | late, before=before, height=height)

    def locate(self, member: Member, orbit: Orbit) -> tuple[Any, Any]:
        """Regula falsi in its Illinois form (Dowell and Jarratt 1971), which can't leave the step."""
        tally, eps = orbit.memo, jnp.finfo(orbit.x.dtype).eps
        low = jnp.where(tally.happened, self.function(tally.before) - self.value, -1)
        low, high = lax.stop_gradient((low, jnp.where(tally.happened, tally.height, 1)))

        def narrow(_: Any, b: _Bracket) -> _Bracket:
            apart = b.new_height - b.old_height
            share = b.new - b.new_height * (b.new - b.old) / jnp.where(apart == 0, 1, apart)
            x = _part_step(member, orbit, share)
            height = lax.stop_gradient(self.function(x) - self.value)
            passed = (height > 0) != (b.new_height > 0)
            settled = (jnp.abs(height) <= eps * jnp.abs(high - low)) | (jnp.abs(share - b.new) <= 2 * eps)
            old, old_height = jnp.where(passed, b.new, b.old), jnp.where(passed, b.new_height, b.old_height / 2)
            return _Bracket(old, old_height, share, height, x, settled)

        whole = _Bracket(jnp.zeros_like(low), low, jnp.ones_like(low), high, orbit.x, ~tally.happened)
        trials = Count(_MOST_TRIALS, _MOST_TRIALS if member.plan.bounded else None)
        _, _, share, _, x, _ = repeat(narrow, whole, trials, unless=lambda b: b.settled)
        if member.plan.differentiated:
            # The derivatives, by the implicit function theorem: a Newton step of length zero. It follows the
            # integrator's own path through the step, which differs from the flow by the integrator's error.
            share = lax.stop_gradient(share)
            x, along = jax.jvp(lambda share: _part_step(member, orbit, share), (share,), (jnp.ones_like(share),))
            along = lax.stop_gradient(along)
            height, slope = self._height(x, along)
            shift = (lax.stop_gradient(height) - height) / lax.stop_gradient(jnp.where(slope == 0, np.inf, slope))
            share, x = share + shift, x + shift * along
        return share, jnp.where(self.component, self.value, x)


def collect(run: Run, probe: Events, n: int, span: int, clock: Any, first: Any, last: Any) -> tuple[Orbit, Any, Any]:
    """The ensemble after its first `n` events, and their times `(size, n)` and states, padded with NaN.

    Each member starts at its own `clock`, and counts from `first` to `last`, which is at most `span` steps on.
    """
    xp, length = run.xp, min(-(-span // n), _LONGEST_ROW)
    # A row ends in an event or runs its full length, so this many are enough.
    rows = n + -(-span // length)
    run.check_output(rows + n, run.N + 2)
    orbit = run.start()
    clock, first, last, wanted = (
        xp.broadcast_to(xp.asarray(v, orbit.steps.dtype), (run.size,)) for v in (clock, first, last, n)
    )
    tally = Tally(clock, first, last, wanted, run.each(False), orbit.x, run.each(run.dtype.type(0)))
    # The loop takes an orbit's energy at its step 0, and only a driven system needs to know the time.
    orbit = orbit._replace(memo=tally, steps=tally.clock if run.system.driven else orbit.steps)
    schedule = Schedule(np.full(rows, length), np.ones(rows, np.int64), np.ones(rows, bool))
    orbit, records = run.advance(probe, orbit, schedule)
    return orbit, *packed(records["times"], records["states"], n, xp)


def packed(times: Any, states: Any, n: int, xp: Any) -> tuple[Any, Any]:
    """The first `n` entries of each member's times `(size, m)` and states whose time isn't NaN, and then NaN."""
    order = xp.argsort(xp.isnan(times), axis=1, stable=True)[:, :n]
    times, states = xp.take_along_axis(times, order, 1), xp.take_along_axis(states, order[..., None], 1)
    return times, xp.where(xp.isnan(times)[..., None], np.nan, states)
