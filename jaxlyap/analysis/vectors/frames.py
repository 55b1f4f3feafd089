"""Orthonormal Lyapunov vectors at the very state given: backward ones from its past, forward ones from its future."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...arrays import AnyArray, PerMember, Triangle, Vectors
from ...engine import Options, Orbit, Rewinder, Run, Tape, tape_memory
from ...linalg import SMALL, diagonal, orthonormalise, solve_upper
from ...systems import System
from ..result import as_result, warn_of


class Frame(NamedTuple):
    """Orthonormal vectors, and the logarithms of their growth so far."""

    vectors: Vectors
    growth: Float[AnyArray, " k"]


class Pull(Rewinder):
    """Carries orthonormal vectors, written in the tape's bases, to its start: by R⁻¹, or by Rᵀ, the adjoint."""

    adjoint: bool = eqx.field(static=True)

    def step(self, carry: Frame, r: Triangle) -> Frame:
        z = carry.vectors
        if not self.adjoint:
            pulled = solve_upper(r, z)
        else:  # a small product is written out, so that it fuses with the loop
            pulled = (r[:, :, None] * z[:, None]).sum(0) if z.size <= SMALL**2 else r.T @ z
        q, u = orthonormalise(pulled)
        return Frame(q, carry.growth + jnp.log(diagonal(u)).astype(carry.growth.dtype))


def pull(tape: Tape, vectors: PerMember, *, adjoint: bool, until: int = 0) -> Frame:
    """Orthonormal vectors in the basis at the tape's end, carried back to position `until`."""
    growth = tape.run.each(np.zeros(vectors.shape[-1], tape.orbit.growth.dtype))
    return tape.rewind(Pull(adjoint), Frame(vectors, growth), until=until)[0]


class Excursion:
    """A run away from `x0` with all N vectors, which describes the tangent map along the way in both directions.

    Running out and back again wouldn't do, since a chaotic orbit doesn't retrace its steps (du Plessis 2024).
    """

    def __init__(self, run: Run, memory: float, *, past: bool) -> None:
        self.run, self.past = run.reversed() if past else run, past
        if run.resolved < run.N:
            raise ValueError(
                f"{run.title} follows all {run.N} vectors here, but a step of {abs(run.dt):g} resolves only "
                f"{run.resolved} modes of the linear part. Give k={run.N} and no dt, and keep the first columns."
            )
        if run.equations.points:  # the artefacts among a history's N vectors part within a few steps
            self.run = self.run.replace(interval=1)
        self._first = run.random_basis(run.N, stream=2)
        self.tape = Tape(self.run, run.start(basis=self._first), memory)

    def go(self, steps: int) -> None:
        """Go this many steps farther from `x0`."""
        self.tape.extend(self.run.schedule(steps))

    def bring(self, vectors: PerMember) -> Frame:
        """Orthonormal vectors at the far end, carried to `x0` by the tangent map, or from the future by its adjoint."""
        with np.errstate(all="ignore"):
            frame = pull(self.tape, self.tape.orbit.basis.mT @ vectors, adjoint=not self.past)
            return frame._replace(vectors=self.run.masked(self._first @ frame.vectors, self.tape.orbit))

    @property
    def orbit(self) -> Orbit:
        """The far end, with its steps counted on the original run's clock."""
        orbit = self.tape.orbit
        return orbit._replace(steps=-orbit.steps) if self.past else orbit


def vectors_at_start(
    title: str, system: System, x0: ArrayLike, t: float, memory: str | float, options: Options, *, past: bool
) -> Array:
    """Run an excursion into the past or the future of `x0`, and bring vectors back from its far end."""
    with Run(title, system, x0, options, finest={"t": t}, bare=True) as run:
        steps = run.steps(t, "t")
        excursion = Excursion(run, tape_memory(memory), past=past)
        excursion.go(steps)
        vectors = excursion.bring(run.start().basis).vectors
        warn_of(run, excursion.orbit)
        return as_result(vectors.reshape(*run.shape, run.N, run.k))
