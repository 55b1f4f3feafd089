"""The orbit itself."""

from typing import ClassVar, Unpack

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...arrays import Records
from ...engine import Member, Options, Orbit, Probe, Run, analysis, every
from ...systems import System
from ..display import Table, energy_note
from ..result import Result, finish


class Trajectory(Result):
    """States along an orbit. After a failure they are NaN.

    Attributes:
        times: from the end of the transient to the end of the run.
        states: the state at each time; for a `Delay`, x(t) alone.
        past: for a `Delay`, x(t - delays[i]) at each time; else None.
        energy_error: |H - H(x0)| relative to |H(x0)|, or to the kinetic energy if H(x0) is next to zero. NaN for a
            system that conserves no energy.
    """

    times: Float[Array, " m"]
    states: Float[Array, "... m N"]
    energy_error: Float[Array, "... m"]
    past: Float[Array, "... m delay N"] | None = eqx.field(default=None, kw_only=True)

    def table(self) -> Table:
        return Table((), [], energy_note(self, "largest energy error"))


class States(Probe):
    """Records the state, and the error in the energy."""

    dense: ClassVar[bool] = True

    def record(self, member: Member, orbit: Orbit) -> Records:
        shown = member.setup.system.observed(member.parameters, orbit.x)
        return shown | {"drift": abs(orbit.energy.now - orbit.energy.start)}


@analysis(without=["k", "basis"])
def trajectory(
    system: System,
    x0: ArrayLike,
    t: float,
    *,
    save_every: float | None = None,
    transient: float = 0,
    **options: Unpack[Options],
) -> Trajectory:
    """Integrate from `x0` for a time `t`, saving the first state, one every `save_every`, and the last.

    `save_every` is by default `tau`.
    """
    finest = {"t": t, "save_every": save_every}
    with Run("trajectory", system, x0, options, vectors=0, finest=finest, sampled=save_every is None) as run:
        steps, skipped = run.steps(t, "t"), run.steps(transient, "transient", or_zero=True)
        spacing = run.steps(run.length(run.spacing) if save_every is None else save_every, "save_every")
        run.check_output(steps // spacing + 2, run.equations.present * (2 if run.equations.points else 1) + 1)
        stops = skipped + every(spacing, steps)
        orbit, records = run.advance(States(), run.start(), run.schedule(stops))
        drift, scale = records.pop("drift"), run.energy_scale(orbit)[:, None]
        with np.errstate(all="ignore"):
            error = run.by_samples(lambda span: drift[:, span] / scale, drift)
        return finish(Trajectory, run, orbit, {"times": run.time(stops)}, **records, energy_error=error)
