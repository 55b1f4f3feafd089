"""A map is its own integrator."""

import equinox as eqx
from jaxtyping import Array

from ..arrays import Integer, Scalar, State, Vectors
from ..systems import System, wrapped
from ..tracing import Count, repeat
from .base import Advanced, Integrator, time_after
from .tangent import Band, push


class Iteration(Integrator):
    """Applies a map, and its Jacobian to the tangent vectors."""

    band: Band | None = eqx.field(static=True)

    def __init__(self, band: Band | None) -> None:
        self.name, self.order, self.evaluations, self.band = "map", 0, 1, band

    def advance(
        self, system: System, t: Scalar, x: State, w: Vectors, dt: Scalar, steps: Count, *, unroll: bool
    ) -> Advanced:
        def step(i: Integer, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, w = push(lambda x: system.right_side(x, time_after(t, i, 1)), *carry, self.band)
            return wrapped(x, system.wrap), w

        return Advanced(*repeat(step, (x, w), steps))
