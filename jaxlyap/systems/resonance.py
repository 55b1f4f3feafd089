"""Oscillations of a delay equation that are too fast for its history, which damps them and leaves no trace."""

import jax
import jax.numpy as jnp
import numpy as np

from ..arrays import AnyArray, Parameters, PerMember, Scalar, State
from .frozen import Frozen

#: The radians in the longest delay that a history follows, for each of its points. A polynomial needs π points in
#: a wavelength, which makes 2 the limit; the margin is an estimate.
RADIANS = 1.5


def fastest_lost(
    system: Frozen, parameters: Parameters, x: PerMember, t: Scalar, delays: PerMember, least: PerMember
) -> float:
    """The most radians in a delay of any mode that is lost, and whose log gain in one is above `least`; else 0.

    With dx/dt = Ax + B x(t - delay), a mode of frequency ω gains the largest eigenvalue of (iω - A)⁻¹B in each delay.
    That is tried at A's own frequencies, where it peaks.
    """
    if x.shape[1] == system.points:  # one component has no frequency of its own
        return 0
    found, slopes = 0.0, np.asarray(_slopes(system, parameters, x, t), float)
    for (own, *delayed), delay, bound in zip(slopes, delays, least, strict=True):
        if not np.isfinite([own, *delayed]).all():
            continue
        for frequency in np.linalg.eigvals(own).imag:
            if frequency * delay > max(found, RADIANS * system.points):
                response = np.linalg.inv((1j * frequency + 1e-6 / delay) * np.eye(len(own)) - own)
                gain = sum(np.abs(np.linalg.eigvals(response @ part)).max() for part in delayed)
                found = frequency * delay if gain > np.exp(bound) else found
    return found


@jax.jit
def _slopes(system: Frozen, parameters: Parameters, x: PerMember, t: Scalar) -> AnyArray:
    """For each member, the Jacobians by the present, by the shorter delays together, and by the longest."""
    parts, size = np.array([0, *[1] * (system.points - 2), 2]), x.shape[1] // system.points

    def slopes(own: Parameters, x: State) -> AnyArray:
        def rate(shifts: AnyArray) -> State:
            member = system.member(own)
            return member.other_part(*member.arguments(x + shifts[parts].ravel(), t))[:size]

        return jnp.moveaxis(jax.jacfwd(rate)(jnp.zeros((3, size), x.dtype)), 1, 0)

    return jax.vmap(slopes)(parameters, x)
