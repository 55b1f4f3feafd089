"""Covariant Lyapunov vectors, by the algorithm of Ginelli et al. (2007)."""

from collections.abc import Sequence
from typing import Literal, NamedTuple, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from ...arrays import AnyArray, PerMember, Records, Scalar, Triangle
from ...engine import USUAL_MEMORY, Options, Orbit, Rewinder, Run, Tape, analysis, every, tape_memory
from ...linalg import SMALL, diagonal, orthonormalise_groups, solve_upper
from ...precision import widest_float
from ...systems import Hamiltonian, System
from ..exponents.error_bars import recorded_bars
from ..result import finish
from .centre import centre_pair, corrected_columns, paired, parse_correction, slow_growth
from .clvs_result import CLVs
from .transients import Transients

Length = float | Literal["auto"]


class Coefficients(NamedTuple):
    """The CLVs in the Gram-Schmidt basis, on their way back along a tape."""

    #: Upper triangular, with unit columns.
    c: Triangle
    #: The logarithm of each column's growth backwards so far.
    growth: Float[AnyArray, " k"]
    #: The share of the centre pair's first vector that the correction has taken out of its second so far.
    shear: Scalar
    #: Which columns are kept orthogonal to which, `(k, k)`.
    together: Triangle

    @classmethod
    def start(cls, run: Run, c: PerMember, together: PerMember) -> "Coefficients":
        """From upper triangular matrices `(size, k, k)`."""
        zeros = run.each(np.zeros(run.k, widest_float()))
        return cls(c, zeros, zeros[:, 0], together)


class Backward(Rewinder):
    """C ← R⁻¹C, normalised. With `corrects`, the columns of each group are orthonormalised too."""

    corrects: bool = eqx.field(static=True)
    #: The first column of the centre pair, if there is one.
    centre: int | None = eqx.field(default=None, static=True)

    def step(self, carry: Coefficients, r: Triangle) -> Coefficients:
        c, shear = solve_upper(r, carry.c), carry.shear
        if self.corrects:
            c, u = orthonormalise_groups(c, carry.together)
            norms = diagonal(u)
            if self.centre is not None:
                i = self.centre
                apart = jnp.where(carry.together[i, i + 1], carry.growth[i + 1] - carry.growth[i], 0)
                shear += (u[i, i + 1] / u[i, i]).astype(shear.dtype) * jnp.exp(apart)
        else:
            norms = jnp.sqrt((c * c).sum(0))
            c = c / norms[None]
        return Coefficients(c, carry.growth + jnp.log(norms).astype(carry.growth.dtype), shear, carry.together)

    def record(self, carry: Coefficients) -> Records:
        return {"c": carry.c, "growth": carry.growth, "shear": carry.shear}


@analysis()
def clvs(
    system: System,
    x0: ArrayLike,
    t: float,
    *,
    transient: Length | tuple[Length, Length] = "auto",
    max_transient: float | None = None,
    save_every: float | None = None,
    centre_correction: bool | Sequence[int] | Sequence[Sequence[int]] = False,
    retroactive: bool = False,
    along_flow: bool = False,
    vectors: bool = True,
    memory: str | float = USUAL_MEMORY,
    **options: Unpack[Options],
) -> CLVs:
    """The first `k` covariant Lyapunov vectors, along a time `t` of the orbits from `x0`.

    A forward transient converges the Gram-Schmidt vectors. The orbit then runs for `t` and a backward transient,
    and the CLVs' coefficients come back along it by triangular solves.

    Args:
        transient: one length for both, or `(forward, backward)`. "auto" runs each until two independent copies of the
            vectors agree, and the result says which columns converged. The backward one is at least one step.
        max_transient: where "auto" gives up; by default 100,000 `tau`.
        save_every: the time between samples; by default `tau`. The two ends of `t` are always saved.
        centre_correction: keep the vectors of equal exponents orthonormal, so that their span stays accurate; only
            the first of each group is then covariant. True takes a Hamiltonian's middle pair and any exponents found
            equal. Groups of neighbouring columns may be given instead, such as `[[1, 2]]`.
        retroactive: take the forward transient from the past of `x0`, so that the first sample is at `x0`.
        along_flow: start the Gram-Schmidt vector of the first zero exponent along the flow: the second for a flow or
            for two degrees of freedom, the n-th for n.
        vectors: with False, keep only the coefficients, which is all that angles need.
        memory: a bound on the working storage, beside the result itself. What doesn't fit is computed twice, with
            the same result. Left out, it is half the memory of any GPUs. It doesn't apply under a transform.
    """
    with Run("clvs", system, x0, options, finest={"t": t, "save_every": save_every}, sampled=save_every is None) as run:
        steps, limit = run.steps(t, "t"), tape_memory(memory)
        spacing = run.steps(run.length(run.spacing) if save_every is None else save_every, "save_every")
        transients = Transients(run, transient, max_transient, retroactive=retroactive, along_flow=along_flow)
        correction = parse_correction(centre_correction, run.k)
        run.note(centre_correction=correction, vectors=bool(vectors))
        run.check_output(steps // spacing + 2, run.N + run.k * (run.k + 4 + (2 * run.N if vectors else 0)))
        stops = every(spacing, steps)
        run.expect(steps + sum(length or 0 for length in transients.steps))

        # Forwards: the Gram-Schmidt vectors Q, and a tape of every R.
        start = transients.forward(limit)
        tape, schedule = Tape(run, start, limit), run.schedule(stops)
        samples = tape.extend(schedule, ("x", "growth", "basis") if vectors else ("x", "growth"))
        next_position, next_steps = transients.backward(tape, spacing)
        orbit, (forward, backward) = tape.orbit, transients.steps
        verdict, complaints = transients.verdict(orbit)
        first = 0 if retroactive else forward
        passed = first + steps + backward

        # Backwards: the coefficients C. The identity is as good a start as a random one, and well conditioned.
        together = corrected_columns(run, correction, orbit.growth, passed, verdict["group"])
        centre = centre_pair(run) if centre_pair(run) in range(run.k - 1) else None
        carry = Coefficients.start(run, run.each(np.eye(run.k, dtype=run.dtype)), together)
        at = np.append(schedule.positions, next_position)
        back = tape.rewind(Backward(run.k <= SMALL or bool(correction), centre), carry, at=at[at < tape.length])[1]

        with np.errstate(all="ignore"):
            fields = _fields(run, orbit, samples, back, stops, next_steps, centre)
        stderr, plain = recorded_bars(run, samples["growth"], stops)
        # A dissipative orbit may spend its forward transient far from its attractor, but a conservative one recurs.
        evidence = (orbit.growth, passed)
        if not run.equations.conserves_energy:
            evidence = (run.masked(orbit.growth, orbit) - start.growth, steps + backward)
        lengths = (run.length(forward), run.length(backward))
        run.note(transient=lengths)
        return finish(
            CLVs,
            run,
            orbit,
            {"times": run.time(first + stops), "transient": lengths},
            complaints + _out_of_order(run, orbit, passed, along_flow),
            **fields,
            **verdict,
            stderr=run.masked(stderr, orbit).astype(run.dtype),
            energy_error=run.masked(run.energy_error(orbit), orbit),
            covariant=~run.xp.triu(together, 1).any(-2),
            stability=_stability(run, fields["exponents"], plain, steps, *evidence),
        ).of(system)


def _stability(
    run: Run, exponents: PerMember, stderr: PerMember, steps: int, growth: PerMember, longer: int
) -> PerMember:
    """The sign of each exponent over `steps` if it is significant, or else that of the `growth` over `longer` steps."""

    def sign(growth: PerMember, steps: int) -> PerMember:
        return (growth > slow_growth(steps)).astype(np.int8) - (growth < -slow_growth(steps)).astype(np.int8)

    own = sign(exponents * run.length(steps), steps)
    signs = run.xp.where((own != 0) & (abs(exponents) > 2 * stderr), own, sign(growth, longer))
    return paired(signs, run.xp) if run.equations.kind is Hamiltonian and run.k == run.N else signs


def _out_of_order(run: Run, orbit: Orbit, steps: int, along_flow: bool) -> list[str]:
    """A warning if a Gram-Schmidt vector has clearly outgrown the one before it, which a generic start rules out."""
    if run.traced:
        return []
    growth = orbit.growth[orbit.status == 0]
    overtaken = growth[:, 1:] > growth[:, :-1] + 2 * slow_growth(steps)
    if not overtaken.any():
        return []
    column = int(overtaken.any(0).argmax())
    where = f" in {overtaken[:, column].sum()} of {run.size} orbits" if run.shape else ""
    cause = "The starting vectors may lie in an invariant subspace. Leave basis unset, or lengthen the transient"
    if along_flow:
        cause = "along_flow put the flow in a column whose exponent isn't zero. Leave it off"
    return [f"Column {column + 1} outgrew column {column}{where}, so the CLVs are out of order or mixed. {cause}."]


def _fields(
    run: Run, orbit: Orbit, samples: Records, back: Records, stops: np.ndarray, last: int, centre: int | None
) -> Records:
    """The result's numbers. `back` has one record more than `samples`, `last` steps past the end, unless the tape
    ends there."""
    xp, m = run.xp, len(stops)
    samples, back = ({name: run.masked(v, orbit) for name, v in part.items()} for part in (samples, back))
    growth, elapsed = samples["growth"], run.length(np.maximum(stops, 1))[:, None]
    lengths = run.length(np.append(np.diff(stops), last))[:, None]

    def sampled(span: slice) -> Records:
        own = back["growth"][:, span.start : span.stop + 1]
        if own.shape[1] == span.stop - span.start:  # the tape's end, where the growth backwards starts from 0
            own = xp.concatenate([own, xp.zeros_like(own[:, :1])], 1)
        made = {
            "history": xp.where(stops[span, None] > 0, (growth[:, span] - growth[:, :1]) / elapsed[span], np.nan),
            "local_exponents": xp.diff(own, axis=1) / lengths[span],
        }
        if centre is not None:
            stretch = xp.exp(own[:, :-1, centre] - back["growth"][:, :1, centre + 1])
            made["shear"] = stretch * (back["shear"][:, span] - back["shear"][:, :1])
        if "basis" in samples:
            made["vectors"] = samples["basis"][:, span] @ back["c"][:, span]
        return {name: values.astype(run.dtype, copy=False) for name, values in made.items()}

    return {
        "states": samples["x"],
        "exponents": ((growth[:, -1] - growth[:, 0]) / elapsed[-1, 0]).astype(run.dtype),
        "coefficients": None if "basis" in samples else back["c"][:, :m],
        "vectors": None,
        "shear": None,
    } | run.by_samples(sampled, (samples, back))
