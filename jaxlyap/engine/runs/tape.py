"""The R of every interval, kept for a pass backwards: a reversed `lax.scan`.

What doesn't fit in memory is computed again from the orbit at the start of its piece. The same kernel does that, so
it gives the same bits.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from ...arrays import Records, Triangle
from ..driver import chunks, traced
from ..hardware.devices import accelerated, device_budget
from ..hardware.kernel import Call, Wanted, compact
from ..hardware.memory import format_bytes, parse_bytes
from ..hardware.resident import Held, on_host
from ..loop import blank
from ..orbit import Interval, Member, Orbit, Probe
from ..plan import Plan
from ..schedule import Schedule
from .run import Run

#: Unless memory is short, a piece has at most this many bytes of R, and this many intervals.
_PIECE_BYTES, _PIECE_INTERVALS = 2**25, 2**15


class _Usual(str):
    """An amount that the user left as it was, and so meant for a CPU."""


USUAL_MEMORY = _Usual("2GB")


class Rewinder(eqx.Module):
    """One step of a backward pass, for one member."""

    def step(self, carry: PyTree, r: Triangle) -> PyTree:
        """The carry at the start of an interval, from the carry at its end and the interval's R."""
        raise NotImplementedError

    def record(self, carry: PyTree) -> Records:
        """What to keep at the positions asked for."""
        return {}


class _Factors(Probe):
    dense: ClassVar[bool] = True

    def update(self, member: Member, orbit: Orbit, interval: Interval) -> Triangle:
        return interval.r

    def record(self, member: Member, orbit: Orbit) -> Records:
        return {"x": orbit.x, "basis": orbit.basis, "growth": orbit.growth, "r": orbit.memo}


_RECORDS = ("x", "basis", "growth")


class _Segment(NamedTuple):
    """A stretch of tape from position `first`, in pieces. `r` holds the first pieces; `starts`, where all begin."""

    first: int
    schedule: Schedule
    piece: int
    starts: Any
    r: Any


class _Forward(NamedTuple):
    """How far a tape has been extended: by so many pieces, which have filled so many records."""

    piece: int
    filled: int
    orbit: Orbit
    starts: Orbit
    store: list[Any]
    records: Records


def tape_memory(memory: str | float) -> float:
    """The bytes that a tape may hold, from the keyword `memory`. Ask within the run's `with` block."""
    if not accelerated():
        return parse_bytes(memory)
    return min(math.inf if isinstance(memory, _Usual) else parse_bytes(memory), device_budget())


class Tape:
    """An ensemble's way forward from `orbit`. A position on it is a number of intervals from its start.

    `memory` bounds the bytes that it holds. Under a transform it holds everything. On accelerators R stays there.
    """

    def __init__(self, run: Run, orbit: Orbit, memory: float = 2e9) -> None:
        self.run, self.length = run, 0
        #: The ensemble at the end of the tape.
        self.orbit = self.ready(run, orbit)
        self._memory = self._free = tape_memory(memory)
        self._segments: list[_Segment] = []

    @staticmethod
    def ready(run: Run, orbit: Orbit) -> Orbit:
        """The ensemble, with the memo that a tape's kernel carries."""
        return orbit._replace(memo=run.each(np.eye(orbit.basis.shape[-1], dtype=run.dtype)))

    @classmethod
    def skip(cls, run: Run, orbit: Orbit, steps: int) -> Orbit:
        """Go forward with a tape's kernel, so that no other is compiled, but keep nothing."""
        orbit = cls.ready(run, orbit)
        orbit = run.advance(_Factors(), orbit, run.schedule(steps).unrecorded())[0] if steps else orbit
        # A zero slope on the way says nothing of the growth that follows.
        return orbit._replace(growth=run.xp.where(orbit.growth == -np.inf, 0, orbit.growth))

    def extend(self, schedule: Schedule, keep: Sequence[str] = ()) -> Records:
        """Run a schedule. Returns those of "x", "basis" and "growth" in `keep`, at its stops: `(size, stops, ...)`."""
        count = int(schedule.intervals.sum())
        if self.run.traced:
            self.orbit, records = self._run(self.orbit, schedule, 0, count, keep)
            self._segments.append(_Segment(self.length, schedule, count, None, records.pop("r")))
        else:
            records = self._extend_in_pieces(schedule, count, keep)
        self.length += count
        return {name: records[name] for name in keep}

    def _run(self, orbit: Orbit, schedule: Schedule, first: int, last: int, keep: Sequence[str]) -> Any:
        """Intervals `first` to `last` of a schedule, with every R."""
        rows = schedule.singly(first, last)
        stops = {name: rows.stops & (name in keep) for name in _RECORDS}
        return self.run.advance(_Factors(), orbit, rows, stops | {"r": rows.intervals > 0}, hold={"r"})

    def _extend_in_pieces(self, schedule: Schedule, count: int, keep: Sequence[str]) -> Records:
        run, r = self.run, self.orbit.memo
        piece, stored = self._divide(count)
        pieces = -(-count // piece)
        run.expect(schedule.length)

        def forward(state: Any) -> Any:
            i, filled, orbit, starts, store, records = state
            for array, values in zip(jax.tree.leaves(starts), jax.tree.leaves(orbit), strict=True):
                array[i] = values
            orbit, made = self._run(orbit, schedule, i * piece, min(count, (i + 1) * piece), keep)
            if i * piece < stored:
                store[i] = made["r"]
            added = max((made[name].shape[1] for name in keep), default=0)
            for name in keep:
                records[name][:, filled : filled + added] = made[name]
            return _Forward(i + 1, filled + added, orbit, starts, store, records)

        samples, like = int(schedule.stops.sum()), self.orbit._asdict()
        records = {n: run.journal.full((run.size, samples, *like[n].shape[1:]), blank(like[n])) for n in keep}
        starts = jax.tree.map(lambda leaf: np.zeros((pieces, *leaf.shape), leaf.dtype), self.orbit)
        lengths = np.diff([*range(0, stored, piece), stored])
        store = [np.broadcast_to(np.zeros((), r.dtype), (run.size, int(n), *r.shape[1:])) for n in lengths]
        state = _Forward(0, 0, self.orbit, starts, store, records)
        about = {"when it records": schedule, "memory": (piece, stored)}
        *_, self.orbit, starts, store, records = run.journal.loop(forward, state, lambda s: s[0] == pieces, about)
        self._segments.append(_Segment(self.length, schedule, piece, starts, store))
        return records

    def _divide(self, count: int) -> tuple[int, int]:
        """The intervals in a piece, and how many from the start have their R kept."""
        each, start = self.orbit.memo.nbytes, sum(leaf.nbytes for leaf in jax.tree.leaves(self.orbit))
        leanest = math.ceil(math.sqrt(count * start / (2 * each)))
        # The ensemble comes back from its accelerators after each piece, so there they are large.
        usual = self._memory / 8 if accelerated() else min(_PIECE_BYTES, self._memory / 16)
        piece = min(count, max(leanest, min(_PIECE_INTERVALS, int(usual // each))))
        starts = -(-count // piece) * start
        if (needed := starts + 2 * piece * each) > self._memory:
            raise ValueError(
                f"memory is {format_bytes(self._memory)}, but this run needs {format_bytes(needed)} even with "
                "recomputation. Raise memory, or take fewer orbits or vectors."
            )
        room = max(0, int(0.75 * (self._free - needed) // each))
        stored = count if count <= room else room // piece * piece
        self._free -= starts + stored * each
        return piece, stored

    def rewind(self, rewinder: Rewinder, carry: PyTree, *, at: Any = (), until: int = 0) -> tuple[Any, Records]:
        """Take a carry, with the members' axis, from the end of the tape back to `until`, where an `extend` began.

        Returns it, and its records `(size, len(at), ...)` at the ascending positions `at`, all short of the end.
        """
        at, run = np.asarray(at, np.int64), self.run
        segments = [segment for segment in self._segments if segment.first >= until]
        if run.traced:
            r = run.masked(jnp.concatenate([segment.r for segment in segments], 1), self.orbit)
            carry, records, _ = traced.over_members(_rewind_rows, (rewinder, None), (r, carry))[0]
            return carry, {name: values[:, at - until] for name, values in records.items()}

        like = self.orbit.memo

        def arguments(rows: int) -> Any:
            r = np.broadcast_to(like[:, None], (run.size, rows, *like.shape[1:]))
            return (rewinder, np.zeros(rows, bool)), (r, carry)

        kernel, block = chunks.prepare(_rewind_rows, _record_of, arguments, (run.parameters, self.orbit), dense=True)
        shapes = kernel.results[1]
        pieces = [(s, first) for s in segments for first in range(0, int(s.schedule.intervals.sum()), s.piece)]
        run.expect(
            sum(s.schedule.length * max(0, 1 - len(s.r) * s.piece / s.schedule.intervals.sum()) for s in segments)
        )
        members = np.arange(run.size)

        def backward(state: Any) -> Any:
            left, carry, records = state
            (segment, first), carry = pieces[left - 1], jax.tree.map(np.array, carry)
            for low, count, r in _backwards(self._factors(segment, first), block):
                position = segment.first + first + low
                span = slice(*np.searchsorted(at, [position, position + count]))
                wanted = {n: Wanted(array, span, compact(at[span] - position)) for n, array in records.items()}
                call = Call((rewinder, np.arange(block) < count), r, carry, members, members >= 0, wanted)
                carry = kernel.carry(call._replace(shortened=lambda shared: (rewinder, np.arange(block) < 1)))[0]
            kernel.release()
            return left - 1, on_host(carry), records

        records = {name: run.journal.full((run.size, len(at), *s.shape[1:]), blank(s)) for name, s in shapes.items()}
        return run.journal.loop(backward, (len(pieces), carry, records), lambda state: state[0] == 0)[1:]

    def _factors(self, segment: _Segment, first: int) -> np.ndarray | Held:
        """The R's of the piece that begins `first` intervals into a segment."""
        if first // segment.piece < len(segment.r):
            return segment.r[first // segment.piece]
        start = jax.tree.map(lambda leaf: leaf[first // segment.piece], segment.starts)
        last = min(first + segment.piece, int(segment.schedule.intervals.sum()))
        return self._run(start, segment.schedule, first, last, ())[1]["r"]


def _backwards(r: np.ndarray | Held, block: int) -> Iterator[tuple[int, int, Any]]:
    """From the last rows of a piece to its first: where each block begins, its rows, and the block."""
    if isinstance(r, Held) and r.complete:
        yield from r.backwards(block)
        return
    r = np.asarray(r)
    for low in reversed(range(0, r.shape[1], block)):
        yield low, min(block, r.shape[1] - low), _Padded(r[:, low : low + block], block)


class _Padded:
    """Rows of R, filled up to a kernel's block as each tile is taken."""

    def __init__(self, rows: np.ndarray, block: int) -> None:
        self.rows, self.block = rows, block

    def __getitem__(self, tile: np.ndarray | slice) -> np.ndarray:
        rows = self.rows[tile]
        missing = self.block - rows.shape[1]
        return np.pad(rows, [(0, 0), (0, missing), (0, 0), (0, 0)]) if missing else rows


def _record_of(plan: Plan, shared: tuple[Rewinder, Any], own: tuple[Any, Any]) -> Records:
    return shared[0].record(own[1])


def _rewind_rows(plan: Plan, shared: tuple[Rewinder, Any], own: tuple[Any, Any]) -> tuple[Any, Any, Any]:
    """The backward pass of one member. Rows that aren't `real` are padding."""
    (rewinder, real), (r, carry) = shared, own

    def row(carry: PyTree, given: Any) -> Any:
        real, r = given
        if real is None:
            carry = rewinder.step(carry, r)
        elif plan.stride:  # a GPU would stop for the host at a branch
            carry = jax.tree.map(lambda new, old: jnp.where(real, new, old), rewinder.step(carry, r), carry)
        else:
            carry = lax.cond(real, lambda: rewinder.step(carry, r), lambda: carry)
        return carry, rewinder.record(carry)

    return *lax.scan(row, carry, (real, r), reverse=True), jnp.ones((), bool)
