"""Explicit Runge-Kutta integrators with a fixed step."""

import functools

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ..arrays import Integer, Scalar, State, Vectors
from ..systems import System
from ..tracing import Count, computed_once, repeat
from .base import Advanced, Integrator, time_after
from .tableaux import TABLEAUX, weighted
from .tangent import Band, push


class RungeKutta(Integrator):
    """A row of `TABLEAUX`. Applied to the variational equations, it gives the exact tangent map of its own step."""

    band: Band | None = eqx.field(static=True)

    def __init__(self, name: str, band: Band | None) -> None:
        self.name, self.order, self.evaluations, self.band = name, TABLEAUX[name].order, len(TABLEAUX[name].b), band

    def advance(
        self, system: System, t: Scalar, x: State, w: Vectors, dt: Scalar, steps: Count, *, unroll: bool
    ) -> Advanced:
        table = TABLEAUX[self.name]
        h = jnp.asarray(dt, x.dtype)

        def step(i: Integer, start: tuple[Array, Array]) -> tuple[Array, Array]:
            stage, slopes = start, []
            for node, row in zip(table.c, (*table.a[1:], table.b), strict=True):
                time = time_after(t, i + node, dt)
                slopes.append(computed_once(push(functools.partial(system.right_side, t=time), *stage, self.band)))
                parts = zip(start, *slopes, strict=True)
                stage = computed_once(tuple(z + h * weighted(row, terms) for z, *terms in parts))
            return stage

        return Advanced(*repeat(step, (x, w), steps))
