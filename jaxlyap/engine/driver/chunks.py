"""Run the loop on concrete values: in short calls from Python, so that progress shows and Ctrl-C answers.

The ensemble goes through the whole schedule a *wave* of members at a time. A call ends only where an interval does,
and members never mix, so no result depends on the timing.
"""

import math
from collections.abc import Callable, Collection
from typing import NamedTuple

import jax
import numpy as np

from ...arrays import Parameters, Records
from ..checks.doubling import check_steps
from ..hardware.devices import accelerated, device_budget, devices, workers
from ..hardware.kernel import Carrier, Wanted, compact
from ..hardware.resident import Held, on_host
from ..kernels import loop_call, once, prepare, writable
from ..loop import blank, record_of, run_rows
from ..member import Setup
from ..orbit import Orbit
from ..probe import Probe
from ..progress import Progress
from ..schedule import Schedule
from ..status import Status
from ..storage.journal import Journal

#: The time that one call should take: no longer than a user notices.
_SECONDS = 0.1
#: The tiles in a wave, for each worker. Their finished members are dropped between calls.
_WAVE = 32
#: A schedule of fewer steps than this has larger waves, of up to so many bytes, so that Python's share stays small.
_SHORT_SCHEDULE, _WAVE_BYTES = 2**13, 2**25
#: The most work in the first call of a run whose steps follow the error.
_FIRST_BUDGET = 2**16


class _Place(NamedTuple):
    """How far a run has come: the wave of members `first` to `last` has done `offset` intervals of row `row`.

    If `careful`, it is on its second way through, with the members that the setup's fallback has taken over.
    """

    first: int
    last: int
    careful: int
    row: int
    offset: int
    orbit: Orbit
    running: np.ndarray
    records: Records


class _Loop(NamedTuple):
    """A setup, its kernel, and the rows in a call of that."""

    setup: Setup
    kernel: Carrier
    rows: int


class Waves:
    """One way of an ensemble through a schedule. `stops` overrides the schedule's for the records that it names.

    No interval has more than `most_steps` steps, and an audit takes at most `tau` of them. `watch` is given the
    ensemble and the members that have moved, after every interval of the first wave.
    """

    def __init__(
        self,
        setup: Setup,
        parameters: Parameters,
        probe: Probe,
        start: Orbit,
        schedule: Schedule,
        stops: dict[str, np.ndarray],
        *,
        progress: Progress,
        most_steps: int,
        tau: int,
        watch: Callable[[Orbit, np.ndarray], None] | None,
    ) -> None:
        self.setup, self.parameters, self.probe, self.start = setup, parameters, probe, start
        self.schedule, self.stops, self.progress, self.most_steps = schedule, stops, progress, most_steps
        self.tau, self.watch, self.members, self.halts = tau, watch, len(start.x), setup.halts
        self._loops: dict[bool, _Loop] = {}
        self.kernel = self._loop(careful=False).kernel
        #: The shapes of a call's records, and for each record the rows after which it is kept.
        self.shapes = self.kernel.results[1]
        self.kept = {name: np.flatnonzero(stops.get(name, schedule.stops)) for name in self.shapes}

    def run(self, journal: Journal, hold: Collection[str]) -> tuple[Orbit, Records]:
        """The ensemble at the end, and its records. Those named in `hold` stay on any accelerators, as `Held`."""
        hold = hold if accelerated() else ()
        records: Records = {}
        for name, like in self.shapes.items():
            shape = self.members, len(self.kept[name]), *like.shape[1:]
            records[name] = Held(shape, like.dtype) if name in hold else journal.full(shape, blank(like))
        wave = self.members if hold else min(self._wave(), self.members)
        running = (self.start.status == 0) & ~self.setup.has_handed_over(self.start)
        self.progress.expect(self.members * self.schedule.length)

        def step(place: _Place) -> _Place:
            place = self._call(place)
            if place.row < len(self.schedule.steps) and place.running[place.first : place.last].any():
                return place
            return self._end_wave(place, wave)

        def finished(place: _Place) -> bool:
            return place.first == self.members or not len(self.schedule.steps)

        about = {"what it looks for": self.probe, "when it records": (self.schedule, self.stops)}
        end = journal.loop(step, _Place(0, wave, 0, 0, 0, writable(self.start), running, records), finished, about)
        return end.orbit, end.records

    def _loop(self, careful: bool) -> _Loop:
        if careful in self._loops:
            return self._loops[careful]
        setup = self.setup.handed_over() if careful else self.setup.replace(fallback=None)
        ensemble = self.parameters, self.start

        def arguments(rows: int) -> tuple[tuple, tuple]:
            return (setup, self.probe, (np.zeros(rows, self.start.steps.dtype),) * 2), ensemble

        most_steps = 1 if setup.stepper.varies else self.most_steps
        kernel, rows = prepare(run_rows, record_of, arguments, ensemble, dense=self.probe.dense, most_steps=most_steps)
        if setup.adaptive:  # another run's dt may have been a far smaller share of its steps
            kernel.budget = min(kernel.budget, _FIRST_BUDGET)
        return self._loops.setdefault(careful, _Loop(setup, kernel, rows))

    def _wave(self) -> int:
        """The members that go through the schedule together."""
        leaves = jax.tree.leaves((self.parameters, self.start))
        each = sum(leaf.dtype.itemsize * math.prod(leaf.shape[1:]) for leaf in leaves)
        if accelerated():
            round_of_tiles = self.kernel.width * len(devices())
            return round_of_tiles * max(1, int(device_budget() // (4 * each * round_of_tiles)))
        usual = self.kernel.width * _WAVE * workers()
        return max(usual, min(usual * (_SHORT_SCHEDULE // max(self.schedule.length, 1)), _WAVE_BYTES // each))

    def _call(self, place: _Place) -> _Place:
        """Take the wave about `_SECONDS` further."""
        setup, kernel, most_rows = self._loop(bool(place.careful))
        watch = self.watch if place.first == 0 else None
        moving = np.flatnonzero(place.running[: place.last]) if watch else np.zeros(0, int)
        budget = 1 if len(moving) else kernel.budget
        if self.probe.stops_early and self.members > kernel.width:  # so that finished members are dropped soon
            budget = min(budget, self.schedule.length / 16)
        rows, whole, work = _next_rows(self.schedule, place.row, place.offset, most_rows, budget, cut=not self.halts)

        wanted = {}
        for name, kept in self.kept.items():
            span = slice(*np.searchsorted(kept, [place.row, place.row + whole]))
            wanted[name] = Wanted(place.records[name], span, compact(kept[span] - place.row))
        shared, members = (setup, self.probe, tuple(rows.astype(self.start.steps.dtype))), np.arange(*place[:2])
        call = loop_call(shared, self.parameters, place.orbit, members, place.running, wanted)
        counted = 0 if place.careful else work
        goal = self.progress.done + counted * len(members)
        orbit, seconds = kernel.carry(call._replace(done=lambda members: self.progress.add(counted * members)))
        self.progress.add(goal - self.progress.done)

        if watch and len(moving):
            watch(on_host(orbit), moving)
        if seconds > _SECONDS or (seconds and work > kernel.budget / 4):
            kernel.budget = max(work, 1) * min(32, _SECONDS / seconds)
        if whole:
            return place._replace(row=place.row + whole, offset=0, orbit=orbit)
        return place._replace(offset=place.offset + int(rows[0, 0]), orbit=orbit)

    def _end_wave(self, place: _Place, wave: int) -> _Place:
        """Audit the wave's fixed steps. Then start again with the members that need the fallback, or go on."""
        loop, members = self._loop(bool(place.careful)), np.arange(place.first, place.last)
        if not place.careful and place.row < len(self.schedule.steps):  # all have finished early
            intervals, steps = self.schedule.intervals[place.row :], self.schedule.steps[place.row :]
            self.progress.add(int(intervals @ steps - place.offset * steps[0]) * len(members))
        place = place._replace(row=0, offset=0, orbit=on_host(place.orbit))
        if loop.setup.watches and not (self.probe.pauses and loop.setup.stepper.varies):
            self._audit(loop, place, members)
        loop.kernel.release()

        again = members[:0] if place.careful else self._needing_fallback(place.orbit, members)
        if not len(again):
            return place._replace(first=place.last, last=min(place.last + wave, self.members), careful=0)
        for array, start in zip(jax.tree.leaves(place.orbit), jax.tree.leaves(self.start), strict=True):
            array[again] = start[again]
        for name, array in place.records.items():
            if isinstance(array, Held):
                array.start_again(again)
            else:
                array[again] = blank(self.shapes[name])
        place.running[members], place.running[again] = False, True
        return place._replace(careful=1)

    def _needing_fallback(self, orbit: Orbit, members: np.ndarray) -> np.ndarray:
        if self.setup.fallback is None:
            return members[:0]
        status = orbit.status[members]
        failed = status == Status.COLLAPSED if self.setup.limit is None else status != Status.OK
        earlier = self.setup.has_handed_over(self.start)[members]
        return members[(self.start.status[members] == Status.OK) & (failed | earlier)]

    def _audit(self, loop: _Loop, place: _Place, members: np.ndarray) -> None:
        """Halve the step in each member's roughest interval, and blank what one that fails has recorded since."""

        def one_interval(setup: Setup, some: np.ndarray, orbit: Orbit, steps: int) -> Orbit:
            most = steps if setup.stepper.varies else loop.kernel.most_steps or steps
            first_row = np.eye(1, loop.rows, dtype=orbit.steps.dtype)[0]
            for taken in range(0, steps, most):
                shared = setup, self.probe, (first_row, first_row * min(most, steps - taken))
                after = once(loop.kernel, shared, [values[some] for values in self.parameters], orbit)
                orbit = after._replace(memo=orbit.memo)
            return orbit

        steps = min(int(self.schedule.steps.max()), self.tau)
        failed = check_steps(one_interval, loop.setup, members, self.start, place.orbit, steps)
        ends = np.cumsum(self.schedule.intervals * self.schedule.steps)
        for member in failed:
            # Where rows end early, it isn't known which records came before.
            lasted = -1 if self.halts else place.orbit.steps[member] - self.start.steps[member]
            for name, array in place.records.items():
                if not isinstance(array, Held):
                    array[member, ends[self.kept[name]] > lasted] = blank(self.shapes[name])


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
