"""Explicit Runge-Kutta integrators."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..arrays import Integer, Scalar, State, Vectors
from ..systems import System
from ..tracing import Count, computed_once, repeat
from .base import Advanced, Integrator, time_after
from .tableaux import PAIRS, TABLEAUX, Tableau, weighted
from .tangent import Band, push

#: A state and its vectors, or their slopes.
Pair = tuple[Array, Array]

#: With more numbers than this in the vectors, a loop over the stages moves too much memory.
_LARGEST_ROLLED = 160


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

    def attempt(
        self, system: System, t: Scalar, x: State, w: Vectors, dt: Scalar, *, unroll: bool
    ) -> tuple[State, Vectors, list[Pair]]:
        """One step of a scheme in `PAIRS`, and each of its estimates of the errors in `x` and in `w`'s first column."""
        table, weights = PAIRS[self.name]
        h = jnp.asarray(dt, x.dtype)

        def watched(slope: Pair) -> Pair:
            return slope[0], slope[1][:, 0]

        if unroll or w.size > _LARGEST_ROLLED:
            end, slopes = self._stages(table, system, lambda node: time_after(t, node, dt), (x, w), dt)
            parts = list(zip(*map(watched, slopes), strict=True))
            return *end, [(h * weighted(row, parts[0]), h * weighted(row, parts[1])) for row in weights]

        # A loop over the stages compiles f once. It carries the sums that the later stages will need, the next first.
        stages = len(table.b)
        later = np.vstack([table.a[1:], table.b, np.zeros((stages, stages))])
        shares = np.array([later[i : i + stages, i] for i in range(stages)], x.dtype)

        def stage(carry: Any, row: Any) -> tuple[Any, None]:
            (sums, errors), (node, share, weight) = carry, row
            field = functools.partial(system.right_side, t=time_after(t, node, dt))
            slope = computed_once(push(field, x + h * sums[0][0], w + h * sums[0][1], self.band))
            sums = [_plus(total, a, slope) for total, a in zip([*sums[1:], zero], share, strict=True)]
            return (sums, [_plus(total, e, watched(slope)) for total, e in zip(errors, weight, strict=True)]), None

        zero = jnp.zeros_like(x), jnp.zeros_like(w)
        start = [zero] * stages, [watched(zero)] * len(weights)
        sums, errors = lax.scan(stage, start, (table.c, shares, weights.T.astype(x.dtype)))[0]
        return *_plus((x, w), h, sums[0]), [(h * a, h * b) for a, b in errors]

    def _stages(
        self, table: Tableau, system: System, time: Callable[[float], Scalar], start: Pair, dt: Scalar
    ) -> tuple[Pair, list[Pair]]:
        """The end of one step, and the slopes at its stages."""
        h, stage, slopes = jnp.asarray(dt, start[0].dtype), start, []
        for node, row in zip(table.c, (*table.a[1:], table.b), strict=True):
            slopes.append(computed_once(push(functools.partial(system.right_side, t=time(node)), *stage, self.band)))
            parts = zip(start, *slopes, strict=True)
            stage = computed_once(tuple(z + h * weighted(row, terms) for z, *terms in parts))
        return stage, slopes


def _plus(total: Pair, weight: Scalar, term: Pair) -> Pair:
    return total[0] + weight * term[0], total[1] + weight * term[1]
