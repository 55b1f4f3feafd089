"""Run the loop on concrete values: in short calls from Python, so that progress shows and Ctrl-C answers.

A call ends only where an interval does, and members never mix, so no result depends on the timing.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ..loop import Orbit, Probe, Setup, blank, run_rows
from ..progress import Progress
from ..schedule import Schedule
from ..storage.journal import Journal
from .kernel import Kernel, devices, kernel_for, workers
from .plan import Signature, choose_plan, survey

#: The time that one call should take.
_SECONDS = 0.1
#: The records of one call take at most about this many bytes, and at most this many rows.
_BLOCK_BYTES, _DENSE_ROWS, _SPARSE_ROWS = 2**22, 2048, 32
#: Tiles that go through the schedule together, for each worker. Their finished members are dropped between calls.
_WAVE = 32


class _Place(NamedTuple):
    """How far a run has come: the wave of members `first` to `last` has done `offset` intervals of row `row`."""

    first: int
    last: int
    row: int
    offset: int
    orbit: Orbit
    running: np.ndarray
    records: dict[str, np.ndarray]


def prepare(
    f: Callable[..., Any], arguments: Callable[[int], Any], members: int, k: int, *, dense: bool, fusable: bool = True
) -> tuple[Kernel, int, Any]:
    """The kernel for `f`, the rows that it takes in a call, and the shapes of its records.

    `f` returns its records second. `arguments(rows)` gives its `(shared, own)` for a call of that many rows.
    """
    found = survey(f, Signature.of(*arguments(1)))
    plan = choose_plan(found, members, k, platform=devices()[0].platform, fusable=fusable)
    records = found.results[1]
    size = plan.width * sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(records))
    most = _DENSE_ROWS if dense and members <= _DENSE_ROWS * 8 else _SPARSE_ROWS
    block = int(np.clip(_BLOCK_BYTES // max(size, 1), 1, most))
    return kernel_for(f, plan, Signature.of(*arguments(block))), block, records


def advance(
    setup: Setup,
    parameters: list[Any],
    probe: Probe,
    orbit: Orbit,
    schedule: Schedule,
    stops: dict[str, np.ndarray],
    progress: Progress,
    journal: Journal,
) -> tuple[Orbit, dict[str, np.ndarray]]:
    """Take an ensemble through a schedule. `stops` overrides the schedule's stops for the records that it names."""
    members, _, k = orbit.basis.shape
    counter = orbit.steps.dtype

    def arguments(rows: int) -> Any:
        return (setup, probe, (np.zeros(rows, counter),) * 2), (parameters, orbit)

    kernel, block, shapes = prepare(
        run_rows, arguments, members, k, dense=probe.dense, fusable=setup.integrator.fusable
    )
    kept = {name: np.flatnonzero(stops.get(name, schedule.stops)) for name in shapes}
    records = {name: journal.full((members, len(kept[name]), *s.shape[1:]), blank(s)) for name, s in shapes.items()}
    wave = kernel.plan.width * _WAVE * workers()
    longest = schedule.length / 16 if probe.stops_early and members > kernel.plan.width else np.inf
    progress.expect(members * schedule.length)

    def call(place: _Place) -> _Place:
        first, last, row, offset, orbit, running, records = place
        rows, whole, work = _next_rows(schedule, row, offset, block, min(kernel.budget, longest), cut=not probe.pauses)
        spans = {name: slice(*np.searchsorted(kept[name], [row, row + whole])) for name in kept}
        active = first + np.flatnonzero(running[first:last])
        progress.add(work * (last - first - len(active)))
        seconds = 0.0
        for done in kernel.map((setup, probe, tuple(rows.astype(counter))), (parameters, orbit), active):
            after, recorded, running[done.members] = done.results
            for array, values in zip(jax.tree.leaves(orbit), jax.tree.leaves(after), strict=True):
                array[done.members] = values
            for name, span in spans.items():
                records[name][done.members, span] = recorded[name][:, compact(kept[name][span] - row)]
            seconds = max(seconds, done.seconds * running[done.members].any())
            progress.add(work * len(done.members))
        if seconds > _SECONDS or (seconds and work > kernel.budget / 4):
            kernel.budget = max(work, 1) * min(32, _SECONDS / seconds)
        row, offset = (row + whole, 0) if whole else (row, offset + int(rows[0, 0]))
        if row < len(schedule.steps) and running[first:last].any():
            return place._replace(row=row, offset=offset)
        left = int(schedule.intervals[row:] @ schedule.steps[row:]) - offset * int(rows[1, 0])
        progress.add(left * (last - first))
        return place._replace(first=last, last=min(last + wave, members), row=0, offset=0)

    start = _Place(0, min(wave, members), 0, 0, jax.tree.map(_own_copy, orbit), orbit.status == 0, records)
    about = {"what it looks for": probe, "when it records": (schedule, stops)}
    end = journal.loop(call, start, lambda place: place.first == members or not len(schedule.steps), about)
    return end.orbit, end.records


def _own_copy(array: Any) -> np.ndarray:
    return np.array(array, order="C")


def compact(rows: np.ndarray) -> np.ndarray | slice:
    """Ascending indices, as a slice if they leave no gap."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] == len(rows) - 1 else rows


def _next_rows(
    schedule: Schedule, row: int, offset: int, block: int, budget: float, *, cut: bool
) -> tuple[np.ndarray, int, int]:
    """The (intervals, steps) of the next call, padded with empty rows; how many rows it completes; and its steps."""
    rows = np.zeros((2, block), np.int64)
    count = min(block, len(schedule.steps) - row)
    rows[:, :count] = schedule.intervals[row : row + count], schedule.steps[row : row + count]
    rows[0, 0] -= offset
    whole = int(np.searchsorted(np.cumsum(rows[0, :count] * rows[1, :count]), budget, "right"))
    if not whole:
        part = max(1, int(budget // rows[1, 0])) if cut else rows[0, 0]
        whole, rows[0, 0] = int(part >= rows[0, 0]), min(part, rows[0, 0])
    rows[0, max(whole, 1) :] = 0
    return rows, whole, int(rows[0] @ rows[1])
