"""The two-copy test of du Plessis (2024): how fast the two passes of the CLV algorithm forget their random starts."""

import functools
from collections.abc import Sequence
from types import ModuleType
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...arguments import whole
from ...arrays import AnyArray, PerMember, Records, Triangle
from ...engine import USUAL_MEMORY, Options, Orbit, Rewinder, Run, Tape, analysis, logarithmic, tape_memory
from ...linalg import in_turn, sines
from ...systems import System
from ..display import Own, Table, brief, good, system_table
from ..result import Result, finish
from .centre import Groups, centre_pair, corrected_columns, parse_correction, parse_groups
from .clvs import Backward, Coefficients
from .distances import fitted_rates, span_distance, spectral_gaps

Columns = Sequence[int] | Sequence[Sequence[int]]
#: The random streams of the second forward copy, and of the two backward ones.
_FORWARD_STREAM, _BACKWARD_STREAMS = 11, (12, 13)


class Convergence(Result):
    """Distances between two independent copies, each the sine of their largest angle. g counts the groups of columns.

    Attributes:
        times: the time elapsed in either pass.
        forward: between the copies of each Gram-Schmidt vector.
        forward_subspaces: between the spans of those vectors, from the first to the end of each group.
        backward: between the copies of each CLV.
        backward_subspaces: between the spans of each group's CLVs.
        uncorrected, uncorrected_subspaces: with the centre correction, those two without it; else None.
        alignment: between the nearest neighbours among one copy's uncorrected CLVs in a group; NaN for a group of one.
        forward_rates, forward_subspace_rates, backward_rates, backward_subspace_rates: exponential rates, fitted until
            the copies meet to round-off; inf where they agree by construction, and NaN if they met too soon to fit.
        forward_gaps, forward_subspace_gaps, backward_gaps, backward_subspace_gaps: the rates that the gaps between
            exponents predict; NaN if that takes an exponent beyond the k-th.
        exponents: the Lyapunov exponents after the transient.
        energy_error: the largest relative error seen.
    """

    times: Float[Array, " m"]
    forward: Float[Array, "... m k"]
    forward_subspaces: Float[Array, "... m g"]
    backward: Float[Array, "... m k"]
    backward_subspaces: Float[Array, "... m g"]
    uncorrected: Float[Array, "... m k"] | None
    uncorrected_subspaces: Float[Array, "... m g"] | None
    alignment: Float[Array, "... m g"]
    forward_rates: Float[Array, "... k"]
    forward_subspace_rates: Float[Array, "... g"]
    backward_rates: Float[Array, "... k"]
    backward_subspace_rates: Float[Array, "... g"]
    forward_gaps: Float[Array, "... k"]
    forward_subspace_gaps: Float[Array, "... g"]
    backward_gaps: Float[Array, "... k"]
    backward_subspace_gaps: Float[Array, "... g"]
    exponents: Float[Array, "... k"]
    energy_error: Float[Array, "..."]

    def table(self) -> Table:
        if not np.any(self.ok):
            return Table((), [])

        def cells(own: Own) -> dict[str, str]:
            rates = {side: getattr(self, f"{side}_subspace_rates") for side in ("forward", "backward")}
            return {f"{side} rates": brief(tuple(np.median(own(v), 0).tolist())) for side, v in rates.items()}

        if table := system_table(self, cells, ["each is the median over a system's orbits, for each group of columns"]):
            return table
        header = ["columns"]
        columns = [[f"{g[0]}-{g[-1]}" if len(g) > 1 else str(g[0]) for g in self.settings["groups"]]]

        def add(title: str, values: AnyArray, form: str) -> None:
            header.append(title)
            columns.append([format(value, form) for value in np.median(good(self, values), 0)])

        for side in ("forward", "backward"):
            add(f"{side} rate", getattr(self, f"{side}_subspace_rates"), ".3g")
            add("gap", getattr(self, f"{side}_subspace_gaps"), ".3g")
            add("last distance", getattr(self, f"{side}_subspaces")[..., -1, :], ".1e")
        notes = ["each is the median over the orbits"] if np.ndim(self.ok) else []
        return Table(header, list(zip(*columns, strict=True)), notes)


class _Copies(Rewinder):
    """Several backward passes at once, so that the tape is read, or computed again, only once."""

    passes: tuple[Backward, ...]

    def step(self, carry: tuple[Coefficients, ...], r: Triangle) -> tuple[Coefficients, ...]:
        return tuple(one.step(own, r) for one, own in zip(self.passes, carry, strict=True))

    def record(self, carry: tuple[Coefficients, ...]) -> Records:
        return {"c": jnp.stack([own.c for own in carry])}


@analysis()
def convergence(
    system: System,
    x0: ArrayLike,
    t: float,
    groups: Columns | None = None,
    *,
    transient: float = 0,
    centre_correction: bool | Columns = False,
    samples: int = 200,
    memory: str | float = USUAL_MEMORY,
    **options: Unpack[Options],
) -> Convergence:
    """Run two copies of each pass of the CLV algorithm along one orbit, for a time `t`, and measure how they meet.

    They meet at the rate at which each converges, so the time that this takes is a sound `transient` for `clvs`.
    `basis` starts the first forward copy.

    Args:
        groups: neighbouring columns with equal exponents, such as `[[1, 2]]`; each other column is a group of its
            own. By default a Hamiltonian's middle pair.
        transient: the forward copies run from `x0`. The backward ones come back from `transient + t` to `transient`.
        centre_correction: as in `clvs`; True takes `groups`, if they are given.
        samples: how many times, evenly spaced in their logarithm.
        memory: as in `clvs`.
    """
    with Run("convergence", system, x0, options, finest={"t": t}) as run:
        steps, skipped = run.steps(t, "t"), run.steps(transient, "transient", or_zero=True)
        parts, correction = _partition(groups, run), parse_correction(centre_correction, run.k)
        if correction is True and groups is not None:
            correction = parts
        samples, limit = min(whole(samples, "samples"), steps), tape_memory(memory)
        run.check_output(samples, 4 * run.k * (run.N + run.k))
        run.note(groups=parts, centre_correction=correction, samples=samples)
        run.expect(2 * steps + skipped)

        # The copies follow one orbit, bit for bit, because one kernel takes both through the same intervals.
        elapsed = logarithmic(samples, steps, run.interval)
        returns = skipped + steps - elapsed[::-1]
        stops = np.union1d(elapsed, [*returns, skipped + steps])
        other = run.start(basis=run.random_basis(run.k, _FORWARD_STREAM))
        second = _walk(run, other, stops[stops <= steps], skipped, limit)[1]
        tape, first, positions = _walk(run, run.start(), stops, skipped, limit)
        orbit, xp = tape.orbit, run.xp

        together = corrected_columns(run, correction, orbit.growth, skipped + steps)
        kinds = (False, True) if correction else (False,)
        copies = _Copies(tuple(Backward(corrects) for corrects in kinds for _ in _BACKWARD_STREAMS))
        carry = tuple(Coefficients.start(run, _triangle(run, s), together) for _ in kinds for s in _BACKWARD_STREAMS)
        c = tape.rewind(copies, carry, at=positions[np.searchsorted(stops[stops >= skipped], returns)])[1]["c"]

        # LAPACK is given the identity in place of a failed member's NaN.
        ok, picked = (orbit.status == 0)[:, None, None, None], np.searchsorted(stops, elapsed)
        identity = np.eye(run.N, run.k, dtype=run.dtype)
        bases = [xp.where(ok, copy["basis"][:, picked], identity) for copy in (first, second)]
        c = [xp.where(ok, copy, identity[: run.k]) for copy in xp.moveaxis(c[:, ::-1], 2, 0)]
        measure = functools.partial(_distances, parts, xp)
        fields = in_turn(measure, (run.size, samples), 1, bases, c) if run.traced else measure(bases, c)
        same_orbit = (first["x"][:, picked] == second["x"][:, picked]).all(-1)[..., None]
        fields |= {name: xp.where(same_orbit, fields[name], np.nan) for name in ("forward", "forward_subspaces")}

        times = run.length(elapsed)
        with np.errstate(all="ignore"):
            growth = orbit.growth - first["growth"][:, np.searchsorted(stops, skipped)]
            fields["exponents"] = run.masked(growth, orbit) / run.length(steps)
            fields |= spectral_gaps(fields["exponents"], parts, run.N, xp)
            for name in ("forward", "forward_subspaces", "backward", "backward_subspaces"):
                stem, rates = name.removesuffix("s"), fitted_rates(times, fields[name], xp)
                fields[f"{stem}_rates"] = xp.where(xp.isinf(fields[f"{stem}_gaps"]), np.inf, rates)
        fields = {name: run.masked(values, orbit).astype(run.dtype) for name, values in fields.items()}
        fields = {"uncorrected": None, "uncorrected_subspaces": None} | fields
        fields["energy_error"] = run.masked(run.energy_error(orbit), orbit)
        return finish(Convergence, run, orbit, {"times": times}, **fields)


def _partition(groups: Columns | None, run: Run) -> Groups:
    """All k columns, in groups."""
    if groups is None:
        centre = centre_pair(run)
        groups = [[centre, centre + 1]] if centre is not None and 0 < centre < run.k - 1 else []
    given = parse_groups(groups, run.k, f"groups is {groups!r}, but it must be")
    alone = [(i,) for i in range(run.k) if not any(i in group for group in given)]
    return tuple(sorted([*given, *alone]))


def _walk(run: Run, orbit: Orbit, stops: np.ndarray, skipped: int, memory: float) -> tuple[Tape, Records, np.ndarray]:
    """A tape that begins `skipped` steps on; the records at all the stops; and the positions of those on the tape."""
    early, late, keep = stops[stops <= skipped], stops[stops > skipped] - skipped, ("x", "basis", "growth")
    tape, schedule = Tape(run, orbit, memory), run.schedule(late)
    if skipped:
        parts = [tape.extend(run.schedule(early), keep)]
        tape = Tape(run, tape.orbit, memory)
    else:
        parts = [{name: getattr(orbit, name)[:, None] for name in keep}]
    if len(late):
        parts.append(tape.extend(schedule, keep))
    records = {name: run.xp.concatenate([part[name] for part in parts], 1) for name in keep}
    return tape, records, np.append(0, schedule.positions)


def _triangle(run: Run, stream: int) -> PerMember:
    """Random upper triangular matrices with unit columns. A heavy diagonal keeps them well conditioned."""
    c = run.xp.triu(run.gaussian(run.k, run.k, stream), 1) / run.k**0.5 + np.eye(run.k, dtype=run.dtype)
    return run.each(c / run.xp.sqrt((c * c).sum(0, keepdims=True)))


def _distances(groups: Groups, xp: ModuleType, bases: list[AnyArray], c: list[AnyArray]) -> Records:
    """From the two copies' bases `(..., N, k)`, and their coefficients: uncorrected, and then any corrected."""

    def spans(pair: list[AnyArray]) -> AnyArray:
        each = ([xp.linalg.qr(copy[..., g[0] : g[-1] + 1])[0] for copy in pair] for g in groups)
        return xp.stack([span_distance(u, v, xp) for u, v in each], -1)

    (first, second), ends = bases, [g[-1] + 1 for g in groups]
    neighbours = sines(c[0][..., :-1], c[0][..., 1:], xp)
    alone = xp.full(neighbours.shape[:-1], np.nan, neighbours.dtype)
    distances = {
        "forward": sines(first, second, xp),
        "forward_subspaces": xp.stack([span_distance(first[..., :end], second[..., :end], xp) for end in ends], -1),
        "backward": sines(c[-2], c[-1], xp),
        "backward_subspaces": spans(c[-2:]),
        "alignment": xp.stack([neighbours[..., g[0] : g[-1]].min(-1) if len(g) > 1 else alone for g in groups], -1),
    }
    if len(c) > 2:
        distances |= {"uncorrected": sines(c[0], c[1], xp), "uncorrected_subspaces": spans(c[:2])}
    return distances
