"""`while`, `scan` and `cond`, as the one kind of loop."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...tracing.primitives import moved_operands, scan_parts, while_parts
from .algebra import apply
from .arrays import Array, each, numbered, picked, reduce
from .graph import BOOL, INDEX, Graph, Node
from .views import pack

#: Adds a closed jaxpr to the graph, given its arguments.
Inline = Callable[[Any, Sequence[Array]], list[Array]]

#: A map over fewer rows than this gains nothing from lanes, most of which would be idle. An estimate.
_FEWEST_IN_LANES = 3


def _parts(arrays: Sequence[Array]) -> list[Node]:
    return [node for array in arrays for node in array.parts()]


def _like(arrays: Sequence[Array], parts: Sequence[Node]) -> list[Array]:
    """The reverse of `_parts`."""
    rest = iter(parts)

    def content(array: Array) -> list[Node] | Node:
        return next(rest) if isinstance(array.content, Node) else list(itertools.islice(rest, array.size))

    return [Array(array.graph, array.shape, array.dtype, content(array)) for array in arrays]


def while_loop(graph: Graph, inline: Inline, eqn: Any, operands: list[Array]) -> list[Array]:
    """Under `vmap` the test has a flag for each row of the carry, and a row stands still once its flag is down."""
    test, body, i, j = while_parts(eqn)

    def flags(carry: list[Array]) -> Array:
        return inline(test, operands[:i] + carry)[0]

    def goes_on(carry: list[Array]) -> Node:
        going = flags(carry)
        return reduce("or", going, range(len(going.shape))).scalars[0]

    def turn(parts: list[Node]) -> tuple[Node, list[Node]]:
        before = _like(operands[j:], parts)
        after = inline(body, operands[i:j] + before)
        if test.out_avals[0].shape:
            going = flags(before)
            after = [_by_rows(going, new, old) for new, old in zip(after, before, strict=True)]
        return goes_on(after), _parts(after)

    return _like(operands[j:], graph.loop(goes_on(operands[j:]), _parts(operands[j:]), turn, runs="maybe"))


def _by_rows(which: Array, yes: Array, no: Array) -> Array:
    return each("select", which.reshape(*which.shape, *[1] * (len(yes.shape) - len(which.shape))), yes, no)


def cond(graph: Graph, inline: Inline, eqn: Any, operands: list[Array]) -> list[Array]:
    (index, *given), branches = operands, list(eqn.params["branches"])
    known = index.known()
    if known is not None:
        return inline(branches[int(np.clip(known, 0, len(branches) - 1))], given)
    index = each("min", each("max", index, index.full(0)), index.full(len(branches) - 1))
    # A branch that computes nothing gives the values that the others replace.
    idle = next((branch for branch in branches if all(map(moved_operands, branch.jaxpr.eqns))), None)
    results = [_undefined(graph, var.aval) for var in eqn.outvars] if idle is None else inline(idle, given)
    for number, branch in enumerate(branches):
        if branch is idle:
            continue

        def turn(_: list[Node], branch: Any = branch) -> tuple[Node, list[Node]]:
            return graph.constant(False, BOOL), _parts(inline(branch, given))

        taken = each("eq", index, index.full(number)).scalars[0]
        results = _like(results, graph.loop(taken, _parts(results), turn, runs="at most once"))
    return results


def _undefined(graph: Graph, aval: Any) -> Array:
    length = aval.size if aval.size > graph.longest_unrolled else 0
    return Array.from_node(graph, graph.undefined(aval.dtype, length), aval.shape)


def scan(graph: Graph, inline: Inline, eqn: Any, operands: list[Array]) -> list[Array]:
    (body, i, j), length = scan_parts(eqn), eqn.params["length"]
    fixed, carry, tables = operands[:i], operands[i:j], operands[j:]
    stacks = [var.aval for var in eqn.outvars[j - i :]]

    def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        results = inline(body, fixed + carry + rows)
        return results[: j - i], results[j - i :]

    if not length:
        return carry + [_undefined(graph, aval) for aval in stacks]
    short = all(part.size <= graph.longest_unrolled for part in (*tables, *stacks))
    if length == 1 or (short and (tables or stacks) and length <= graph.longest_written_out):
        return _written_out(step, carry, tables, length, reverse=eqn.params["reverse"])
    short_rows = all(part.size <= length * graph.longest_unrolled for part in (*tables, *stacks))
    if short_rows and not carry and _FEWEST_IN_LANES <= length <= graph.spare_lanes:
        return _in_lanes(graph, step, tables, length)
    return _in_turn(graph, step, carry, tables, stacks, eqn.params)


#: A scan's body: from the carry and a row of each table, the next carry and a row of each stack.
_Step = Callable[[list[Array], list[Array]], tuple[list[Array], list[Array]]]


def _written_out(step: _Step, carry: list[Array], tables: list[Array], length: int, *, reverse: bool) -> list[Array]:
    made: dict[int, list[Array]] = {}
    for row in reversed(range(length)) if reverse else range(length):
        carry, made[row] = step(carry, [table.at(table.places[row]) for table in tables])
    columns = zip(*(made[row] for row in range(length)), strict=True)
    return carry + [picked(column, np.stack(numbered(column))) for column in columns]


def _in_lanes(graph: Graph, step: _Step, tables: list[Array], length: int) -> list[Array]:
    """Rows that don't depend on each other, all at once."""

    def side_by_side(table: Array) -> Array:
        rows = [table.at(places).scalars for places in table.places]
        lanes = [graph.add("lanes", column, table.dtype) for column in zip(*rows, strict=True)]
        return Array(graph, table.shape[1:], table.dtype, lanes)

    def stacked(row: Array) -> Array:
        scalars = [graph.add("lane", (node,), row.dtype, 0, lane) for lane in range(length) for node in row.scalars]
        content = scalars if len(scalars) <= graph.longest_unrolled else pack(graph, scalars)
        return Array(graph, (length, *row.shape), row.dtype, content)

    spare, graph.spare_lanes = graph.spare_lanes, 0
    rows = step([], [side_by_side(table) for table in tables])[1]
    graph.spare_lanes = spare
    return [stacked(row) for row in rows]


def _in_turn(
    graph: Graph, step: _Step, carry: list[Array], tables: list[Array], stacks: list[Any], params: dict[str, Any]
) -> list[Array]:
    length, carried = params["length"], _parts(carry)
    first, stride, end = (length - 1, -1, -1) if params["reverse"] else (0, 1, length)

    def turn(parts: list[Node]) -> tuple[Node, list[Node]]:
        row, own, filling = parts[0], parts[1 : 1 + len(carried)], parts[1 + len(carried) :]
        after, made = step(_like(carry, own), [_read_row(table, row) for table in tables])
        filled = [_write_row(stack, row, values) for stack, values in zip(filling, made, strict=True)]
        following = apply(graph, "add", row, graph.constant(stride, INDEX))
        return apply(graph, "ne", following, graph.constant(end, INDEX)), [following, *_parts(after), *filled]

    starts = [graph.constant(first, INDEX), *carried, *(graph.undefined(aval.dtype, aval.size) for aval in stacks)]
    _, *results = graph.loop(graph.constant(True, BOOL), starts, turn, runs="surely")
    filled = zip(results[len(carried) :], stacks, strict=True)
    return _like(carry, results) + [Array.from_node(graph, node, aval.shape) for node, aval in filled]


def _read_row(table: Array, row: Node) -> Array:
    graph, dtype, size = table.graph, table.dtype, table.size // table.shape[0]
    start = apply(graph, "mul", row, graph.constant(size, INDEX))
    if size > graph.longest_unrolled:
        return Array(graph, table.shape[1:], dtype, graph.add("window", (table.node(), start), dtype, size))
    return Array(
        graph, table.shape[1:], dtype, [graph.add("take", (table.node(), start), dtype, 0, i) for i in range(size)]
    )


def _write_row(stack: Node, row: Node, values: Array) -> Node:
    graph = values.graph
    start = apply(graph, "mul", row, graph.constant(values.size, INDEX))
    if isinstance(values.content, Node):
        return graph.add("paste", (stack, start, values.node()), stack.dtype, stack.length)
    for i, value in enumerate(values.content):
        stack = graph.add("put", (stack, start, value), stack.dtype, stack.length, i)
    return stack
