"""Judge a step by its embedded error estimates, each component on its own scale, so that units don't matter."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...arrays import Scalar, State
from ...systems import Hamiltonian
from ..orbit import Member, Orbit, generic

#: The share of `tol` that one step may use: for a flow, a driven Hamiltonian, and one whose energy errors add up.
_SHARES = (0.1, 0.01, 0.001)
#: A tangent vector's error in a step may be this many times `tol`, up to a limit that keeps it from aligning.
_LEEWAY, _LOOSEST = 100, 1e-4


def step_tolerance(member: Member, orbit: Orbit) -> Scalar:
    """The relative error allowed in one step. For a conserved energy it tightens as the drift uses up `tol`."""
    setup = member.setup
    assert setup.control
    assert setup.control.tol is not None
    if not setup.system.conserves_energy:
        return setup.control.tol * _SHARES[setup.system.kind is Hamiltonian]
    left = jnp.maximum(1 - orbit.energy.drift / (setup.control.tol * orbit.energy.scale(jnp)), 0.01)
    return setup.control.tol * _SHARES[2] * left**2


def probe_vector(x: State, stride: State) -> State:
    """A tangent vector with a share in every component, on that component's scale.

    Its error is controlled with the state's. At a fixed point or in an invariant plane, only it shows the time scales.
    The run's own vectors would do that too, but then the orbit would depend on which they are.
    """
    size, limits = jnp.abs(x) + 0.01 * stride, jnp.finfo(x.dtype)
    return generic(x) * (size + limits.eps**2 * size.max() + np.sqrt(limits.tiny))


def excess(
    start: tuple[State, State],
    end: tuple[State, State],
    errors: list[tuple[Array, Array]],
    stride: State,
    tols: tuple[Scalar, Scalar],
    lateness: Scalar,
) -> Scalar:
    """The error of a step over what is allowed. `start` and `end` are the state and its `probe_vector`.

    `tols` are the step's tolerance and the run's. `lateness` is the time over the step, if the equations read it.
    """
    (x, v), (new, moved), limits = start, end, jnp.finfo(stride.dtype)
    change = jnp.abs(new - x)
    stride = jnp.maximum(stride, change)
    # A component counts by its size, or by its motion if that is far less, as for an angle that has wound up.
    size = jnp.minimum(jnp.maximum(jnp.abs(x), jnp.abs(new)) + 2 * change + 1e-3 * stride, 30 * stride)
    # The moved vector shows the size of the terms in each rate, and so what round-off does to it.
    reach = jnp.maximum(jnp.abs(v), jnp.abs(moved))
    allowed = tols[0] * (size + limits.eps**2 * size.max()) + 2 * limits.eps * (reach + (8 + lateness) * change)
    inverses = 1 / allowed, 1 / (jnp.minimum(_LEEWAY * tols[1], _LOOSEST) * reach)
    ratios = []
    for part, inverse in enumerate(inverses):
        first, *rough = ((jnp.abs(error[part]) * inverse).max() for error in errors)
        # DOP853 scales its estimate of order 5 by how much smaller that is than the one of order 3.
        ratios.append(first**2 / jnp.sqrt(first**2 + 0.01 * rough[0] ** 2 + limits.tiny) if rough else first)
    finite = jnp.isfinite(new).all() & jnp.isfinite(moved).all()
    worst = jnp.maximum(*ratios)
    return jnp.where(finite & ~jnp.isnan(worst), worst, jnp.inf)
