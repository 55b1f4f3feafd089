"""Judge a step by its embedded error estimates, each component on its own scale, so that units don't matter."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...arrays import Scalar, State
from ...systems import Hamiltonian
from ..orbit import Member, Orbit, generic

#: The share of `tol` that one step may use: for a flow, a driven Hamiltonian, and one whose energy errors add up.
_SHARES, _LEAST_SHARE = (0.1, 0.01, 0.1), 1e-4
#: A tangent vector's error in a step may be this many times `tol`, up to a limit that keeps it from aligning.
_LEEWAY, _LOOSEST = 100, 1e-4
#: The bounds on a step's change from the last, and on the part of that which comes from a trend; and its margin.
_CHANGE, _TREND, _SAFETY = (0.25, 5), (0.5, 1.3), 0.8


class Budget(NamedTuple):
    """The relative error allowed in a step; and the scale of the energy, if that is conserved."""

    tol: Scalar
    energy: Scalar | None = None

    def for_step(self, x: State, new: State, h: Scalar) -> Scalar:
        """Less is allowed where the kinetic energy dwarfs the total, as in a close passage.

        But never less than the round-off in the positions does to the energy, which an angle that has wound up raises.
        """
        if self.energy is None:
            return self.tol
        (q, p), (velocity, force) = jnp.split((x + new) / 2, 2), jnp.split((new - x) / h.astype(x.dtype), 2)
        size = self.energy + jnp.abs((p * velocity).sum())
        noise = 2 * jnp.finfo(x.dtype).eps * jnp.abs(q * force).sum() / size
        return jnp.fmax(self.tol * jnp.fmax(self.energy / size, _LEAST_SHARE), jnp.where(noise < _LOOSEST, noise, 0))


def budget(member: Member, orbit: Orbit) -> Budget:
    """What steps may use. For a conserved energy it shrinks as the drift uses up `tol`."""
    setup = member.setup
    assert setup.control
    assert setup.control.tol is not None
    if not setup.system.conserves_energy:
        return Budget(setup.control.tol * _SHARES[setup.system.kind is Hamiltonian])
    scale = orbit.energy.scale(jnp)
    left = jnp.maximum((1 - jnp.minimum(orbit.energy.drift / (setup.control.tol * scale), 1)) ** 4, _LEAST_SHARE)
    return Budget(setup.control.tol * _SHARES[2] * left, scale)


def probe_vector(x: State, stride: State) -> State:
    """A tangent vector with a share in every component, on that component's scale.

    Its error is controlled with the state's. At a fixed point or in an invariant plane, only it shows the time scales.
    The run's own vectors do that too, but then the orbit depends on which they are.
    """
    size, limits = jnp.abs(x) + 0.01 * stride, jnp.finfo(x.dtype)
    return generic(x) * (size + limits.eps**2 * size.max() + np.sqrt(limits.tiny))


def excess(
    start: tuple[State, State],
    end: tuple[State, State],
    errors: list[tuple[Array, Array]],
    probe: State | None,
    stride: State,
    tols: tuple[Scalar, Scalar],
    lateness: Scalar,
) -> Scalar:
    """The error of a step over what is allowed. `start` and `end` are the state and a tangent vector.

    That is the `probe_vector`, unless this is given as `probe`. `tols` are the step's tolerance and the run's.
    `lateness` is the time over the step, if the equations read it.
    """
    (x, v), (new, moved), limits = start, end, jnp.finfo(stride.dtype)
    change = jnp.abs(new - x)
    stride = jnp.maximum(stride, change)
    # A component counts by its size, or by its motion if that is far less, as for an angle that has wound up.
    size = jnp.minimum(jnp.maximum(jnp.abs(x), jnp.abs(new)) + 2 * change + 1e-3 * stride, 30 * stride)
    # The moved vector shows the size of the terms in each rate, and so what round-off does to it.
    reach = jnp.maximum(jnp.abs(v), jnp.abs(moved))
    terms = reach if probe is None else jnp.abs(probe)
    allowed = tols[0] * (size + limits.eps**2 * size.max()) + 2 * limits.eps * (terms + (8 + lateness) * change)
    if probe is not None:  # any other vector may have components that are round-off
        reach += limits.eps**0.4 * terms * (reach / terms).max()
    inverses = 1 / allowed, 1 / (jnp.minimum(_LEEWAY * tols[1], _LOOSEST) * reach)
    ratios = []
    for part, inverse in enumerate(inverses):
        first, *rough = ((jnp.abs(error[part]) * inverse).max() for error in errors)
        # DOP853 scales its estimate of order 5 by how much smaller that is than the one of order 3.
        ratios.append(first**2 / jnp.sqrt(first**2 + 0.01 * rough[0] ** 2 + limits.tiny) if rough else first)
    finite = jnp.isfinite(new).all() & jnp.isfinite(moved).all()
    worst = jnp.maximum(*ratios)
    return jnp.where(finite & ~jnp.isnan(worst), worst, jnp.inf)


def next_step(ratio: Scalar, order: int, size: Scalar, usual: Scalar, before: Scalar) -> tuple[Scalar, Scalar]:
    """The step after one of this `size` and `excess`, and the latest *ideal* step, which would just have stood.

    The trend from the ideal step `before` is carried on (Gustafsson 1994), so few fail on the way into a close passage.
    """
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(ratio))) if order >= 8 else ratio ** (1 / order)
    ideal = size * jnp.clip(1 / root, *_CHANGE)
    # A step that was cut short says little of how long the next may be.
    short = (_SAFETY * ideal > size) & (size < usual / 2)
    trend = jnp.where((ratio <= 1) & (before > 0), jnp.clip(ideal / before, *_TREND), 1)
    following = jnp.where(short, jnp.maximum(_SAFETY * ideal, usual), _SAFETY * ideal * trend)
    return following, jnp.where((ratio <= 1) & ~short, ideal, before)
