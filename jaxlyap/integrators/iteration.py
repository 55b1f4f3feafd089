"""A map is its own integrator, and Newton's method runs it backwards."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from ..arrays import Flag, Integer, Scalar, State, Vectors
from ..systems import System, shortest, wrapped
from ..systems.angles import periods
from ..tracing import Count, repeat
from .base import Advanced, Integrator, time_after
from .tangent import Band, push

_MOST_ITERATIONS = 50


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


class Inversion(Integrator):
    """Each step finds the state that the map takes to the present one."""

    def __init__(self) -> None:
        self.name, self.order, self.evaluations = "map", 0, 1

    def advance(
        self, system: System, t: Scalar, x: State, w: Vectors, dt: Scalar, steps: Count, *, unroll: bool
    ) -> Advanced:
        def step(i: Integer, carry: Advanced) -> Advanced:
            time = time_after(t, i + 1, dt)
            x, found = preimage(system, time, carry.x)
            w = jnp.linalg.solve(jax.jacfwd(system.right_side)(x, time), carry.w) if carry.w.size else carry.w
            return Advanced(x, w, carry.converged & found)

        return repeat(step, Advanced(x, w, jnp.ones((), bool)), steps)


def preimage(system: System, t: Scalar, x: State) -> tuple[State, Flag]:
    """A state that iteration number `t` takes to `x`, and whether it was found."""
    wrap, eps = periods(system.wrap, len(x)), jnp.finfo(x.dtype).eps

    def newton(y: State, x: State) -> State:
        jacobian, image = jax.jacfwd(lambda y: (system.right_side(y, t),) * 2, has_aux=True)(y)
        return jnp.linalg.solve(jacobian, shortest(x - image, wrap)[:, None])[:, 0]

    def unsettled(state: Any) -> Flag:
        count, y, move = state
        return (count < _MOST_ITERATIONS) & (jnp.abs(move) > eps**0.6 * (jnp.abs(y) + jnp.abs(goal)).max()).any()

    def iterate(state: Any) -> Any:
        move = lax.stop_gradient(newton(state[1], goal))
        return state[0] + 1, wrapped(state[1] + move, wrap), move

    goal = lax.stop_gradient(x)
    count, y, _ = lax.while_loop(unsettled, iterate, (0, goal, jnp.full_like(x, jnp.inf)))
    for _ in range(2):  # each of these doubles the orders of the derivatives that are right
        y += newton(y, x)
    return wrapped(y, wrap), count < _MOST_ITERATIONS
