"""Records at times evenly spaced in their logarithm, in a run that a later call may extend from its checkpoint."""

import math
from collections.abc import Callable

import numpy as np

from ...arguments import whole
from ...arrays import Records
from ..orbit import Orbit, Probe
from ..schedule import logarithmic
from .run import Run

_SAMPLES, _MOST_ORBITS_WITH_HISTORY = 200, 10_000
#: From this N k² on, a QR takes about a millisecond.
_DEAR_QR = 2**21


def history_length(run: Run, samples: int | None, steps: int) -> int:
    """The keyword `samples`, checked, and kept in the settings."""
    if samples is None:
        samples = _SAMPLES if math.prod(run.whole_shape) <= _MOST_ORBITS_WITH_HISTORY else 0
    run.settings["samples"] = min(whole(samples, "samples", least=0), steps)
    return run.settings["samples"]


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

    `aim(orbit, done, total)` gives the probe, and the ensemble with its memo, for going on from `done` steps to
    `total`. It is asked again for each call that extended the checkpoint. With `sparing`, a run whose QRs are dear
    makes none for the records alone, and if it is short, repeats some records instead.
    """
    stages = run.journal.stages(t=steps, samples=samples)
    run.expect(skipped + steps)
    orbit = run.skip(*aim(orbit, 0, 1), skipped)
    done, stops, records = 0, np.zeros(0, np.int64), dict[str, np.ndarray]()
    for stage in stages:
        wanted = logarithmic(stage["samples"], stage["t"], run.interval)
        if sparing and run.N * run.k**2 >= _DEAR_QR:
            wanted = np.minimum(-(-wanted // run.interval) * run.interval, stage["t"])
        new, kept = wanted[wanted > done], _nearest(stops, wanted[wanted <= done])
        schedule = run.schedule(new - done) if len(new) else run.schedule(stage["t"] - done).unrecorded()
        orbit, made = run.advance(*aim(orbit, done, stage["t"]), schedule)
        records = {n: np.concatenate([records[n][:, kept], made[n]], 1) for n in made} if len(kept) else made
        done, stops = stage["t"], np.append(stops[kept], new)
    if len(stages) > 1:
        run.settings["extended_from"] = [run.length(stage["t"]) for stage in stages[:-1]]
    return orbit, stops, records


def _nearest(have: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """For each of the `wanted` steps, as far as there are enough, the index of a different one near it in `have`."""
    order = np.arange(min(len(have), len(wanted)))
    apart = np.maximum.accumulate(np.searchsorted(have, wanted[: len(order)]) - order)
    return np.minimum(apart, len(have) - len(order)) + order
