"""Write a graph's regions: scalars in registers, arrays in buffers, and loops that lanes leave apart."""

import contextlib
from collections.abc import Collection, Mapping, Sequence

from ..ir.graph import INDEX, Carry, Loop, Node, Region
from .llvm import Repeat, Value, where
from .memory import Buffer, Memory
from .operations import compute
from .products import ProductWriter
from .schedule import Schedule, Sweep
from .sweeps import SweepWriter

#: A few arrays of this many numbers fill the fastest cache. So such sweeps go to and fro, each beginning with what the
#: last one left there. At 4 kB for each, eight fill 32 kB.
_LONG = 512


class RegionWriter:
    """Holds the value or the buffer of each node that has been written.

    Args:
        wide: the nodes that have `lanes`; the others are the same in all.
        chunk: the elements of an array that fill a SIMD vector.
    """

    def __init__(self, memory: Memory, schedule: Schedule, wide: Collection[Node], lanes: int, chunk: int) -> None:
        self.memory, self.writer, self.schedule = memory, memory.writer, schedule
        self.wide, self.lanes, self.chunk = wide, lanes, chunk
        #: The arguments that all members share, which are copied in once.
        self.shared: set[Node] = set()
        self.values: dict[Node, Value] = {}
        self.buffers: dict[Node, Buffer] = {}
        #: The array that each buffer in use holds now, and the buffers of the loops that are being written.
        self._holders: dict[Buffer, Node] = {}
        self._carried: list[Buffer] = []
        self._backwards = True

    def lanes_of(self, node: Node) -> int:
        return self.lanes if node in self.wide else 1

    def scalar(self, node: Node) -> Value:
        return self.writer.constant(node.detail, node.dtype) if node.op == "const" else self.values[node]

    def place(self, node: Node, buffer: Buffer | None = None) -> Buffer:
        """Give an array this buffer, or a free one."""
        buffer = buffer or self.memory.allocate(node.length, node.dtype, self.lanes_of(node))
        self.buffers[node], self._holders[buffer] = buffer, node
        return buffer

    def buffer(self, node: Node) -> Buffer:
        if node.op == "undefined" and node not in self.buffers:
            self.buffers[node] = self.memory.allocate(node.length, node.dtype, 1, unused=True)
        return self.buffers[node]

    def region(self, region: Region, later: Collection[Node], homes: Mapping[Node, Buffer] = {}) -> None:
        """Write its steps. The arrays that are needed `later` stay, and are best left in their `homes`."""
        steps = self.schedule.steps(region)
        last_read = {array: i for i, step in enumerate(steps) for array in self.schedule.reads(step)}

        for i, step in enumerate(steps):

            def is_spent(array: Node, i: int = i) -> bool:
                """Whether nothing reads an array after this step, so that its buffer may be written."""
                is_own = array.region is region and array.op not in ("table", "undefined") and array not in self.shared
                return is_own and array not in later and last_read.get(array, -1) <= i

            spent = sorted(filter(is_spent, self.schedule.reads(step)), key=lambda array: array.number)
            if isinstance(step, Sweep):
                free = {n: b for n, b in homes.items() if n in step.stored and is_spent(self._holders[b])}
                self._sweep(step, free)
            elif step.op == "loop":
                self._loop(step, [array for array in spent if array not in self.schedule.reads_within(step)])
            elif step.length:
                self._array(step, spent)
            else:
                self.values[step] = self._scalar(step)
            for array in spent:
                self._release(array)

    def _release(self, array: Node) -> None:
        buffer = self.buffers[array]
        if self._holders.get(buffer) is array and buffer not in self._carried:
            del self._holders[buffer]
            self.memory.release(buffer)

    def _scalar(self, node: Node) -> Value:
        if node.op == "take":
            return self.memory.take(self.buffer(node.args[0]), self.scalar(node.args[1]), node.detail)
        args = [self.scalar(arg) for arg in node.args]
        if node.op == "lanes":
            return self.writer.gathered(args + args[-1:] * (self.lanes - len(args)))
        return args[0].lane(node.detail) if node.op == "lane" else compute(node, args)

    def _array(self, node: Node, spent: Collection[Node]) -> None:
        memory, zero = self.memory, self.writer.constant(0, INDEX)
        if node.op == "pack":
            buffer = self.place(node)
            for i, arg in enumerate(node.args):
                memory.put(buffer, zero, i, self.scalar(arg))
            return
        if node.op == "product":
            left, right = map(self.buffer, node.args)
            ProductWriter(memory, node.detail, left, right, self.place(node), self.chunk).write()
            return
        array, index = node.args[0], self.scalar(node.args[1])
        if node.op == "window":
            memory.copy(self.place(node), self.buffer(array), node.length, at=index)
        elif node.op == "put":
            memory.put(self._to_change(node, array, array in spent), index, node.detail, self.scalar(node.args[2]))
        else:
            part = node.args[2]
            buffer = self._to_change(node, array, array in spent and array is not part)
            memory.copy(buffer, self.buffer(part), part.length, to=index)

    def _to_change(self, node: Node, start: Node, is_spent: bool) -> Buffer:
        """A buffer for a node that holds `start`: its own if nothing else needs it, and otherwise a copy."""
        if is_spent and self.buffers[start].lanes == self.lanes_of(node):
            return self.place(node, self.buffers[start])
        buffer = self.place(node)
        if start.op != "undefined":
            self.memory.copy(buffer, self.buffer(start), node.length)
        return buffer

    def _sweep(self, sweep: Sweep, homes: Mapping[Node, Buffer]) -> None:
        still_read = sweep.read_anywhere()
        for node in sweep.stored:
            home = homes.get(node)
            fits = home and home.lanes == self.lanes_of(node) and self._holders[home] not in still_read
            self.place(node, home if fits else None)
        lanes = max(self.lanes_of(node) for node in sweep.nodes)
        writer = SweepWriter(self.memory, sweep, self.buffer, self.scalar, lanes, self.chunk if lanes == 1 else 1)
        is_long = sweep.nodes[0].length * lanes >= _LONG
        self._backwards ^= is_long
        writer.write(backwards=is_long and self._backwards)

    def _loop(self, node: Node, spent: list[Node]) -> None:
        """Lanes that have left go on computing with the others, but keep the values with which they left."""
        loop, writer = node.detail, self.writer
        scalars = [carry for carry in loop.carries if not carry.start.length]
        arrays = [carry for carry in loop.carries if carry.start.length]
        for carry in arrays:
            alone = sum(other.start is carry.start for other in arrays) == 1
            self._carried.append(self._to_change(carry.current, carry.start, alone and carry.start in spent))
        values = [self.scalar(carry.start).spread(self.lanes_of(carry.current)) for carry in scalars]
        enters, apart, active = self.scalar(loop.enters), node in self.wide, writer.active
        if apart:
            enters = enters.spread(self.lanes) & active if active else enters.spread(self.lanes)
        with contextlib.nullcontext() if loop.enters.is_constant(True) else writer.when(enters, values):
            values[:] = self._turns(loop, scalars, arrays, list(values), enters if apart else None)
        writer.active = active

        self.values.update((carry.result, value) for carry, value in zip(scalars, values, strict=True))
        for carry in reversed(arrays):
            self.place(carry.result, self._carried.pop())
            if not carry.is_read:
                self._release(carry.result)

    def _turns(
        self, loop: Loop, scalars: list[Carry], arrays: list[Carry], starts: list[Value], running: Value | None
    ) -> list[Value]:
        """The scalars after the last turn. If lanes leave apart, `running` has those that take the first."""
        writer, following = self.writer, [carry.following for carry in arrays]
        writer.active = running or writer.active
        read_in_turns = set(following).union(*map(self.schedule.reads, self.schedule.steps(loop.body)))
        self.region(loop.before, read_in_turns)

        carried = starts + ([running] if running else [])
        repeat = None if loop.again.is_constant(False) else Repeat(writer, carried)
        carried = repeat.current if repeat else carried
        writer.active = carried[-1] if running else writer.active
        self.values.update((carry.current, value) for carry, value in zip(scalars, carried, strict=False))
        self.region(loop.body, following, {carry.following: self.buffers[carry.current] for carry in arrays})
        self._bring_home(arrays)
        ends = []
        for carry, current in zip(scalars, carried, strict=False):
            end = self.scalar(carry.following).spread(current.lanes)
            ends.append(where(carried[-1], end, current) if running and carry.is_read else end)
        if repeat:
            again = self.scalar(loop.again) & carried[-1] if running else self.scalar(loop.again)
            repeat.end(again.any(), ends + ([again] if running else []))
        for array in sorted(read_in_turns, key=lambda array: array.number):
            if array.region in (loop.before, loop.body):
                self._release(array)
        return ends

    def _bring_home(self, arrays: Sequence[Carry]) -> None:
        """Copy the arrays for the next turn into the loop's buffers, from which some of them may come."""
        homes, moves, spares = [self.buffers[carry.current] for carry in arrays], [], []
        for carry, home in zip(arrays, homes, strict=True):
            source = home if carry.following.op == "undefined" else self.buffer(carry.following)
            if source == home:
                continue
            if source in homes:
                spares.append(self.memory.allocate(source.length, source.dtype, source.lanes))
                self.memory.copy(spares[-1], source, source.length)
                source = spares[-1]
            moves.append((home, source))
        for home, source in moves:
            self.memory.copy(home, source, home.length)
        for spare in spares:
            self.memory.release(spare)
