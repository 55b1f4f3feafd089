"""Finite-time Lyapunov exponents, from the singular values of the tangent map (Haller 2001; Shadden et al. 2005)."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from ...arguments import number
from ...arrays import PerMember, Records, Scalar
from ...engine import Interval, Member, Options, Orbit, Run, Status, analysis
from ...linalg import Graded, oriented, positive_qr, singular
from ...systems import System
from ..display import Table, exponent_table
from ..result import Result, finish
from .indicator import Gauge, follow


class Ftle(Result):
    """Finite-time Lyapunov exponents.

    Attributes:
        exponents: ln σ / t for the singular values σ of the tangent map over the time t, descending.
        vectors: the unit perturbations of the start that grow by those factors, as columns. They are orthogonal.
        state: where the orbit ends.
        energy_error: the largest relative error seen; NaN for a system that conserves no energy.
    """

    exponents: Float[Array, "... k"]
    vectors: Float[Array, "... N k"]
    state: Float[Array, "... N"]
    energy_error: Float[Array, "..."]

    def table(self) -> Table:
        return exponent_table(self, ["backwards in time"] if self.settings["backward"] else [])


class Stretch(Gauge):
    """Keeps the product of every interval's R, which has the tangent map's singular values. It has no reading."""

    @staticmethod
    def begin(run: Run, zero: PerMember) -> PyTree:
        k = run.N if run.basis is None else run.k
        return Graded(run.each(np.zeros(k, zero.dtype)), run.each(np.eye(k, dtype=zero.dtype)))

    def measure(self, member: Member, orbit: Orbit, interval: Interval) -> tuple[PyTree, Scalar]:
        return orbit.memo.own.after(interval.r), orbit.memo.reading


@analysis()
def ftle(
    system: System,
    x0: ArrayLike,
    t: float,
    backward: bool = False,
    *,
    transient: float = 0,
    **options: Unpack[Options],
) -> Ftle:
    """The first `k` finite-time Lyapunov exponents over a time `t` from `x0`, with the directions that have them.

    They are accurate for any `t`, and don't depend on `key`. All N vectors are followed, whatever `k` is, unless a
    `basis` is given: the perturbations are then those in the span of its first `k` columns.

    Args:
        backward: go from `t0` to `t0 - t`, as a negative `dt` does too. A map is inverted by Newton's method. One that
            isn't invertible, a delay equation and a stiff linear part are refused.
        transient: a time run first, in the same direction. The exponents and vectors are those of where it ends.
    """
    with Run("ftle", system, x0, finest={"t": t}, **stretching(backward, options)) as run:
        run.note(backward=run.dt < 0)
        steps, skipped = run.steps(t, "t"), run.steps(transient, "transient", or_zero=True)
        orbit, verdict, exponents, vectors = follow_stretch(run, steps, skipped, run.each(np.int32(Status.OK)))
        state, error = run.masked(orbit.x, orbit), verdict["energy_error"]
        return finish(Ftle, run, orbit, {}, exponents=exponents, vectors=vectors, state=state, energy_error=error)


def stretching(backward: bool, options: Options) -> dict[str, Any]:
    """What a run of `Stretch` asks of `Run`. Without `dt` its steps follow the error, that of the vectors too."""
    if not isinstance(backward, bool | np.bool_):
        raise TypeError(f"backward is {backward!r}, but it must be True or False.")
    backward = bool(backward) or number(options.get("dt") or 1, "dt") < 0
    return {"options": options | {"key": 0}, "backward": backward, "searched": True}


def follow_stretch(
    run: Run, steps: int, skipped: int, status: PerMember
) -> tuple[Orbit, Records, PerMember, PerMember]:
    """The ensemble after a transient and so many steps, its verdicts, its exponents, and their vectors."""
    if run.basis is None:
        run, basis = run.with_spare_vectors(), run.random_basis(run.N)
    else:  # they are mixed, since the product is well conditioned only if none starts in an invariant subspace
        basis = run.basis @ positive_qr(run.gaussian(run.k, run.k, 0), np)[0]
    start = run.start(basis=basis)._replace(status=status)
    orbit, _, verdict = follow(run, Stretch, start, skipped, run.schedule(steps).unrecorded())
    logs, vectors = map(run.xp.asarray, _decomposed(orbit.memo.own, basis, orbit.growth, orbit.status == 0))
    rates, vectors = logs[:, : run.k] / run.length(steps), vectors[..., : run.k]
    rates, vectors = (run.masked(values.astype(run.dtype), orbit) for values in (rates, vectors))
    return orbit, verdict, rates, vectors


@jax.jit
@jax.vmap
def _decomposed(product: Graded, basis: PerMember, growth: PerMember, ok: PerMember) -> tuple[PerMember, PerMember]:
    k = len(growth)
    logs, vectors = singular(Graded(jnp.where(ok, product.logs, 0), jnp.where(ok, product.rows, np.eye(k))))
    # Each direction that a map has flattened is a singular value of exactly 0.
    return jnp.where(np.arange(k) < (growth != -np.inf).sum(), logs, -np.inf), oriented(basis @ vectors)
