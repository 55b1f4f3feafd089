"""Keep what the audits need to know of an orbit: its sizes, its roughest interval, and how its Jacobian did."""

import jax.numpy as jnp
from jax import lax

from ...arrays import Flag, Integer
from ...systems import Map
from ..member import Member
from ..orbit import Orbit, Watch
from ..stepper import either
from .jacobian import disagrees

#: A map's intervals are so cheap that its Jacobian is checked in one of this many: a prime, so as to go round a cycle.
_CHECKED_EVERY = 17


def updated(member: Member, before: Orbit, orbit: Orbit, steps: Integer) -> Watch:
    """The orbit's watch after an interval of so many steps."""
    setup = member.setup
    watch = orbit.watch._replace(peak=jnp.maximum(orbit.watch.peak, jnp.maximum(jnp.abs(before.x), jnp.abs(orbit.x))))
    if not setup.adaptive and setup.system.kind is not Map:
        watch = _with_roughest(member, watch, before, orbit)
    if setup.checks_jacobian:
        watch = _with_jacobian(member, watch, before, steps)
    return watch


def _with_roughest(member: Member, watch: Watch, before: Orbit, orbit: Orbit) -> Watch:
    """Where a fixed step does worst, as in a close passage or a burst, the vectors stretch most."""
    gain = (orbit.growth - before.growth)[: member.setup.trusted]
    change = gain if gain.size else orbit.x - before.x
    roughness = jnp.abs(change).sum().astype(watch.roughness.dtype)
    if member.setup.system.parts:  # a start's fast modes die within its first step, which says nothing of later ones
        roughness = jnp.where(before.steps == 0, 0, roughness)
    return either(
        roughness > watch.roughness, watch._replace(roughness=roughness, x=before.x, steps=before.steps), watch
    )


def _with_jacobian(member: Member, watch: Watch, before: Orbit, steps: Integer) -> Watch:
    def check(_: tuple[Flag, Flag]) -> tuple[Flag, Flag]:
        return jnp.zeros((), bool), disagrees(member.system, member.time(before), before.x, watch.peak)

    due = member.setup.system.kind is not Map or before.steps // steps % _CHECKED_EVERY == 0
    # Unlike a cond, a while is skipped under vmap too when no member is due.
    _, found = lax.while_loop(lambda state: state[0], check, (due & ~watch.disagrees, watch.disagrees))
    return watch._replace(disagrees=found)
