"""Show the probe every step; and serve a probe that `pauses`, as releases 0.1 and 0.2 did."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ...arrays import Flag, Scalar
from ...tracing import Count
from ..member import Member, Setup
from ..orbit import Orbit
from ..status import UNFINISHED
from ..stepper import Stepper, Walk, Wrapper
from .fixed import Fixed


class Singly(Wrapper):
    """Ends the interval after each step that stands, however short that was."""

    keeps_rank: ClassVar[bool] = True

    def try_step(self, member: Member, walk: Walk, longest: Scalar) -> Walk:
        after = self.inner.try_step(member, walk, longest)
        return after._replace(left=jnp.where(after.stood, 0, after.left))


class _Pausing(Singly):
    """Where steps vary, a row has as many intervals as it takes steps."""

    halts: ClassVar[bool] = True

    def begin_row(self, member: Member, orbit: Orbit, intervals: Count, steps: Count) -> tuple[Orbit, Count]:
        count = member.plan.unbounded(4 * (intervals.most or 0) + 2**10)
        row = orbit.steps + intervals.n * steps.n, jnp.full_like(orbit.steps, count.most or count.n)
        orbit = Walk.of(orbit, steps.n).noting("row", row).into(orbit)
        return orbit._replace(memo=member.probe.resume(orbit)), count

    def halted(self, member: Member, orbit: Orbit) -> Flag:
        return member.probe.paused(orbit) | (orbit.steps >= orbit.pace.notes["row"][0])

    def begin(self, member: Member, orbit: Orbit, walk: Walk) -> Walk:
        (end, turns), (longest, most) = walk.pace.notes["row"], member.probe.limits(member, orbit)
        walk = walk.noting("row", (end, turns - 1)).noting("longest", jnp.asarray(longest, walk.size.dtype))
        status = jnp.where(turns > 1, walk.status, UNFINISHED)
        return super().begin(member, orbit, walk._replace(left=jnp.minimum(end - walk.steps, most), status=status))

    def try_step(self, member: Member, walk: Walk, longest: Scalar) -> Walk:
        return super().try_step(member, walk, jnp.minimum(longest, jax.lax.stop_gradient(walk.pace.notes["longest"])))


class _PausingFixed(Fixed):
    halts: ClassVar[bool] = True

    def begin_row(self, member: Member, orbit: Orbit, intervals: Count, steps: Count) -> tuple[Orbit, Count]:
        return orbit._replace(memo=member.probe.resume(orbit)), intervals

    def halted(self, member: Member, orbit: Orbit) -> Flag:
        return member.probe.paused(orbit)


def for_pausing(setup: Setup, orbit: Orbit) -> tuple[Setup, Orbit]:
    """The setup and the ensemble for a probe that `pauses`."""
    stepper: Stepper = _Pausing(setup.stepper) if setup.stepper.varies else _PausingFixed()
    setup = setup.wrapping(_Pausing).replace(stepper=stepper)
    if orbit.pace is None:
        return setup, orbit
    # Where the row ends, the intervals that a derivative can still follow in it, and the probe's longest step.
    none = np.zeros(orbit.steps.shape, orbit.steps.dtype)
    notes = orbit.pace.notes | {"row": (none, none), "longest": orbit.pace.size}
    return setup, orbit._replace(pace=orbit.pace._replace(notes=notes))
