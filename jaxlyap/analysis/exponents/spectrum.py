"""The Lyapunov spectrum, by the QR method of Benettin, Galgani, Giorgilli and Strelcyn (1980).

The loop factors its k tangent vectors as QR after each interval, or every few steps where those vary.
Exponent i is the mean rate of ln R[i, i].
"""

import functools
from collections.abc import Callable
from typing import Unpack

import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...arrays import PerMember
from ...engine import Options, analysis, extensible_run, history_length, record_history
from ...systems import System
from ..by_system import Systems
from ..display import Table, exponent_table, good
from ..result import Result, finish
from .attractor import entropy, kaplan_yorke
from .batches import Growth
from .error_bars import kept_bars
from .mean import Mean, mean_of


class Spectrum(Result):
    """Lyapunov exponents, per unit of elapsed time.

    Attributes:
        exponents: in the order of the vectors, which is descending once they have converged.
        stderr: standard errors from the means of 20 consecutive batches, widened where those are correlated. NaN for
            a run of a single interval, and otherwise 0 for an exponent of -inf.
        times, history: the running estimates, at times evenly spaced in the logarithm of the time since the transient.
        energy_error: the largest relative error seen; NaN for a system that conserves no energy.
        state, basis: the final state and vectors, from which a run can go on.
        kaplan_yorke: the Kaplan-Yorke dimension; NaN if the k exponents don't reach a negative sum. If none is
            positive by two standard errors, those as little below zero count as zero.
        entropy: Pesin's bound, the sum of the exponents that are significantly positive: by two standard errors, beyond
            what shear would give. NaN if the last of k < N is still one of them.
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

    def mean(self) -> Mean:
        """The mean `exponents` over the orbits that didn't fail, `stderr` from their scatter, and their `count`.

        A sweep gives a row for each system, over its own starts.
        """
        return mean_of(self)

    def table(self) -> Table:
        median = "median " if np.ndim(self.ok) else ""
        shown: list[tuple[str, Array, Callable, str]] = [("energy error", self.energy_error, np.max, ".1e")]
        if Systems(self).count == 1:
            shown.append((f"{median}Kaplan-Yorke dimension", self.kaplan_yorke, np.median, ".4g"))
            shown.append((f"{median}entropy", self.entropy, np.median, ".4g"))
        notes = []
        for name, field, summary, form in shown:
            values = good(self, field)
            if values.size and np.isfinite(values).all():
                notes.append(f"{name}: {summary(values):{form}}")
        bars = [] if np.ndim(self.ok) else [f"± {bar:.1e}" for bar in np.asarray(self.stderr)]
        return exponent_table(self, notes, stderr=bars)


@analysis()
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
        samples: the length of the history; by default 200, or 0 above 10,000 orbits. With a hundred vectors or so, the
            default samples all fall on whole `tau`, so those of a run shorter than 200 `tau` repeat.
    """
    with extensible_run("spectrum", system, x0, options, t) as run:
        xp, steps, skipped = run.xp, run.steps(t, "t"), run.steps(transient, "transient", or_zero=True)
        sparing, samples = samples is None, history_length(run, samples, steps)
        run.check_output(samples, run.k)
        aim = functools.partial(Growth.aimed, skipped)
        orbit, stops, records = record_history(run, run.start(), skipped, steps, samples, aim, sparing=sparing)
        growth = records["growth"]

        def running(span: slice) -> PerMember:
            return (growth[:, span] / run.length(stops[span])[:, None]).astype(run.dtype, copy=False)

        exponents = run.masked(orbit.growth, orbit) / run.length(steps)
        stderr, plain = kept_bars(run, orbit, orbit.steps - skipped)
        dimension = run.at_once(kaplan_yorke)(exponents, plain, run.N, xp)
        produced = run.at_once(entropy)(exponents, plain, run.N, run.length(steps), run.length(skipped), xp)
        rates = {
            "exponents": exponents,
            "stderr": run.masked(stderr, orbit),
            "history": run.by_samples(running, growth),
            "kaplan_yorke": run.masked(dimension, orbit),
            "entropy": run.masked(produced, orbit),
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
