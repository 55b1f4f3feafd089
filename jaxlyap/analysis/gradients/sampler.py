"""How the ensembles of a family are run: all with the same step and transient, which a pilot run chooses."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ...engine import Series, Settings
from ...systems import Delay, Hamiltonian, Map, System
from .family import Family
from .sample import Sample, follow

#: The default `tol`, by the bytes in a number: averages need less accuracy than single orbits do. A `loose` one is
#: larger still, unless an energy must be kept.
_TOLERANCES, _LOOSE_TOLERANCE = {8: 1e-7, 4: 1e-4}, 1e-5
#: Every orbit is nudged by this share, to part it from any that started with it. That takes ln(1e6) = 14 Lyapunov
#: times, so the default transient has a few more.
_NUDGE, _PARTING = 1e-6, 20
#: An orbit is taken to have run wild if it needs steps this many times shorter than any that the pilot's ended with.
_WILD = 20


@dataclasses.dataclass(frozen=True, eq=False)
class Sampler:
    """Runs each orbit of a family for a `transient`, and then measures its exponents over a time `t`."""

    family: Family
    t: float
    transient: float
    #: The keywords of every run, and the checkpoint that the runs share.
    options: Mapping[str, Any]
    series: Series
    #: The settings of the pilot run.
    pilot: Settings
    #: About the largest exponent, but at least 1/t.
    rate: float
    #: The step, in units of `dt`, below which an orbit has run wild; 0 if that can't be told.
    shortest: float

    @classmethod
    def piloted(
        cls,
        family: Family,
        batch: tuple[System, np.ndarray],
        t: float,
        transient: float | None,
        given: Mapping[str, Any],
        series: Series,
        *,
        loose: bool,
    ) -> Self:
        """The sampler that a short run of this batch suggests. The keywords that were `given` are kept."""
        system, x0 = batch
        options = {"checkpoint": series.checkpoint, **given}
        if system.kind is not Map and system.dt is None and "dt" not in given:
            least = _LOOSE_TOLERANCE if loose and system.kind is not Hamiltonian else 0
            options.setdefault("tol", max(_TOLERANCES[family.dtype.itemsize], least))
        sample, pilot = follow(system, x0, t / 4, options, transient=t / 10)

        chosen = ("k", "tau") if system.kind is Map else ("k", "tau", "dt", "integrator")
        options = {name: pilot[name] for name in chosen} | dict(given)
        options.pop("tol", None)  # the integrator's name holds it, where it still matters
        rate = max(sample.mean()[0] if sample.ok.any() else 0, 1 / t)
        if transient is None:
            transient = float(np.clip(_PARTING / rate, t / 5, 2 * t))
        shortest = float(np.nan_to_num(np.fmin.reduce(sample.next_step))) / _WILD
        return cls(family, t, transient, options, series, pilot, rate, min(shortest, 0.25))

    def run(self, flat: np.ndarray, batches: range, visits: int = 0) -> Sample:
        """The runs of these batches of the family at this theta."""
        system, x0 = self.family.ensemble(flat, batches)
        nudges = [self.family.random(batch).normal(size=(self.family.batch, x0.shape[-1])) for batch in batches]
        return self.measure(system, x0, np.concatenate(nudges), visits)

    def measure(
        self, system: System, x: np.ndarray, nudges: np.ndarray, visits: int = 0, shortest: float = 0
    ) -> Sample:
        """The runs of an ensemble. `nudges` are normal random numbers, shaped like the starts."""
        options = {**self.options, "checkpoint": self.series.checkpoint}
        # A start of zeros can't be nudged, so a little of the transient comes first.
        lead, lead_status = self.transient / 10, np.zeros(len(x), np.int32)
        if lead:
            first, _ = follow(system, x, lead, options, parts=1, visits=2, shortest=shortest)
            lead_status, options["t0"] = first.status, first.times[0, -1]
            if first.ok.any():
                x = np.where(first.ok[:, None], first.states[:, -1], np.nan)
        if system.kind is Delay:  # a history must stay smooth
            points = system.state_layout.copies
            nudges = np.tile(nudges[:, : x.shape[1] // points], points)
        x = x * (1 + _NUDGE * nudges)
        sample, _ = follow(system, x, self.t, options, self.transient - lead, visits=visits, shortest=shortest)
        exponents = np.where(lead_status[:, None], np.nan, sample.exponents)
        return sample._replace(exponents=exponents, status=np.where(lead_status, lead_status, sample.status))
