"""What the chaos indicators share: their result, their sampling, and how an orbit reaches a verdict and stops."""

from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from ...arguments import positive
from ...arrays import AnyArray, Flag, Integer, PerMember, Records, Scalar
from ...engine import Interval, Member, Orbit, Probe, Run, Schedule, every, history_length, logarithmic
from ..display import Own, Table, energy_note, good, system_table
from ..result import Result, finish

#: Gains in ln|w| over the last half to three quarters of a run. Growth like t² gains at most ln 16 = 2.8 there, and so
#: stays below the first. The second, like the two numbers below, is an empirical margin.
_LIKELY, _CERTAIN = 3, 12
#: An orbit that has reached its threshold with its growth in doubt goes on for at most this many times as long.
_PATIENCE = 64
#: An escape stretches vectors as chaos does, so a verdict stands only if the orbit survives this many more intervals.
_GRACE = 16


class Indicator(Result):
    """A chaos indicator against time.

    Attributes:
        times, values: the history. It is NaN after `stop_time`.
        value: the indicator at `stop_time`, or else at the end of the run.
        stop_time: when the threshold was reached; inf if it never was.
        chaotic: whether the threshold, if there is one, was reached, and the vectors grew exponentially.
        undecided: whether they were growing exponentially, but were short of the threshold at `t`; with no threshold,
            short of certainty. It may be None in a result from a file of release 0.1.
        energy_error: the largest relative error seen; NaN for a system that conserves no energy.
    """

    times: Float[Array, " m"]
    values: Float[Array, "... m"]
    value: Float[Array, "..."]
    stop_time: Float[Array, "..."]
    chaotic: Bool[Array, "..."]
    energy_error: Float[Array, "..."]
    undecided: Bool[Array, "..."] | None = eqx.field(default=None, kw_only=True)

    def table(self) -> Table:
        return verdict_table(self, type(self).__name__.upper(), self.value)


def verdicts(result: Any) -> dict[str, np.ndarray]:
    """The orbits that have each verdict. One that failed has none."""
    chaotic = np.asarray(result.chaotic)
    undecided = np.zeros_like(chaotic) if result.undecided is None else np.asarray(result.undecided)
    return {"chaotic": chaotic, "undecided": undecided, "no chaos seen": np.asarray(result.ok) & ~chaotic & ~undecided}


def verdict_table(result: Any, name: str, values: AnyArray, *, pooled: bool = False) -> Table:
    """An indicator's final value and verdict for one orbit, or their summary for each verdict in an ensemble.

    Each system of a sweep gets a row, unless they are to be `pooled`.
    """
    found, notes = verdicts(result), energy_note(result)
    if found["undecided"].any():
        short = "short of the threshold" if result.settings.get("threshold") else "too little to be sure"
        notes.insert(0, f"undecided: growing exponentially, but {short}; run for longer")
    elif result.undecided is None:
        notes.insert(0, "the file doesn't say which orbits were undecided, so they count as no chaos seen")

    def cells(own: Own) -> dict[str, str]:
        counts = {verdict: str(own(orbits).sum()) for verdict, orbits in found.items()}
        return {f"median {name}": f"{np.median(own(values)):.4g}"} | counts

    def row(verdict: str) -> tuple[str, ...]:
        chosen = good(result, found[verdict])
        value, stop = (np.median(good(result, field)[chosen]) for field in (values, result.stop_time))
        count = [f"{chosen.sum()} ({chosen.mean():.1%})"] if np.ndim(result.ok) else []
        return verdict, *count, f"{value:.4g}", f"{stop:.6g}" if stop < np.inf else "-"

    by_system = None if pooled else system_table(result, cells, notes)
    header = ("orbits", f"median {name}", "median stop time") if np.ndim(result.ok) else (name, "stop time")
    return by_system or Table(("verdict", *header), [row(v) for v in found if good(result, found[v]).any()], notes)


class Envelope(NamedTuple):
    """Tells exponential growth from a power law, in any units of time, by how far ln|w| has risen of late.

    The largest ln|w| so far is noted each time that the run doubles in length. The gain is measured from the note
    before last, which is from a quarter to a half of the way through.
    """

    peak: Scalar
    noted_at: Integer
    newer: Scalar
    older: Scalar
    best_gain: Scalar

    def after(self, steps: Integer, growth: Scalar) -> "Envelope":
        peak, due = jnp.maximum(self.peak, growth), steps >= 2 * self.noted_at
        older = jnp.where(due, jnp.where(self.noted_at == 0, peak, self.newer), self.older)
        noted_at, newer = jnp.where(due, steps, self.noted_at), jnp.where(due, peak, self.newer)
        return Envelope(peak, noted_at, newer, older, jnp.maximum(self.best_gain, growth - older))


class Memo(NamedTuple):
    """A gauge's memo: its own part, its reading, the steps that it took to the threshold (or 0), and the growth."""

    own: PyTree
    reading: Scalar
    reached: Integer
    envelope: Envelope
    #: The intervals since the verdict.
    survived: Integer


class Gauge(Probe):
    """An indicator in the loop. Its reading stands still once it has passed `limit`, which may be NaN for never.

    This base has no reading, and only tells whether the first vector grows exponentially.
    """

    stops_early: ClassVar[bool] = True
    #: Whether the indicator falls to its threshold, and is read as a logarithm; otherwise it rises.
    falls: ClassVar[bool] = False

    #: The step at which the transient ends.
    origin: Integer
    limit: Scalar

    @staticmethod
    def begin(run: Run, zero: PerMember) -> PyTree:
        """The gauge's own memo at the start, for the ensemble. `zero` is a wide 0 for each member."""
        return ()

    def measure(self, member: Member, orbit: Orbit, interval: Interval) -> tuple[PyTree, Scalar]:
        """The gauge's own memo and its reading, after an interval."""
        return (), orbit.memo.reading

    def elapsed(self, orbit: Orbit) -> Scalar:
        """The steps since the transient, as a wide float."""
        return (orbit.steps - self.origin).astype(orbit.growth.dtype)

    def update(self, member: Member, orbit: Orbit, interval: Interval) -> Memo:
        memo, steps = orbit.memo, orbit.steps - self.origin
        own, reading = self.measure(member, orbit, interval)
        beyond = reading <= self.limit if self.falls else reading >= self.limit
        earlier = memo.reached > 0
        reached = jnp.where(beyond & ~earlier, steps, memo.reached)
        envelope = memo.envelope.after(steps, jax.lax.stop_gradient(orbit.growth[0]))
        long_enough = self.elapsed(orbit) >= _PATIENCE * reached.astype(orbit.growth.dtype)
        decided = (reached > 0) & ((envelope.best_gain > _CERTAIN) | long_enough)
        survived = memo.survived + decided.astype(reached.dtype)
        return Memo(own, jnp.where(earlier, memo.reading, reading), reached, envelope, survived)

    def record(self, member: Member, orbit: Orbit) -> Records:
        return {"readings": orbit.memo.reading}

    def done(self, orbit: Orbit) -> Flag:
        return orbit.memo.survived > _GRACE


def checked_threshold(run: Run, kind: type[Gauge], threshold: float | None) -> float | None:
    """The keyword, with None for never. It is kept in the settings."""
    if threshold is not None:
        threshold = positive(threshold, "threshold", or_zero=kind.falls) or None
    if kind.falls and threshold is not None and threshold >= 1:
        raise ValueError(f"threshold is {threshold:g}, but {run.title} falls from about 1, so it must be below 1.")
    run.note(threshold=threshold)
    return threshold


def follow(
    run: Run, kind: type[Gauge], start: Orbit, skipped: int, schedule: Schedule, threshold: float | None = None
) -> tuple[Orbit, PerMember, Records]:
    """Run a transient of `skipped` steps, start the vectors afresh, and follow a gauge through a schedule.

    Returns the ensemble, the readings at the schedule's stops, and the fields that give each orbit's verdict.
    """
    zero, none = start.growth[:, 0], start.steps
    memo = Memo(kind.begin(run, zero), zero, none, Envelope(zero, none, zero, zero, zero), none)
    limit = np.nan if threshold is None else threshold

    def gauge(origin: int, limit: float) -> Gauge:
        return kind(np.asarray(origin, none.dtype), np.asarray(np.log(limit) if kind.falls else limit, zero.dtype))

    run.expect(skipped + schedule.length)
    orbit = run.skip(gauge(0, np.nan), start._replace(memo=memo), skipped)._replace(basis=start.basis, memo=memo)
    orbit, records = run.advance(gauge(skipped, limit), orbit, schedule)

    envelope, reached, ok = orbit.memo.envelope, orbit.memo.reached > 0, orbit.status == 0
    certain = envelope.best_gain > _CERTAIN
    growing = certain | (orbit.growth[:, 0] > envelope.older + _LIKELY)
    enough = certain if threshold is None else reached
    stop_time = run.xp.where(reached, run.time(skipped + orbit.memo.reached.astype(zero.dtype)), np.inf)
    verdict = {
        "stop_time": run.masked(stop_time, orbit),
        "chaotic": ok & growing & enough,
        "undecided": ok & growing & ~enough,
        "energy_error": run.masked(run.energy_error(orbit), orbit),
    }
    return orbit, records["readings"], verdict


def values_of(run: Run, kind: type[Gauge], readings: PerMember) -> PerMember:
    """The indicator, from its gauge's readings. One that is NaN puts no NaN into the derivatives."""
    if kind.falls:
        missing = run.xp.isnan(readings)
        readings = run.xp.where(missing, np.nan, run.xp.exp(run.xp.where(missing, 0, readings)))
    return readings.astype(run.dtype)


R = TypeVar("R", bound=Indicator)


def indicate(
    result: type[R],
    run: Run,
    kind: type[Gauge],
    t: float,
    threshold: float | None,
    transient: float,
    samples: int | None,
    save_every: float | None,
) -> R:
    """An indicator against time. A `result` that has the fields for them gets the gauge's logarithms too."""
    steps, skipped = run.steps(t, "t"), run.steps(transient, "transient", or_zero=True)
    stops = _sample_steps(run, steps, samples, save_every)
    schedule = run.schedule(stops) if len(stops) else run.schedule(steps).unrecorded()
    orbit, readings, fields = follow(run, kind, run.start(), skipped, schedule, checked_threshold(run, kind, threshold))

    xp, memo = run.xp, orbit.memo
    last = xp.where(memo.reached > 0, memo.reached, steps)[:, None]
    readings = xp.where(stops[None] < last, readings, xp.where(stops[None] == last, memo.reading[:, None], np.nan))
    for name, found in {"values": readings, "value": memo.reading}.items():
        fields[name] = values_of(run, kind, run.masked(found, orbit))
        if f"log_{name}" in result.__dataclass_fields__:
            fields[f"log_{name}"] = run.masked(found, orbit).astype(run.dtype)
    return finish(result, run, orbit, {"times": run.time(skipped + stops)}, **fields)


def _sample_steps(run: Run, steps: int, samples: int | None, save_every: float | None) -> np.ndarray:
    if save_every is not None:
        if samples is not None:
            raise ValueError("Give samples, for times evenly spaced in the logarithm, or save_every, but not both.")
        spacing = run.steps(save_every, "save_every")
        run.check_output(steps // spacing + 1, 3)
        return every(spacing, steps)[1:]
    samples = history_length(run, samples, steps)
    run.check_output(samples, 3)
    return logarithmic(samples, steps, run.interval)
