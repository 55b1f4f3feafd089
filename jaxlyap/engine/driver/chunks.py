"""Run the loop on concrete values: in short calls from Python, so that progress shows and Ctrl-C answers.

A call ends only where an interval does, and members never mix, so no result depends on the timing.
"""

import functools
import itertools
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import numpy as np

from ...arrays import Parameters
from ...backends import Signature, asked_plan, size_class
from ..checks.doubling import check_steps
from ..hardware.devices import accelerated, device_budget, devices, workers
from ..hardware.kernel import Call, Carrier, Kernel, Wanted, compact
from ..hardware.resident import Held, on_host
from ..hardware.shards import Shards
from ..hardware.tiles import Way, gpu_way, gpu_width
from ..loop import blank, record_of, run_rows
from ..orbit import Orbit, Probe, Setup
from ..plan import Plan, cpu_plan, traced_with
from ..progress import Progress
from ..schedule import Schedule
from ..status import Status
from ..storage.journal import Journal

#: The time that one call should take.
_SECONDS = 0.1
#: The records of one call take at most about this many bytes, and at most this many rows.
_BLOCK_BYTES, _DENSE_ROWS, _ROWS, _ENSEMBLE_ROWS, _FEWEST_ROWS = 2**22, 2048, 512, 128, 32
_DEVICE_BLOCK_BYTES, _DEVICE_ROWS = 2**28, 256
#: Tiles that go through the schedule together, for each worker. Their finished members are dropped between calls.
_WAVE = 32
#: A schedule of fewer steps than this has larger waves, of up to so many bytes, so that Python's share stays small.
_SHORT_SCHEDULE, _WAVE_BYTES = 2**13, 2**25
#: The members of a trial count as at most so many: they fill lanes, but aren't worth a `vmap`.
_FEW = 4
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
    records: dict[str, Any]


@functools.lru_cache(128)
def _kernel(f: Callable[..., Any], signature: Signature, members: int, asked: str, brief: bool = False) -> Kernel:
    return Kernel(f, cpu_plan(), signature, members, plain=asked == "plain", brief=brief)


@functools.lru_cache(128)
def _shards(f: Callable[..., Any], way: Way, signature: Signature, accelerators: tuple[Any, ...]) -> Shards:
    return Shards(f, way, signature, accelerators)


def prepare(
    f: Callable[..., Any],
    record: Callable[..., Any],
    arguments: Callable[[int], Any],
    ensemble: tuple[Parameters, Orbit],
    *,
    dense: bool,
    stride: int = 1,
) -> tuple[Carrier, int]:
    """The kernel for `f`, and the rows that it takes in a call.

    `f` is as in `Call`, and `arguments(rows)` gives its `(shared, own)` for a call of that many rows. `record` takes
    the same, and gives one row's records. No interval has more than `stride` fixed steps.
    """
    one_row, members = Signature.of(*arguments(1)), len(ensemble[1].x)
    records = jax.tree.leaves(traced_with(record, Plan(), one_row).results)
    size = max(1, sum(leaf.size * leaf.dtype.itemsize for leaf in records))
    if not accelerated():
        # The threads hold the records of a few tiles at once.
        in_hand = 1 if size_class(members) == 1 else 4 * size_class(members)
        block = max(1, min(_BLOCK_BYTES // (in_hand * size), _most_rows(members, dense=dense)))
        return _kernel(f, Signature.of(*arguments(block)), size_class(members), asked_plan()), block
    accelerators = tuple(devices())
    numbers = sum(leaf[0].size for leaf in (*ensemble[0], ensemble[1].x, ensemble[1].basis))
    width = gpu_width(-(-members // len(accelerators)), numbers)
    way = gpu_way(traced_with(f, Plan(), one_row), width, stride, rows=f is run_rows)
    room = min(_DEVICE_BLOCK_BYTES, device_budget() / len(accelerators) / 16)
    block = 1 << int(np.clip(room // (width * size), 1, _DEVICE_ROWS if dense else _FEWEST_ROWS)).bit_length() - 1
    return _shards(f, way, Signature.of(*arguments(block)), accelerators), block


def _most_rows(members: int, *, dense: bool) -> int:
    """Every member pays for a call's unused rows, and all share what Python takes for the call."""
    if members <= 32:
        return _DENSE_ROWS if dense else _ROWS
    return _ENSEMBLE_ROWS if members <= 2**14 else _FEWEST_ROWS


def briefly(setup: Setup, parameters: Parameters, probe: Probe, orbit: Orbit, schedule: Schedule) -> Orbit:
    """Take a few members through a short schedule, with the kernel that is quickest to compile."""
    rows = tuple(column.astype(orbit.steps.dtype) for column in schedule[:2])
    signature = Signature.of((setup, probe, rows), (parameters, orbit))
    kernel = _kernel(run_rows, signature, size_class(min(len(orbit.x), _FEW)), asked_plan(), brief=True)
    return _once(kernel, (setup, probe, rows), parameters, orbit)


def _once(kernel: Carrier, shared: Any, parameters: Parameters, orbit: Orbit) -> Orbit:
    members = np.arange(len(orbit.x))
    call = _call(shared, parameters, jax.tree.map(_own_copy, orbit), members, members >= 0, {})
    return on_host(kernel.carry(call)[0])


def _stopped(orbit: Orbit, members: np.ndarray) -> Orbit:
    return orbit._replace(status=np.where(members, Status.FORBIDDEN.value, orbit.status).astype(orbit.status.dtype))


def _shortened(shared: Any) -> Any:
    """Two rows of one short interval."""
    intervals, steps = shared[-1]
    return *shared[:-1], ((np.arange(len(steps)) < 2).astype(intervals.dtype), np.full_like(steps, min(steps.max(), 8)))


def _judged(orbit: Orbit) -> Orbit:
    return orbit._replace(pace=None, watch=None, energy=orbit.energy._replace(drift=None))


_call = functools.partial(Call, stopped=_stopped, shortened=_shortened, judged=_judged)


def advance(
    setup: Setup,
    parameters: Parameters,
    probe: Probe,
    orbit: Orbit,
    schedule: Schedule,
    stops: dict[str, np.ndarray],
    progress: Progress,
    journal: Journal,
    *,
    stride: int,
    hold: Collection[str] = (),
    watch: Callable[[Orbit, np.ndarray], None] | None = None,
) -> tuple[Orbit, dict[str, Any], str]:
    """Take an ensemble through a schedule. `stops` overrides the schedule's stops for the records that it names.

    No interval has more than `stride` steps. On accelerators, the records named in `hold` are left there, as `Held`.
    `watch` is given the ensemble and the members that have moved, after every interval of the first wave.
    Returns the ensemble, the records and the name of the back end.
    """
    members, start, counter, hold = len(orbit.x), orbit, orbit.steps.dtype, hold if accelerated() else ()

    @functools.cache
    def prepared(careful: bool) -> tuple[Setup, Carrier, int]:
        chosen = setup.careful() if careful else setup.replace(fallback=None)

        def arguments(rows: int) -> Any:
            return (chosen, probe, (np.zeros(rows, counter),) * 2), (parameters, start)

        steps = 1 if chosen.control else stride
        kernel, block = prepare(run_rows, record_of, arguments, (parameters, start), dense=probe.dense, stride=steps)
        if chosen.adaptive:  # another run's dt may have been a far smaller share of its steps
            kernel.budget = min(kernel.budget, _FIRST_BUDGET)
        return chosen, kernel, block

    kernel = prepared(False)[1]
    shapes = kernel.results[1]
    kept = {name: np.flatnonzero(stops.get(name, schedule.stops)) for name in shapes}
    sizes = {name: (members, len(kept[name]), *like.shape[1:]) for name, like in shapes.items()}
    records = {n: Held(sizes[n], s.dtype) if n in hold else journal.full(sizes[n], blank(s)) for n, s in shapes.items()}
    wave = members if hold else _wave(kernel.width, (parameters, start), schedule.length)
    longest = schedule.length / 16 if probe.stops_early and members > kernel.width else np.inf
    handed = handed_over(setup, start)
    progress.expect(members * schedule.length)

    def call(place: _Place) -> _Place:
        first, last, careful, row, offset, orbit, running, records = place
        (chosen, kernel, block), reached = prepared(bool(careful)), progress.done
        watched = np.flatnonzero(running[:last]) if watch and not first else ()
        budget = 1 if len(watched) else min(kernel.budget, longest)
        rows, whole, work = _next_rows(schedule, row, offset, block, budget, cut=not probe.pauses)
        spans = {name: slice(*np.searchsorted(kept[name], [row, row + whole])) for name in kept}
        wanted = {name: Wanted(records[name], span, compact(kept[name][span] - row)) for name, span in spans.items()}
        counted, shared = 0 if careful else work, (chosen, probe, tuple(rows.astype(counter)))
        request = _call(shared, parameters, orbit, np.arange(first, last), running, wanted)
        orbit, seconds = kernel.carry(request._replace(done=lambda members: progress.add(counted * members)))
        if watch and len(watched):
            watch(on_host(orbit), np.asarray(watched))
        progress.add(reached + counted * (last - first) - progress.done)
        if seconds > _SECONDS or (seconds and work > kernel.budget / 4):
            kernel.budget = max(work, 1) * min(32, _SECONDS / seconds)
        row, offset = (row + whole, 0) if whole else (row, offset + int(rows[0, 0]))
        if row < len(schedule.steps) and running[first:last].any():
            return place._replace(row=row, offset=offset, orbit=orbit)
        left = int(schedule.intervals[row:] @ schedule.steps[row:]) - offset * int(rows[1, 0])
        progress.add(0 if careful else left * (last - first))
        place = end_wave(place._replace(row=0, offset=0, orbit=on_host(orbit)))
        kernel.release()
        return place

    def end_wave(place: _Place) -> _Place:
        """Check the wave's fixed steps. Then start again with the members that need the fallback, or go on."""
        first, last, careful, _, _, orbit, running, records = place
        (chosen, kernel, block), wave_members = prepared(bool(careful)), np.arange(first, last)

        def one_interval(setup: Setup, some: np.ndarray, orbit: Orbit, steps: int) -> Orbit:
            most = steps if setup.control else kernel.stride or steps
            for taken in range(0, steps, most):
                rows = tuple(np.eye(1, block, dtype=counter)[0] * n for n in (1, min(most, steps - taken)))
                after = _once(kernel, (setup, probe, rows), [values[some] for values in parameters], orbit)
                orbit = after._replace(memo=orbit.memo)
            return orbit

        if chosen.watches and not (probe.pauses and chosen.control):
            failed = check_steps(one_interval, chosen, wave_members, start, orbit, int(schedule.steps.max()))
            times = np.cumsum(schedule.intervals * schedule.steps) + probe.pauses * schedule.length
            for member, name in itertools.product(failed, kept.keys() - set(hold)):
                records[name][member, times[kept[name]] > orbit.steps[member] - start.steps[member]] = blank(
                    shapes[name]
                )
        if setup.fallback and not careful:
            status = orbit.status[first:last]
            failed = status != 0 if setup.limit is not None else status == Status.COLLAPSED
            failed |= probe.pauses & (status == Status.INACCURATE)
            again = wave_members[(start.status[first:last] == 0) & (failed | handed[first:last])]
            if len(again):
                _assign(orbit, again, jax.tree.map(lambda leaf: leaf[again], start))
                for name, array in records.items():
                    if isinstance(array, Held):
                        array.start_again(again)
                    else:
                        array[again] = blank(shapes[name])
                running[first:last], running[again] = False, True
                return place._replace(careful=1)
        return place._replace(first=last, last=min(last + wave, members), careful=0)

    place = _Place(
        0, min(wave, members), 0, 0, 0, jax.tree.map(_own_copy, start), (start.status == 0) & ~handed, records
    )
    about = {"what it looks for": probe, "when it records": (schedule, stops)}
    end = journal.loop(call, place, lambda place: place.first == members or not len(schedule.steps), about)
    return end.orbit, end.records, kernel.backend


def _wave(width: int, ensemble: Any, steps: int) -> int:
    """The members that go through a schedule together."""
    each = sum(leaf.dtype.itemsize * math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(ensemble))
    if not accelerated():
        usual = width * _WAVE * workers()
        return max(usual, min(usual * (_SHORT_SCHEDULE // max(steps, 1)), _WAVE_BYTES // each))
    round_of_tiles = width * len(devices())
    return round_of_tiles * max(1, int(device_budget() // (4 * each * round_of_tiles)))


def handed_over(setup: Setup, orbit: Orbit) -> np.ndarray:
    """Which members the setup's fallback has taken over."""
    return orbit.pace.size > 0 if setup.fallback else np.zeros(len(orbit.x), bool)


def _assign(orbit: Orbit, members: np.ndarray, values: Orbit) -> None:
    for array, part in zip(jax.tree.leaves(orbit), jax.tree.leaves(values), strict=True):
        array[members] = part


def _own_copy(array: Any) -> np.ndarray:
    return np.array(array, order="C")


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
