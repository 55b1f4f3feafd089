"""Exponential time differencing for dx/dt = Lx + f(x): the scheme of order 4 of Krogstad (2005)."""

import functools
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp

from ..arrays import AnyArray, Integer, Scalar, State, Vectors
from ..systems import Flow, System
from ..tracing import Count, repeat
from .base import Advanced, Integrator, Pair, time_after
from .modes import Modes
from .tangent import push

EXPONENTIAL = "etdrk4"


class Weights(NamedTuple):
    """exp(hL), hφ₁, hφ₂ and hφ₃ for a step h; and exp, hφ₁ / 2 and hφ₂ of half of hL."""

    exp: AnyArray
    first: AnyArray
    second: AnyArray
    third: AnyArray
    half_exp: AnyArray
    half_first: AnyArray
    half_second: AnyArray


class Exponential(Integrator):
    """Exact if f is constant. Applied to the variational equations, it gives the exact tangent map of its own step."""

    modes: Modes = eqx.field(static=True)

    def __init__(self, modes: Modes) -> None:
        self.name, self.order, self.evaluations, self.modes = EXPONENTIAL, 4, 4, modes

    def prepare(self, system: System, like: jax.ShapeDtypeStruct, dt: Scalar) -> Weights:
        operator = self.modes.operator(cast(Flow, system).linear_part, like)
        half, whole = self.modes.phis(operator * dt)
        weights = whole[0], *(dt * phi for phi in whole[1:]), half[0], dt / 2 * half[1], dt * half[2]
        return Weights(*(weight.astype(operator.dtype) for weight in weights))

    def advance(
        self, system: System, t: Scalar, x: State, w: Vectors, dt: Scalar, steps: Count, *, unroll: bool
    ) -> Advanced:
        weights = self.prepare(system, jax.ShapeDtypeStruct(x.shape, x.dtype), dt)
        return self.advance_prepared(weights, system, t, x, w, dt, steps)

    def advance_prepared(
        self, prepared: Weights, system: System, t: Scalar, x: State, w: Vectors, dt: Scalar, steps: Count
    ) -> Advanced:
        modes, c, flow = self.modes, prepared, cast(Flow, system)
        each = jax.tree.map  # the state and the vectors go through the same sums

        def step(i: Integer, start: Pair) -> Pair:
            def slope(node: float, state: Pair) -> Pair:
                time = time_after(t, i + node, dt)
                value, pushed = push(lambda x: flow.other_part(*flow.arguments(x, time)), state[0], state[1].T)
                return each(modes.into, (value, pushed.T))

            # a, b, d and e are the slopes of f at the four stages, and z is the start, all in the form of L's modes.
            times, z, back = modes.times, each(modes.into, start), functools.partial(each, modes.back)
            a = slope(0, start)
            middle = each(lambda z, a: times(c.half_exp, z) + times(c.half_first, a), z, a)
            b = slope(0.5, back(middle))
            d = slope(0.5, back(each(lambda m, a, b: m + times(c.half_second, b - a), middle, a, b)))
            end = each(lambda z, a: times(c.exp, z) + times(c.first, a), z, a)
            e = slope(1, back(each(lambda end, a, d: end + times(c.second, 2 * (d - a)), end, a, d)))

            def corrected(end: AnyArray, a: AnyArray, b: AnyArray, d: AnyArray, e: AnyArray) -> AnyArray:
                return end + times(c.second, 2 * (b + d) - 3 * a - e) + times(c.third, 4 * (a + e - b - d))

            return back(each(corrected, end, a, b, d, e))

        x, rows = repeat(step, (x, w.T), steps)
        return Advanced(x, jnp.transpose(rows))
