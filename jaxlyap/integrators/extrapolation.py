"""The midpoint rule, extrapolated to a step of zero (Gragg 1965; Bulirsch and Stoer 1966).

It needs about as many evaluations as a Runge-Kutta pair for the same error. But each is added to one sum rather than to
a dozen, and a step is a short loop, so a small system runs and compiles several times faster.
"""

import functools
import math
from fractions import Fraction
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import Integer, Scalar, State, Vectors
from ..systems import System
from ..tracing import Count, repeat
from .base import Advanced, Attempt, Integrator, Pair, time_after
from .tangent import Band, push

#: The order of each scheme.
EXTRAPOLATIONS = {"gbs10": 10}


def _weights(counts: list[int]) -> np.ndarray:
    """Of the results with so many substeps, in the value at 0 of their polynomial in the square of the substep."""
    return np.array([math.prod(Fraction(n * n, n * n - m * m) for m in counts if m != n) for n in counts])


class Extrapolation(Integrator):
    """A step is taken in 2, 4, 6, ... substeps. Leaving the first of those out gives the estimate of its error."""

    band: Band | None = eqx.field(static=True)

    def __init__(self, name: str, band: Band | None) -> None:
        self.name, self.order, self.band = name, EXTRAPOLATIONS[name], band
        self.evaluations = (self.order // 2) ** 2 + 1

    @property
    def estimates(self) -> bool:
        return True

    def advance(
        self, system: System, t: Scalar, x: State, w: Vectors, dt: Scalar, steps: Count, *, unroll: bool
    ) -> Advanced:
        def step(i: Integer, start: Pair) -> Pair:
            return self.attempt(system, time_after(t, i, dt), *start, dt, unroll=unroll)[:2]

        return Advanced(*repeat(step, (x, w), steps))

    def attempt(self, system: System, t: Scalar, x: State, w: Vectors, dt: Scalar, *, unroll: bool) -> Attempt:
        def slope(node: Scalar, x: State, w: Vectors) -> Pair:
            return push(functools.partial(system.right_side, t=time_after(t, node, dt)), x, w, self.band)

        # The state is carried as its change, whose round-off is far smaller.
        def sequence(sums: tuple[Pair, Pair], row: tuple[Any, ...]) -> tuple[tuple[Pair, Pair], None]:
            count, share, weight, error = row
            h = jnp.asarray(dt, x.dtype) * share.astype(x.dtype)

            def substep(i: Integer, pairs: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
                older, newer = pairs
                return newer, _plus(older, 2 * h, slope((i + 1) * share, x + newer[0], newer[1]))

            begun = (jnp.zeros_like(x), w), (h * first[0], w + h * first[1])
            end = lax.fori_loop(0, count - 1, substep, begun)[1] if not unroll or count > 2 else substep(0, begun)[1]
            return (_plus(sums[0], weight, end), _plus(sums[1], error, (end[0], end[1][:, :1]))), None

        counts, first = list(range(2, self.order + 1, 2)), slope(0, x, w)
        weights = _weights(counts), _weights(counts) - np.append(0, _weights(counts[1:]))
        rows = np.array(counts), 1 / np.array(counts), *(row.astype(x.dtype) for row in weights)
        zeros = [(jnp.zeros_like(x), jnp.zeros_like(part)) for part in (w, w[:, :1])]
        sums = zeros[0], zeros[1]
        for row in zip(*rows, strict=True) if unroll else ():
            sums = sequence(sums, row)[0]
        (change, end), error = sums if unroll else lax.scan(sequence, sums, rows)[0]
        return Attempt(x + change, end, [(error[0], error[1].sum(1))])


def _plus(total: Pair, weight: Scalar, term: Pair) -> Pair:
    return total[0] + weight * term[0], total[1] + weight * term[1]
