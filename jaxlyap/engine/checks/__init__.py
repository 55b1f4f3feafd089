"""What is tested beside the loop: failures after each interval, and audits of the steps and of the Jacobian."""

from jax import lax

from ..member import Member
from ..orbit import Orbit
from ..probe import Interval
from . import energy, failures, watch


def begin(member: Member, orbit: Orbit) -> Orbit:
    """The orbit, made ready for the checks if it hasn't yet taken a step."""
    return energy.begin(member, orbit) if member.setup.system.conserves_energy else orbit


def apply(member: Member, orbit: Orbit, interval: Interval) -> Orbit:
    """The orbit after an interval, with its energy, its status and its watch brought up to date."""
    orbit = failures.test_product(member, orbit, interval)
    if member.setup.system.conserves_energy:
        orbit = energy.test(member, orbit, interval)
    orbit = failures.test_state(orbit, interval)
    if member.setup.watches:
        orbit = orbit._replace(
            watch=watch.updated(member, *lax.stop_gradient((interval.before, orbit)), interval.steps.n)
        )
    return orbit
