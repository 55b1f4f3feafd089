"""Explicit Runge-Kutta integrators."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp

from ..arrays import Integer, Scalar, State, Vectors
from ..systems import System
from ..tracing import Count, repeat
from .base import Advanced, Attempt, Integrator, Pair, Watched, time_after
from .tableaux import PAIRS, TABLEAUX, Tableau, weighted
from .tangent import Band, push


class RungeKutta(Integrator):
    """A row of `TABLEAUX`. Applied to the variational equations, it gives the exact tangent map of its own step."""

    band: Band | None = eqx.field(static=True)

    def __init__(self, name: str, band: Band | None) -> None:
        self.name, self.order, self.evaluations, self.band = name, TABLEAUX[name].order, len(TABLEAUX[name].b), band

    def advance(
        self, system: System, t: Scalar, x: State, w: Vectors, dt: Scalar, steps: Count, *, unroll: bool
    ) -> Advanced:
        def step(i: Integer, start: Pair) -> Pair:
            return self._stages(TABLEAUX[self.name], system, lambda node: time_after(t, i + node, dt), start, dt)[0]

        return Advanced(*repeat(step, (x, w), steps))

    @property
    def estimates(self) -> bool:
        return self.name in PAIRS

    def attempt(
        self, system: System, t: Scalar, x: State, w: Vectors, dt: Scalar, watched: Watched, *, unroll: bool
    ) -> Attempt:
        (table, weights), h = PAIRS[self.name], jnp.asarray(dt, x.dtype)
        end, slopes = self._stages(table, system, lambda node: time_after(t, node, dt), (x, w), dt)
        of_state, of_vector = [slope[0] for slope in slopes], [watched(slope[1]) for slope in slopes]
        return Attempt(*end, [(h * weighted(row, of_state), h * weighted(row, of_vector)) for row in weights])

    def _stages(
        self, table: Tableau, system: System, time: Callable[[float], Scalar], start: Pair, dt: Scalar
    ) -> tuple[Pair, list[Pair]]:
        """The end of one step, and the slopes at its stages."""
        h, stage, slopes = jnp.asarray(dt, start[0].dtype), start, []
        for node, row in zip(table.c, (*table.a[1:], table.b), strict=True):
            slopes.append(push(functools.partial(system.right_side, t=time(node)), *stage, self.band))
            parts = zip(start, *slopes, strict=True)
            stage = tuple(z + h * weighted(row, terms) for z, *terms in parts)
        return stage, slopes
