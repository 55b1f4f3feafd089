"""Write a sweep: a loop over the elements of long arrays, a SIMD vector of them at a time.

A chunk of a view is put together from pieces, each a vector or a single element. Chunks whose views are all
put together alike share one loop, so a chain's interior has one, and each of its ends another.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from ..ir.graph import INDEX, Node
from ..ir.rules import FUNCTIONS
from .llvm import POINTER, Value, where
from .memory import Buffer, Memory, load, store
from .operations import compute
from .schedule import Sweep

#: The loops of one sweep have about this many operations at most, unless they are this few. A view whose chunks
#: need more loops than the last number is read element by element. All three are estimates.
_MOST_CODE, _FEWEST_LOOPS, _MOST_LOOPS = 300, 3, 16
#: An elementary function counts as this many, which is about what its polynomial and its reduction have.
_FUNCTION_SIZE = 25
_SINGLE = -1
_Kind = Literal["aligned", "shifted", "single"]


class _Pieces(NamedTuple):
    """How a view is read. Each array has a row for each chunk, and a column for each of its elements."""

    #: The first element of the chunk that comes from the same piece, and the piece's offset in memory.
    leader: np.ndarray
    offset: np.ndarray
    #: The element's lane in its piece. It is `_SINGLE` if the piece is a scalar, and 0 for a whole vector of members.
    lane: np.ndarray
    aligned: bool

    @property
    def pattern(self) -> np.ndarray:
        return np.hstack([self.leader, self.lane]).astype(np.int8)


def _pieces(view: Node, sources: Sequence[Buffer], chunk: int, kind: _Kind) -> _Pieces:
    offsets = np.concatenate([b.offset + b.stride * np.arange(b.length) for b in sources])[view.detail]
    if chunk == 1:
        is_wide = np.concatenate([np.full(b.length, b.lanes > 1) for b in sources])[view.detail, None]
        return _Pieces(np.zeros(is_wide.shape, int), offsets[:, None], np.where(is_wide, 0, _SINGLE), aligned=True)
    # The lanes past the end are never read, so they go on as the last elements do, and need no loop of their own.
    size, own = view.dtype.itemsize, np.arange(chunk)
    beyond = offsets[-1] + size * (offsets[-1] - offsets[-2] == size) * np.arange(1, -len(offsets) % chunk + 1)
    offsets = np.append(offsets, beyond).reshape(-1, chunk)
    if kind == "single":
        return _Pieces(np.broadcast_to(own, offsets.shape), offsets, np.full(offsets.shape, _SINGLE), aligned=True)
    lanes = offsets // size % chunk if kind == "aligned" else np.broadcast_to(own, offsets.shape)
    vectors = offsets - size * lanes
    same_vector, same_element = (a[:, :, None] == a[:, None] for a in (vectors, offsets))
    few = (same_element.argmax(2) == own).sum(1, keepdims=True) <= 2
    single = few | (same_vector <= same_element).all(2)
    leader = np.where(single, (same_element & single[:, None]).argmax(2), same_vector.argmax(2))
    return _Pieces(leader, np.where(single, offsets, vectors), np.where(single, _SINGLE, lanes), kind == "aligned")


def _alike(patterns: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The numbers of the chunks, in groups that have the same row in every pattern."""
    rows = np.ascontiguousarray(np.hstack(patterns))
    kinds = np.unique(rows.view(f"V{rows.shape[1]}").ravel(), return_inverse=True)[1]
    order = np.argsort(kinds, kind="stable")
    return sorted(np.split(order, np.flatnonzero(np.diff(kinds[order])) + 1), key=lambda group: group[0])


def _count(pieces: Iterable[_Pieces]) -> int:
    """The loops that these views need."""
    return len(_alike([p.pattern for p in pieces]))


class SweepWriter:
    """Writes one sweep, whose stored arrays have their buffers already.

    Args:
        lanes: those of the members, if any of the arrays differs among them. A chunk is then one element.
        chunk: the elements in a chunk.
    """

    def __init__(
        self,
        memory: Memory,
        sweep: Sweep,
        buffer_of: Callable[[Node], Buffer],
        scalar_of: Callable[[Node], Value],
        lanes: int,
        chunk: int,
    ) -> None:
        self.memory, self.writer, self.sweep, self.views = memory, memory.writer, sweep, sweep.views
        self.buffer_of, self.scalar_of, self.lanes, self.chunk = buffer_of, scalar_of, lanes, chunk
        self.length = sweep.nodes[0].length

    def write(self, *, backwards: bool = False) -> None:
        pieces, copies = self._arranged()
        groups = _alike([p.pattern for p in pieces.values()]) if pieces else [np.arange(-(-self.length // self.chunk))]
        for chunks in [group[::-1] for group in reversed(groups)] if backwards else groups:
            leaders = [(view, i) for view in pieces for i in np.unique(pieces[view].leader[chunks[0]]).tolist()]
            offsets = [pieces[view].offset[chunks, i] for view, i in leaders]
            with self._loops([chunks * self.chunk, *offsets]) as (first, *places):
                found = dict(zip(leaders, places, strict=True))
                values = {view: self._assembled(view, pieces[view], chunks[0], found) for view in pieces}
                self._chunk(first, values, copies)
        for buffer in copies.values():
            self.memory.release(buffer)

    def _arranged(self) -> tuple[dict[Node, _Pieces], dict[Node, Buffer]]:
        """How each view is read. While the loops would be too long, the least regular is copied out beforehand."""
        pieces, copies = {view: self._best_pieces(view) for view in self.views}, {}
        while pieces and _count(pieces.values()) > self._most_loops():
            view = max(pieces, key=lambda view: _count([pieces[view]]))
            del pieces[view]
            copies[view] = self.memory.allocate(view.length, view.dtype, self.lanes)

            def buffer_of(node: Node) -> Buffer:
                return copies.get(node) or self.buffer_of(node)

            copying = Sweep([view], [view], [view])
            SweepWriter(self.memory, copying, buffer_of, self.scalar_of, self.lanes, self.chunk).write()
        return pieces, copies

    def _most_loops(self) -> int:
        if self.lanes > 1:  # views differ only in which elements the members share, and copies would be wide
            return 4 * _MOST_LOOPS
        if len(self.views) == 1 and self.sweep.nodes == self.views:  # this sweep is such a copy
            return _MOST_LOOPS
        size = sum(_FUNCTION_SIZE if node.op in FUNCTIONS else 1 for node in self.sweep.nodes) + 4 * len(self.views)
        return max(_MOST_CODE // size, _FEWEST_LOOPS)

    def _best_pieces(self, view: Node) -> _Pieces:
        """Aligned vectors can be read straight after they were written. Others fit rows of any length."""
        sources = [self.buffer_of(source) for source in view.args]
        aligned = _pieces(view, sources, self.chunk, "aligned")
        if self.chunk == 1 or _count([aligned]) <= _FEWEST_LOOPS:
            return aligned
        best = min(aligned, _pieces(view, sources, self.chunk, "shifted"), key=lambda pieces: _count([pieces]))
        return best if _count([best]) <= _MOST_LOOPS else _pieces(view, sources, self.chunk, "single")

    @contextlib.contextmanager
    def _loops(self, sequences: Sequence[np.ndarray]) -> Iterator[list["_Place"]]:
        """Loop over the entries of sequences: by runs in which all rise evenly, as in the rows of a matrix."""
        table = np.stack(sequences)
        bends = np.flatnonzero(np.diff(table, 2).any(0))
        run = int(bends[0]) + 2 if len(bends) else table.shape[1]
        if table.shape[1] % run or not _rises_alike(table.reshape(len(table), -1, run)):
            run = 1
        runs = table.reshape(len(table), -1, run)
        with self.writer.count(runs.shape[1]) as outer:
            starts = [self._entry(row[:, 0] - row[0, 0], outer) for row in runs]
            with self.writer.count(run) as inner:
                shifts = (
                    _plus(start, self._entry(row[0] - row[0, 0], inner))
                    for start, row in zip(starts, runs, strict=True)
                )
                yield [_Place(int(row[0, 0]), shift) for row, shift in zip(runs, shifts, strict=True)]

    def _entry(self, sequence: np.ndarray, i: Value) -> Value | None:
        """An entry of a sequence that begins with 0; None if all are 0."""
        if not sequence.any():
            return None
        if not np.diff(sequence, 2).any():
            return i * int(sequence[1])
        pointer = self.writer.pure(f"getelementptr i64, {self.memory.constant(sequence.astype(INDEX))}, {i}", POINTER)
        return self.writer.pure(f"load i64, {pointer}", INDEX)

    def _assembled(self, view: Node, pieces: _Pieces, row: int, places: dict[tuple[Node, int], "_Place"]) -> Value:
        leaders, lanes, chunk = pieces.leader[row], pieces.lane[row], self.chunk
        result = self.writer.undefined(view.dtype, chunk)
        for leader in np.unique(leaders).tolist():
            pointer, own = self.memory.pointer(*places[view, leader]), leaders == leader
            width = 1 if lanes[leader] == _SINGLE else chunk * self.lanes
            piece = load(pointer, view.dtype, width, aligned=pieces.aligned)
            if chunk == 1 or (piece.lanes == 1 and own.all()):
                return piece
            chosen = np.where(own, chunk + np.maximum(lanes, 0), np.arange(chunk))
            result = self.writer.shuffle(result, piece.spread(chunk), chosen.tolist())
        return result

    def _chunk(self, first: "_Place", values: dict[Node, Value], copies: dict[Node, Buffer]) -> None:
        """Every load comes before the first store, so a result may take the place of an array that it replaces."""
        memory, writer, members = self.memory, self.writer, self.writer.active

        def pointer(buffer: Buffer) -> Value:
            shift = first.shift * buffer.stride if first.shift else None
            return memory.pointer(buffer.offset + first.offset * buffer.stride, shift)

        def value(node: Node) -> Value:
            if not node.length:
                return self.scalar_of(node)
            if node not in values:
                buffer = copies.get(node) or self.buffer_of(node)
                values[node] = load(pointer(buffer), node.dtype, buffer.lanes * self.chunk)
            return values[node]

        if self.chunk > 1:
            writer.active = self._inside(first)
        for node in self.sweep.nodes:
            if node.op == "take":
                index = value(node.args[1])  # the lanes past the end hold any number
                index = where(index.bits(np.uint64) < node.args[0].length, index, 0)
                values[node] = memory.take(self.buffer_of(node.args[0]), index)
            elif node.op != "view":
                values[node] = compute(node, [value(arg) for arg in node.args])
        writer.active = members
        for node in self.sweep.stored:
            buffer = self.buffer_of(node)
            store(pointer(buffer), value(node).spread(buffer.lanes * self.chunk), members if buffer.lanes > 1 else None)

    def _inside(self, first: "_Place") -> Value | None:
        """The lanes of a chunk that are before the end."""
        if not self.length % self.chunk:
            return None
        lanes = self.writer.vector(first.offset + np.arange(self.chunk))
        return (lanes + first.shift if first.shift else lanes) < self.length


class _Place(NamedTuple):
    """A number, as a part that is known and one that a loop adds."""

    offset: int
    shift: Value | None


def _plus(a: Value | None, b: Value | None) -> Value | None:
    return a + b if a and b else a or b


def _rises_alike(runs: np.ndarray) -> bool:
    rises = runs - runs[:, :, :1]
    return bool((rises == rises[:, :1]).all())
