"""Records at times evenly spaced in their logarithm, in a run that a later call may extend from its checkpoint."""

import math
from collections.abc import Callable

import numpy as np

from ...arguments import whole
from ...arrays import PerMember, Records
from ..orbit import Orbit
from ..probe import Probe
from ..schedule import logarithmic
from ..storage.checkpoint_file import Index
from ..storage.journal import Stage
from .resuming import same_equations
from .run import Run

_SAMPLES, _MOST_ORBITS_WITH_HISTORY = 200, 10_000
#: From this N k² on, a QR takes about a millisecond.
_DEAR_QR = 2**21
#: To test a checkpoint's equations, at most this many intervals are run again.
_MOST_REPLAYED = 100


def history_length(run: Run, samples: int | None, steps: int) -> int:
    """The keyword `samples`, checked, and kept in the settings."""
    if samples is None:
        samples = _SAMPLES if math.prod(run.whole_shape) <= _MOST_ORBITS_WITH_HISTORY else 0
    samples = min(whole(samples, "samples", least=0), steps)
    run.note(samples=samples)
    return samples


def stage_stops(stage: Stage, interval: int, length: int, k: int, *, sparing: bool) -> np.ndarray:
    """The steps at which one call wants records, for `k` vectors of this length."""
    stops = logarithmic(stage["samples"], stage["t"], interval)
    if stage.get("sparing", sparing) and length * k**2 >= _DEAR_QR:
        return np.minimum(-(-stops // interval) * interval, stage["t"])
    return stops


def record_history(
    run: Run,
    orbit: Orbit,
    skipped: int,
    steps: int,
    samples: int,
    aim: Callable[[Orbit, int, int], tuple[Probe, Orbit]],
    *,
    sparing: bool = False,
) -> tuple[Orbit, np.ndarray, Records]:
    """Run a transient of `skipped` steps, and then `steps` more. Returns the ensemble, the stops, and their records.

    Usually that is one `run.skip` and one `run.advance`. A checkpoint that has been extended has a *stage* for each
    call, and they are gone through in turn.

    Args:
        samples: how many records to make.
        aim: `aim(orbit, done, total)` gives the probe, and the ensemble with its memo, for a stage that goes from
            `done` steps after the transient to `total`.
        sparing: whether a run with large QRs makes its records only where it orthonormalises anyway. Some of a short
            run's then repeat.
    """
    probe, start = aim(orbit, 0, 1)

    def stops_of(stage: Stage) -> np.ndarray:
        return stage_stops(stage, run.interval, run.N, run.k, sparing=sparing)

    def suits(found: Index) -> bool:
        def replay(orbit: Orbit, count: int) -> PerMember:
            stops = stops_of(found["stages"][0])[:count]
            schedule = run.schedule(stops[stops <= _MOST_REPLAYED * run.interval])
            return run.advance(*aim(run.skip(probe, orbit, 0), 0, steps), schedule)[1]["growth"]

        return same_equations(run, found, start, skipped > 0, replay)

    stages = run.driver.journal.stages({"t": steps, "samples": samples}, suits)
    run.expect(skipped + steps)
    orbit = run.skip(probe, start, skipped)
    done, stops, records = 0, np.zeros(0, np.int64), dict[str, np.ndarray]()
    for stage in stages:
        wanted = stops_of(stage)
        new, kept = wanted[wanted > done], _nearest(stops, wanted[wanted <= done])
        schedule = run.schedule(new - done) if len(new) else run.schedule(stage["t"] - done).unrecorded()
        orbit, made = run.advance(*aim(orbit, done, stage["t"]), schedule)
        if len(kept):
            made = {name: np.concatenate([records[name][:, kept], made[name]], 1) for name in made}
        done, stops, records = stage["t"], np.append(stops[kept], new), made
    if len(stages) > 1:
        run.note(extended_from=[run.length(stage["t"]) for stage in stages[:-1]])
    return orbit, stops, records


def _nearest(have: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each of the `wanted` steps, as far as there are enough, the index of a different one near it in `have`."""
    order = np.arange(min(len(have), len(wanted)))
    apart = np.maximum.accumulate(np.searchsorted(have, wanted[: len(order)]) - order)
    return np.minimum(apart, len(have) - len(order)) + order
