"""The Lyapunov spectrum, by the QR method of Benettin, Galgani, Giorgilli and Strelcyn (1980)."""

import math
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...arguments import whole
from ...engine import Interval, Member, Options, Orbit, Probe, Run, logarithmic
from ...systems import System
from ..display import Table, exponent_table, good
from ..result import Result, finish
from .error_bars import BATCHES, Batches

_SAMPLES, _MOST_ORBITS_WITH_HISTORY = 200, 10_000


class Spectrum(Result):
    """Lyapunov exponents, per unit of elapsed time.

    Attributes:
        exponents: in the order of the vectors, which is descending once they have converged.
        stderr: standard errors from the means of 20 consecutive batches; NaN for a run of a single interval.
        times, history: the running estimates, at times evenly spaced in the logarithm of the time since the transient.
        energy_error: the largest relative error seen; NaN for a system that conserves no energy.
        state, basis: the final state and vectors, from which a run can go on.
        kaplan_yorke: the Kaplan-Yorke dimension; NaN if the k exponents don't reach a negative sum. If none is
            positive by two standard errors, those as little below zero count as zero.
        entropy: the sum of the positive exponents, Pesin's bound; NaN if the last of k < N is still positive.
    """

    exponents: Float[Array, "... k"]
    stderr: Float[Array, "... k"]
    times: Float[Array, " m"]
    history: Float[Array, "... m k"]
    energy_error: Float[Array, "..."]
    state: Float[Array, "... N"]
    basis: Float[Array, "... N k"]
    kaplan_yorke: Float[Array, "..."]
    entropy: Float[Array, "..."]

    def table(self) -> Table:
        shown = (
            ("energy error", self.energy_error, np.max, ".1e"),
            ("Kaplan-Yorke dimension", self.kaplan_yorke, np.median, ".4g"),
            ("entropy", self.entropy, np.median, ".4g"),
        )
        found = [(name, good(self, values), pick, form) for name, values, pick, form in shown]
        notes = [f"{name}: {pick(v):{form}}" for name, v, pick, form in found if v.size and np.isfinite(v).all()]
        bars = [] if np.ndim(self.ok) else [f"± {bar:.1e}" for bar in np.asarray(self.stderr)]
        return exponent_table(self, notes, stderr=bars)


class _Growth(Probe):
    #: The step at which the transient ends; and batch n ends `offset + n * batch` steps after that.
    origin: Any
    offset: Any
    batch: Any

    def update(self, member: Member, orbit: Orbit, interval: Interval) -> Any:
        steps = orbit.steps - self.origin
        closes = steps >= self.offset + (orbit.memo.count + 1) * self.batch
        joined = orbit.memo.joined(steps, orbit.growth, jnp)
        return Batches(*(jnp.where(closes, new, old) for new, old in zip(joined, orbit.memo, strict=True)))

    def record(self, member: Member, orbit: Orbit) -> dict[str, Any]:
        return {"growth": orbit.growth}


def spectrum(
    system: System,
    x0: ArrayLike,
    t: float,
    *,
    transient: float = 0,
    samples: int | None = None,
    **options: Unpack[Options],
) -> Spectrum:
    """The first `k` Lyapunov exponents of the orbits from `x0`, averaged over a time `t`.

    With the same `checkpoint` and a larger `t`, an earlier call is extended.

    Args:
        transient: a time run first, with the vectors, and not counted.
        samples: the length of the history; by default 200, or 0 above 10,000 orbits.
        options: the common keywords; see `Options`.
    """
    with Run("spectrum", system, x0, options, finest={"t": t}) as run:
        xp, steps, skipped = run.xp, run.steps(t, "t"), run.steps(transient, "transient", or_zero=True)
        if samples is None:
            samples = _SAMPLES if math.prod(run.part.shape) <= _MOST_ORBITS_WITH_HISTORY else 0
        samples = run.settings["samples"] = min(whole(samples, "samples", least=0), steps)
        run.check_output(samples, run.k)
        run.progress.expect(run.size * (skipped + steps))
        orbit, stops, growth = _run_stages(run, skipped, run.journal.stages(t=steps, samples=samples))

        def running(span: slice) -> Any:
            return (growth[:, span] / run.length(stops[span])[:, None]).astype(run.dtype, copy=False)

        exponents = run.masked(orbit.growth, orbit) / run.length(steps)
        with np.errstate(all="ignore"):
            stderr = orbit.memo.joined(orbit.steps - skipped, orbit.growth, xp).stderr(run)
        rates = {
            "exponents": exponents,
            "stderr": run.masked(stderr, orbit),
            "history": run.journal.by_samples(running, growth),
            "kaplan_yorke": run.masked(_kaplan_yorke(exponents, stderr, run.N, xp), orbit),
            "entropy": _entropy(exponents, run.N, xp),
        }
        return finish(
            Spectrum,
            run,
            orbit,
            {"times": run.time(skipped + stops)},
            **{name: values.astype(run.dtype, copy=False) for name, values in rates.items()},
            energy_error=run.masked(run.energy_error(orbit), orbit),
            state=run.masked(orbit.x, orbit),
            basis=run.masked(orbit.basis, orbit),
        )


def _run_stages(run: Run, skipped: int, stages: list[dict[str, int]]) -> tuple[Orbit, np.ndarray, Any]:
    """The final ensemble, the history's steps, and the growth at those. Each stage extends the one before."""
    orbit = run.start()
    origin, zero = (np.asarray(n, orbit.steps.dtype) for n in (skipped, 0))
    empty = Batches(orbit.steps, orbit.steps, orbit.growth, orbit.growth)
    orbit = run.skip(_Growth(origin, zero, np.ones_like(zero)), orbit._replace(memo=empty), skipped)
    done, stops, growth = 0, np.zeros(0, np.int64), np.zeros(0)
    for stage in stages:
        steps, offset = stage["t"], 0
        batch = -(-steps // BATCHES)
        if 2 * done < steps:  # much shorter batches would bias the error bars, so the earlier ones become one
            orbit = orbit._replace(memo=empty)
        if done >= batch:
            with np.errstate(all="ignore"):
                orbit = orbit._replace(memo=orbit.memo.joined(orbit.steps - skipped, orbit.growth, np))
            offset = done - int(orbit.memo.count.max()) * batch
        wanted = logarithmic(stage["samples"], steps, run.interval)
        new = wanted[wanted > done]
        schedule = run.schedule(new - done) if len(new) else run.schedule(steps - done).unrecorded()
        probe = _Growth(origin, *(np.asarray(n, origin.dtype) for n in (offset, batch)))
        orbit, records = run.advance(probe, orbit, schedule)
        kept = _nearest(stops, wanted[wanted <= done])
        growth = np.concatenate([growth[:, kept], records["growth"]], 1) if len(kept) else records["growth"]
        done, stops = steps, np.append(stops[kept], new)
    if len(stages) > 1:
        run.settings["extended_from"] = [run.length(stage["t"]) for stage in stages[:-1]]
    return orbit, stops, growth


def _nearest(have: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each of the `wanted` steps, as far as there are enough, the index of a different one near it in `have`."""
    order = np.arange(min(len(have), len(wanted)))
    apart = np.maximum.accumulate(np.searchsorted(have, wanted[: len(order)]) - order)
    return np.minimum(apart, len(have) - len(order)) + order


def _kaplan_yorke(exponents: Any, stderr: Any, length: int, xp: Any) -> Any:
    """j + (λ1 + ... + λj) / |λ(j+1)| for the last j whose sum isn't negative: each exponent adds a share of 0 to 1."""
    # The zero exponents of a cycle or a torus may come out just below zero, and each would cost up to a dimension.
    # In chaos a positive exponent outweighs them, and they are left alone.
    noise = 2 * stderr + 16 * np.finfo(exponents.dtype).eps * abs(exponents).max(-1, keepdims=True)
    chaotic = (exponents > noise).any(-1, keepdims=True)
    exponents = xp.where(~chaotic & (-exponents < noise), xp.maximum(exponents, 0), exponents)
    ordered = -xp.sort(-exponents, axis=-1)
    before = xp.cumsum(ordered, axis=-1) - ordered
    shares = xp.where(ordered >= 0, 1, xp.clip(before / xp.where(ordered < 0, -ordered, 1), 0, 1))
    known = (exponents.sum(-1) < 0) | (exponents.shape[-1] == length)
    return xp.where(known, shares.sum(-1), np.nan)


def _entropy(exponents: Any, length: int, xp: Any) -> Any:
    known = (exponents.min(-1) <= 0) | (exponents.shape[-1] == length)
    return xp.where(known, xp.maximum(exponents, 0).sum(-1), np.nan)
