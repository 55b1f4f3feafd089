"""The Lyapunov spectrum, by the QR method of Benettin, Galgani, Giorgilli and Strelcyn (1980).

The loop factors its k tangent vectors as QR after each interval. Exponent i is the mean rate of ln R[i, i].
"""

import functools
from typing import Any, Unpack

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...engine import Options, Run, history_length, record_history
from ...systems import System
from ..display import Table, exponent_table, good
from ..result import Result, finish
from .error_bars import Growth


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
        samples = history_length(run, samples, steps)
        run.check_output(samples, run.k)
        aim = functools.partial(Growth.aimed, skipped)
        orbit, stops, records = record_history(run, run.start(), skipped, steps, samples, aim)
        growth = records["growth"]

        def running(span: slice) -> Any:
            return (growth[:, span] / run.length(stops[span])[:, None]).astype(run.dtype, copy=False)

        exponents = run.masked(orbit.growth, orbit) / run.length(steps)
        with np.errstate(all="ignore"):
            stderr = orbit.memo.joined(orbit.steps - skipped, orbit.growth, xp).stderr(run)
        rates = {
            "exponents": exponents,
            "stderr": run.masked(stderr, orbit),
            "history": run.by_samples(running, growth),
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
