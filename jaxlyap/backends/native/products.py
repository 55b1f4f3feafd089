"""Write a product of matrices as loops over blocks of its result, whose sums stay in registers."""

import contextlib
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ..ir.graph import INDEX
from ..ir.products import Product
from .llvm import Repeat, Value, fma, where
from .memory import Buffer, Memory, load, store

#: A block has up to this many rows, and sums. That many independent sums keep two FMA units busy, whose
#: results take four cycles.
_ROWS, _SUMS = 4, 8


class ProductWriter:
    """Writes `result = left @ right`, with `chunk` elements of a row at once, or one if the members are in lanes."""

    def __init__(self, memory: Memory, shape: Product, left: Buffer, right: Buffer, result: Buffer, chunk: int) -> None:
        self.memory, self.writer, self.shape = memory, memory.writer, shape
        self.left, self.right, self.result = left, right, result
        self.chunk = chunk if result.lanes == 1 else 1

    def write(self) -> None:
        batch, rows, columns, _, transposed = self.shape
        width, block = (1, self._across) if transposed else (self.chunk, self._along)
        with self.writer.count(batch) as b:
            for row_loop, height in self._blocks(rows, _ROWS):
                with row_loop as i:
                    for column_loop, breadth in self._blocks(columns, width * (_SUMS // min(rows, _ROWS))):
                        with column_loop as j:
                            block(b, i, height, j, breadth)

    def _blocks(self, count: int, size: int) -> Iterator[tuple[contextlib.AbstractContextManager[Value], int]]:
        """A loop over the whole blocks, and then the rest: each gives where a block begins, and has their size."""
        whole = count - count % size
        if whole:
            yield self.writer.count(whole, size), size
        if count > whole:
            yield contextlib.nullcontext(self.writer.constant(whole, INDEX)), count - whole

    def _along(self, b: Value, i: Value, height: int, j: Value, breadth: int) -> None:
        """Each sum is a chunk of a row of the result, to which multiples of the right matrix's rows are added."""
        _, rows, columns, terms, _ = self.shape
        places = list(itertools.product(range(height), range(0, breadth, self.chunk)))
        left, right = (b * rows + i) * terms, b * (terms * columns) + j

        def add(t: Value, sums: list[Value]) -> list[Value]:
            factors = [self._load(self.left, left + t, row * terms, 1) for row in range(height)]
            chunks = {
                c: self._load(self.right, right + t * columns, c, self.chunk) for c in range(0, breadth, self.chunk)
            }
            return [fma(factors[row], chunks[c], total) for (row, c), total in zip(places, sums, strict=True)]

        first = (b * rows + i) * columns + j
        for (row, c), total in zip(places, self._summed(len(places), terms, 1, add), strict=True):
            pointer = self._pointer(self.result, first, row * columns + c)
            store(pointer, total, self._first_lanes(breadth - c), aligned=False)

    def _across(self, b: Value, i: Value, height: int, j: Value, breadth: int) -> None:
        """Each sum runs along a row of either matrix, and its lanes are added at the end."""
        _, rows, columns, terms, _ = self.shape
        places = list(itertools.product(range(height), range(breadth)))
        left, right = (b * rows + i) * terms, (b * columns + j) * terms

        def add(t: Value, sums: list[Value], inside: Value | None = None) -> list[Value]:
            def chunks(buffer: Buffer, first: Value, count: int) -> list[Value]:
                loaded = [self._load(buffer, first + t, row * terms, self.chunk) for row in range(count)]
                return [where(inside, chunk, 0) for chunk in loaded] if inside else loaded

            ours, theirs = chunks(self.left, left, height), chunks(self.right, right, breadth)
            return [fma(ours[row], theirs[c], total) for (row, c), total in zip(places, sums, strict=True)]

        whole = terms - terms % self.chunk
        sums = self._summed(len(places), whole, self.chunk, add)
        if whole < terms:
            sums = add(self.writer.constant(whole, INDEX), sums, self._first_lanes(terms - whole))
        first = (b * rows + i) * columns + j
        for (row, c), total in zip(places, sums, strict=True):
            total = self._lanes_added(total) if self.chunk > 1 else total
            store(self._pointer(self.result, first, row * columns + c), total)

    def _summed(self, count: int, end: int, step: int, add: Callable[[Value, list[Value]], list[Value]]) -> list[Value]:
        sums = [self.writer.constant(0, self.result.dtype).spread(self.chunk * self.result.lanes)] * count
        if not end:
            return sums
        loop = Repeat(self.writer, [self.writer.constant(0, INDEX), *sums])
        t, *sums = loop.current
        sums = add(t, sums)
        loop.end(t + step < end, [t + step, *sums])
        return sums

    def _lanes_added(self, vector: Value) -> Value:
        while vector.lanes > 2:
            low, high = (self.writer.shuffle(vector, vector, h.tolist()) for h in np.split(np.arange(vector.lanes), 2))
            vector = low + high
        return vector.lane(0) + vector.lane(1)

    def _first_lanes(self, count: int) -> Value | None:
        """The lanes of a chunk that are inside its row. The others are in the next, or just past the array."""
        return self.writer.vector(np.arange(self.chunk) < count) if count < self.chunk else None

    def _pointer(self, buffer: Buffer, index: Value, further: int) -> Value:
        return self.memory.pointer(buffer.offset + further * buffer.stride, index * buffer.stride)

    def _load(self, buffer: Buffer, index: Value, further: int, count: int) -> Value:
        return load(self._pointer(buffer, index, further), buffer.dtype, count * buffer.lanes, aligned=False)
