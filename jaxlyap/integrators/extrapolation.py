"""A symmetric rule of order 2, extrapolated to a step of zero (Gragg 1965; Bulirsch and Stoer 1966).

The rule is leapfrog if H splits, and otherwise the midpoint rule, which costs twice as much. That needs about as many
evaluations as a Runge-Kutta pair for the same error. But each is added to one sum rather than to a dozen, and a step is
a few short loops, so a small system runs and compiles several times faster. Both rules evaluate at both ends of a
step, so that no sudden change escapes the estimate of the error.
"""

import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..arrays import Integer, Scalar, State, Vectors
from ..precision import wide
from ..systems import Hamiltonian, System
from ..tracing import Count, repeat
from .base import Advanced, Attempt, Integrator, Pair, Watched, time_after
from .separability import Splitting
from .tableaux import weighted
from .tangent import Band, push

EXTRAPOLATED = "gbs10"
#: The numbers of substeps in which a step is taken. Each adds two to the order.
_COUNTS = (1, 2, 3, 4, 5)

#: From the number of substeps and its inverse: the change in the state, whose round-off is small, and the vectors.
Rule = Callable[[Integer, Scalar], Pair]


def _weights(counts: tuple[int, ...]) -> np.ndarray:
    """Of the results with so many substeps, in the value at 0 of their polynomial in the square of the substep."""
    return np.array([math.prod(Fraction(n * n, n * n - m * m) for m in counts if m != n) for n in counts])


class Extrapolation(Integrator):
    """A step is taken several times, in ever more substeps. Leaving the first out gives the estimate of its error."""

    band: Band | None = eqx.field(static=True)
    splitting: Splitting | None = eqx.field(static=True)

    def __init__(self, band: Band | None, splitting: Splitting | None) -> None:
        self.name, self.order, self.band, self.splitting = EXTRAPOLATED, 2 * len(_COUNTS), band, splitting
        self.evaluations = sum(_COUNTS) * (1 if splitting else 2) + 1

    @property
    def step_ratio(self) -> float:
        return sum(_COUNTS) / 7

    @property
    def estimates(self) -> bool:
        return True

    def advance(
        self, system: System, t: Scalar, x: State, w: Vectors, dt: Scalar, steps: Count, *, unroll: bool
    ) -> Advanced:
        def step(i: Integer, start: Pair) -> Pair:
            now, written_out = time_after(t, i, dt), unroll or steps.most is not None
            return self.attempt(system, now, *start, dt, lambda w: w.sum(1), unroll=written_out)[:2]

        return Advanced(*repeat(step, (x, w), steps))

    def attempt(
        self, system: System, t: Scalar, x: State, w: Vectors, dt: Scalar, watched: Watched, *, unroll: bool
    ) -> Attempt:
        if self.splitting:
            rule = _leapfrog(cast(Hamiltonian, system), self.splitting, t, (x, w), dt)
        else:
            rule = _midpoint(system, self.band, t, (x, w), dt)

        def sequence(row: tuple[Integer, Scalar]) -> tuple[State, Vectors, State]:
            change, end = rule(*row)
            return change, end, watched(end)

        rows = np.array(_COUNTS), 1 / np.array(_COUNTS)
        if unroll:
            changes, ends, seen = zip(*map(sequence, zip(*rows, strict=True)), strict=True)
        else:  # the sequences don't depend on each other, so a back end may run them side by side
            changes, ends, seen = map(jnp.unstack, lax.map(sequence, rows))
        weights = _weights(_COUNTS).astype(float)
        errors = (_weights(_COUNTS) - np.append(0, _weights(_COUNTS[1:]))).astype(float)
        error = weighted(errors, changes), weighted(errors, seen)
        return Attempt(x + weighted(weights, changes), weighted(weights, ends), [error])


def _midpoint(system: System, band: Band | None, t: Scalar, start: Pair, dt: Scalar) -> Rule:
    """Gragg's rule: the midpoint rule in half substeps, smoothed at the end. A pair is the state's change, and w."""

    @jax.jit
    def slope(node: Scalar, z: Pair) -> Pair:
        return push(functools.partial(system.right_side, t=time_after(t, node, dt)), start[0] + z[0], z[1], band)

    origin = jnp.zeros_like(start[0]), start[1]
    first = slope(wide(0), origin)

    def rule(count: Integer, share: Scalar) -> Pair:
        h = jnp.asarray(dt * share, start[0].dtype)

        def half(i: Integer, pairs: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
            older, newer = pairs
            return newer, _plus(older, jnp.where(i < 2 * count - 1, h, h / 2), slope((i + 1) * share / 2, newer))

        pairs = origin, _plus(origin, h / 2, first)
        if isinstance(count, np.integer):
            a, b = lax.fori_loop(0, 2 * count, half, pairs)
        else:  # two halves leave each array in its place, so that none is copied
            a, b = lax.fori_loop(0, count, lambda i, pairs: half(2 * i + 1, half(2 * i, pairs)), pairs)
        return (a[0] + b[0]) / 2, (a[1] + b[1]) / 2

    return rule


def _leapfrog(system: Hamiltonian, bands: Splitting, t: Scalar, start: Pair, dt: Scalar) -> Rule:
    """Half a kick, then drifts and kicks, the last a half too. There is a pair for q and a pair for p."""
    energy = system.value
    (q, p), (dq, dp) = (jnp.split(part, 2) for part in start)

    @jax.jit
    def velocity(z: Pair) -> Pair:
        return push(lambda p: jax.grad(energy, 1)(q, p, t), p + z[0], z[1], bands.velocity)

    @jax.jit
    def slope(node: Scalar, z: Pair) -> Pair:
        return push(lambda q: jax.grad(energy, 0)(q, p, time_after(t, node, dt)), q + z[0], z[1], bands.force)

    origin = (jnp.zeros_like(q), dq), (jnp.zeros_like(p), dp)
    first = slope(wide(0), origin[0])

    def rule(count: Integer, share: Scalar) -> Pair:
        h = jnp.asarray(dt * share, q.dtype)

        def substep(i: Integer, pairs: tuple[Pair, Pair]) -> tuple[Pair, Pair]:
            places = _plus(pairs[0], h, velocity(pairs[1]))
            return places, _plus(pairs[1], jnp.where(i < count - 1, -h, -h / 2), slope((i + 1) * share, places))

        pairs = origin[0], _plus(origin[1], -h / 2, first)
        once = isinstance(count, np.integer) and count == 1
        change, end = zip(*(substep(0, pairs) if once else lax.fori_loop(0, count, substep, pairs)), strict=True)
        return jnp.concatenate(change), jnp.concatenate(end)

    return rule


def _plus(total: Pair, weight: Scalar, term: Pair) -> Pair:
    return total[0] + weight * term[0], total[1] + weight * term[1]
