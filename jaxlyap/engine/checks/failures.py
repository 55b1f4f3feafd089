"""Fail an orbit whose numbers have left the range of a float."""

import jax.numpy as jnp

from ...linalg import diagonal
from ..member import Member
from ..orbit import Orbit
from ..probe import Interval
from ..status import Status, failing

#: An orbit whose steps stall has escaped, if it grew this much in that interval. Any large factor would do.
_ESCAPED = 1e4


def test_product(member: Member, orbit: Orbit, interval: Interval) -> Orbit:
    """Where an interval's R is a product, it must leave room for another product to be taken with it."""
    if not (member.stepper.varies and member.probe.reads_r):
        return orbit
    limits, r = jnp.finfo(orbit.x.dtype), interval.r
    held = (diagonal(r)[: member.setup.trusted] > limits.tiny**0.5).all() & (jnp.abs(r) < limits.max**0.5).all()
    return orbit._replace(status=failing(orbit.status, ~held, Status.COLLAPSED))


def test_state(orbit: Orbit, interval: Interval) -> Orbit:
    """A state on its way to overflow takes the vectors, the energy or the steps with it first."""
    status, size, limits = orbit.status, jnp.abs(orbit.x), jnp.finfo(orbit.x.dtype)
    largest = jnp.where(status == Status.COLLAPSED.value, limits.max ** (1 / 3), limits.max)
    status = failing(status, ~(size <= largest).all(), Status.NOT_FINITE, Status.COLLAPSED, Status.ENERGY_LOST)
    if orbit.pace is not None:
        escaped = (status == Status.STALLED.value) & (size > _ESCAPED * jnp.abs(interval.before.x).max()).any()
        status = failing(status, escaped, Status.NOT_FINITE, Status.STALLED)
    return orbit._replace(status=status)
