"""The intermediate representation: values that are computed once, in regions that loops enclose.

A `Node` is a scalar or a flat array, and is never changed by another. These are all its operations:

    const, table         a known scalar or array, in `detail`
    argument             the program's array number `detail`
    undefined            anything at all
    add, sin, select...  elementwise; a scalar among arrays stands for every element, and `copy` is the identity
    pack                 an array of scalars
    view                 the elements at the places `detail` in its arguments, laid end to end
    take, put            read or replace the element at an index plus `detail`; `take` also takes an array of indices
    window, paste        read or replace consecutive elements, from an index on
    product              of matrices, whose shape is `detail`
    lanes, lane          a few scalars side by side, to be worked on at once; and number `detail` among them again
    loop                 the one kind of control flow. A branch is a loop that runs once or not at all
    carried, result      what a loop carries, during a turn and after the last

Every index is inside its array by construction and no operation can trap, so anything may be computed early. A node
is placed in the outermost region that knows its arguments, and equal nodes are one.
"""

import dataclasses
import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, Literal

import numpy as np

BOOL, INDEX = np.dtype(bool), np.dtype(np.int64)


class Declined(Exception):
    """The compiler doesn't take this program, so XLA must."""


class Region:
    """Nodes in the order of their making. Nothing made inside it is placed further out than its `floor`."""

    def __init__(self, depth: int = 0, floor: "Region | None" = None) -> None:
        self.depth, self.floor, self.is_open = depth, floor or self, True
        self.nodes: list[Node] = []


@dataclasses.dataclass(eq=False, slots=True, repr=False)
class Node:
    """One value. A `length` of 0 means a scalar."""

    op: str
    args: tuple["Node", ...]
    dtype: np.dtype
    length: int
    detail: Any
    region: Region
    number: int

    def is_constant(self, value: float) -> bool:
        return self.op == "const" and bool(self.detail == value)


@dataclasses.dataclass(eq=False)
class Carry:
    """One value that a loop carries: before it, during a turn, after that turn, and after the loop."""

    start: Node
    current: Node
    following: Node
    result: Node
    #: Whether anything reads the result.
    is_read: bool = False


@dataclasses.dataclass(eq=False)
class Loop:
    """If `enters`: compute `before`, and then `body` for as long as it ends with `again`."""

    enters: Node
    before: Region
    body: Region
    again: Node
    carries: list[Carry]


#: From what a loop carries: whether another turn follows, and what that carries.
Turn = Callable[[list[Node]], tuple[Node, Sequence[Node]]]


class Graph:
    """A program under construction.

    Args:
        longest_unrolled: arrays with more elements than this stay arrays, and the others become scalars.
        spare_lanes: how many turns of a short map may run side by side.
        longest_written_out: scans over the rows of small arrays become straight code up to this length.
    """

    def __init__(self, longest_unrolled: int, *, spare_lanes: int = 0, longest_written_out: int = 1) -> None:
        self.longest_unrolled, self.longest_written_out = longest_unrolled, longest_written_out
        self.spare_lanes = spare_lanes
        self.root = self._current = Region()
        self._known: dict[Hashable, Node] = {}
        self._numbers = itertools.count()

    def add(self, op: str, args: tuple[Node, ...], dtype: np.dtype, length: int = 0, detail: Any = None) -> Node:
        """The node of an operation, which is made unless it is at hand."""
        key = op, args, dtype, length, detail.tobytes() if op == "view" else detail
        node = self._known.get(key)
        if node is None or not node.region.is_open:
            region = self._current.floor
            for arg in args:
                if arg.region.depth > region.depth:
                    region = arg.region
            node = self._known[key] = Node(op, args, dtype, length, detail, region, next(self._numbers))
            region.nodes.append(node)
        return node

    def _leaf(self, key: Hashable, op: str, dtype: np.dtype, length: int, detail: Any) -> Node:
        key = key, op, dtype, length
        if key not in self._known:
            self._known[key] = Node(op, (), dtype, length, detail, self.root, next(self._numbers))
        return self._known[key]

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        value = dtype.type(value)
        return self._leaf(value.tobytes(), "const", dtype, 0, value)

    def absent(self, dtype: np.dtype) -> Node:
        """The tangent of what doesn't depend on the direction at all: a 0 that is known by its identity."""
        return self._leaf("absent", "const", dtype, 0, dtype.type(0))

    def is_absent(self, node: Node) -> bool:
        return node.op == "const" and node is self.absent(node.dtype)

    def table(self, values: np.ndarray) -> Node:
        values = np.ravel(values)
        return self._leaf(values.tobytes(), "table", values.dtype, values.size, values)

    def argument(self, number: int, dtype: np.dtype, length: int) -> Node:
        return self._leaf(number, "argument", dtype, length, number)

    def undefined(self, dtype: np.dtype, length: int) -> Node:
        return self._leaf(None, "undefined", dtype, length, None) if length else self.constant(0, dtype)

    def loop(
        self, enters: Node, starts: Sequence[Node], turn: Turn, *, runs: Literal["surely", "maybe", "at most once"]
    ) -> list[Node]:
        """The results of a loop. What no turn changes is computed ahead: outside it if it `runs` surely."""
        if enters.is_constant(False):
            return list(starts)
        outer = self._current
        before = Region(outer.depth + 1)
        floors = {"surely": outer.floor, "maybe": before, "at most once": None}
        body = self._current = Region(outer.depth + 2, floors[runs])
        node = Node("loop", (), BOOL, 0, None, outer, next(self._numbers))

        def like(op: str, region: Region) -> list[Node]:
            return [Node(op, (node,), s.dtype, s.length, i, region, next(self._numbers)) for i, s in enumerate(starts)]

        current, results = like("carried", body), like("result", outer)
        again, following = turn(current)
        before.is_open, body.is_open, self._current = False, False, outer
        carries = [Carry(*parts) for parts in zip(starts, current, following, results, strict=True)]
        node.detail = Loop(enters, before, body, again, carries)
        outer.nodes.append(node)
        return results


def walk(region: Region) -> Iterator[Node]:
    """The nodes of a region, each loop followed by those inside it."""
    for node in region.nodes:
        yield node
        if node.op == "loop":
            yield from walk(node.detail.before)
            yield from walk(node.detail.body)
