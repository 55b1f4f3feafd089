"""Follow the energy of a Hamiltonian that conserves it, and fail an orbit that loses it."""

import jax
import jax.numpy as jnp

from ...arrays import Scalar, State
from ..member import Member
from ..orbit import Energy, Orbit
from ..probe import Interval
from ..status import Status, failing
from ..stepper import either


def begin(member: Member, orbit: Orbit) -> Orbit:
    """Take the energy of an orbit that is at `t0`, or whose first energy is NaN."""
    now, kinetic = _energies(member, orbit.x)
    at_t0 = (orbit.steps == 0) & (member.fraction(orbit) == 0)
    fresh = Energy(now, now, jnp.zeros_like(now), kinetic, kinetic)
    return orbit._replace(energy=either(at_t0 | jnp.isnan(orbit.energy.start), fresh, orbit.energy))


def test(member: Member, orbit: Orbit, interval: Interval) -> Orbit:
    """The energy is lost once its error is half its size. With a fallback, a far smaller error hands the orbit over."""
    old, steps = orbit.energy, interval.steps.n
    now, kinetic = _energies(member, orbit.x)
    drift = jnp.maximum(old.drift, jnp.abs(now - old.start))
    share = (steps / (jnp.abs(orbit.steps) + steps)).astype(now.dtype)
    mean_kinetic = old.mean_kinetic + share * (kinetic - old.mean_kinetic)
    energy = Energy(old.start, now, drift, jnp.maximum(old.kinetic, kinetic), mean_kinetic)

    # Next to an equilibrium, H can be smaller than the round-off in its own terms.
    size = jnp.maximum(jnp.maximum(jnp.abs(energy.start), energy.kinetic), 1e3 * jnp.finfo(now.dtype).eps)
    status = failing(orbit.status, ~(2 * drift <= size), Status.ENERGY_LOST, Status.COLLAPSED)
    if member.setup.limit is not None:
        status = failing(status, drift > member.setup.limit * energy.scale(jnp), Status.INACCURATE)
    return orbit._replace(energy=energy, status=status)


def _energies(member: Member, x: State) -> tuple[Scalar, Scalar]:
    """H, and |p · ∂H/∂p| / 2: the kinetic energy, which gives the errors a scale when H is near zero."""
    q, p = jnp.split(x, 2)
    energy, slope = jax.jvp(lambda p: member.system.formula(q, p), (p,), (p,))
    return energy, jnp.abs(slope) / 2
