"""A whole LLVM module for a function of one member. It has two entries:

    void run(void **arguments, void **results, void *memory, int64 members)
    XLA_FFI_Error *handler(XLA_FFI_CallFrame *)     the same for XLA, with the memory as its last result

The members' own arguments and all results have the members' axis first. They are copied through the kernel's memory,
a group of members at a time, which there lie side by side.
"""

import functools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import jax

from ..ir.analysis import contract, prune, wide_nodes
from ..ir.graph import INDEX, Node
from ..ir.translate import Translated
from .llvm import Value, Writer
from .machine import Processor
from .memory import ALIGNMENT, Buffer, Memory
from .regions import RegionWriter
from .schedule import Schedule


class Module(NamedTuple):
    """The assembly, and the bytes of memory that a call needs."""

    text: str
    memory: int


def write_module(
    program: Translated, owned: Sequence[bool], members: int, processor: Processor, *, brief: bool = False
) -> Module:
    """For so many `members` side by side. The arguments that aren't `owned` are the same for all."""
    root, results = program.graph.root, [node for node in program.results if node]
    live = sorted(prune(root, results), key=lambda node: node.number)
    contract(root, results)
    arguments = [node for node in live if node.op == "argument"]
    wide = wide_nodes(root, [node for node in arguments if owned[node.detail] and members > 1])

    writer = Writer(brief=brief)
    memory, lanes = Memory(writer), max(members, program.graph.spare_lanes)
    code = RegionWriter(memory, Schedule(root, results), wide, lanes, processor.lanes)
    count, zero = Value(writer, "%members", INDEX), writer.constant(0, INDEX)
    for node in live:
        if node.op == "table":
            memory.copy_bytes(memory.pointer(code.place(node).offset), memory.constant(node.detail), node.detail.nbytes)
        elif node.op == "argument" and not owned[node.detail]:
            code.shared.add(node)
            _exchange(memory, "arguments", node.detail, code.place(node), zero, zero + 1, 1)
    with writer.count(count, members) as first:
        for node in (node for node in arguments if owned[node.detail]):
            _exchange(memory, "arguments", node.detail, code.place(node), first, count, members)
        code.region(root, set(results))
        for number, result in enumerate(program.results):
            if isinstance(result, Node):
                _exchange(memory, "results", number, code.buffer(result), first, count, members)

    enter, leave = _FLUSHING["arm" if processor.is_arm else "x86"]
    text = f"""
        define void @run(ptr %arguments, ptr %results, ptr %given, i64 %members) nounwind "stackrealign" {{
        start:
        %address = ptrtoint ptr %given to i64
        %negative = sub i64 0, %address
        %gap = and i64 %negative, {ALIGNMENT - 1}
        %memory = getelementptr i8, ptr %given, i64 %gap
        {enter}
        {chr(10).join(writer.lines)}
        {leave}
        ret void
        }}
        {chr(10).join(writer.definitions.values())}
        {_FLUSHING_DECLARED["arm" if processor.is_arm else "x86"]}
        {_handler(len(owned), len(program.results))}"""
    return Module(text, memory.size + 2 * ALIGNMENT)  # a view's last chunk may reach a vector past its source


def _exchange(memory: Memory, side: str, number: int, buffer: Buffer, first: Value, count: Value, members: int) -> None:
    """Copy between a buffer and an argument or a result. Lanes past the last member repeat it."""
    writer, size = memory.writer, buffer.dtype.itemsize
    slot = writer.instruction(f"getelementptr ptr, ptr %{side}, i64 {number}", INDEX).name
    outside = writer.instruction(f"load ptr, ptr {slot}", INDEX).name
    if members == buffer.lanes == 1:
        theirs = writer.instruction(f"getelementptr i8, ptr {outside}, {first * (size * buffer.length)}", INDEX).name
        ours = memory.pointer(buffer.offset)
        memory.copy_bytes(*((ours, theirs) if side == "arguments" else (theirs, ours)), size * buffer.length)
        return
    name, between = f"{side}.{size}", size if buffer.lanes > 1 else 0
    writer.definitions[name] = _copier(name, size, inwards=side == "arguments")
    shape = f"i64 {members}, i64 {buffer.length}, i64 {buffer.stride}, i64 {between}"
    writer.line(f"call void @{name}(ptr {memory.pointer(buffer.offset)}, ptr {outside}, {first}, {count}, {shape})")


def _copier(name: str, size: int, *, inwards: bool) -> str:
    source, target = ("%theirs", "%ours") if inwards else ("%ours", "%theirs")
    return f"""
        define internal void @{name}(ptr %inside, ptr %outside, i64 %first, i64 %count, i64 %lanes, i64 %length,
                                     i64 %stride, i64 %between) noinline nounwind {{
        start: br label %member
        member: %lane = phi i64 [0, %start], [%next.lane, %done]
            %wanted = add i64 %first, %lane
            %exists = icmp slt i64 %wanted, %count
            %last = sub i64 %count, 1
            %number = select i1 %exists, i64 %wanted, i64 %last
            %skipped = mul i64 %number, %length
            %row = getelementptr i{8 * size}, ptr %outside, i64 %skipped
            %shift = mul i64 %lane, %between
            %column = getelementptr i8, ptr %inside, i64 %shift
            br label %element
        element: %i = phi i64 [0, %member], [%next.i, %element]
            %ours = phi ptr [%column, %member], [%next.ours, %element]
            %theirs = getelementptr i{8 * size}, ptr %row, i64 %i
            %value = load i{8 * size}, ptr {source}, align 1
            store i{8 * size} %value, ptr {target}, align 1
            %next.ours = getelementptr i8, ptr %ours, i64 %stride
            %next.i = add i64 %i, 1
            %more = icmp slt i64 %next.i, %length
            br i1 %more, label %element, label %done
        done: %next.lane = add i64 %lane, 1
            %others = icmp slt i64 %next.lane, %lanes
            br i1 %others, label %member, label %end
        end: ret void
        }}"""


#: Subnormal numbers count as zero during a call, as they do in XLA. Many processors are very slow on them.
_FLUSHING = {
    "x86": (
        """%saved = alloca i32
        %changed = alloca i32
        call void @llvm.x86.sse.stmxcsr(ptr %saved)
        %mode = load i32, ptr %saved
        %flushing = or i32 %mode, 32832
        store i32 %flushing, ptr %changed
        call void @llvm.x86.sse.ldmxcsr(ptr %changed)""",
        "call void @llvm.x86.sse.ldmxcsr(ptr %saved)",
    ),
    "arm": (
        """%mode = call i64 @llvm.aarch64.get.fpcr()
        %flushing = or i64 %mode, 16777216
        call void @llvm.aarch64.set.fpcr(i64 %flushing)""",
        "call void @llvm.aarch64.set.fpcr(i64 %mode)",
    ),
}
_FLUSHING_DECLARED = {
    "x86": "declare void @llvm.x86.sse.stmxcsr(ptr)\ndeclare void @llvm.x86.sse.ldmxcsr(ptr)",
    "arm": "declare i64 @llvm.aarch64.get.fpcr()\ndeclare void @llvm.aarch64.set.fpcr(i64)",
}


@functools.cache
def _ffi_version() -> tuple[str, ...]:
    header = (Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    return tuple(re.findall(r"#define XLA_FFI_API_(?:MAJOR|MINOR) (\d+)", header))


def _handler(arguments: int, results: int) -> str:
    """The offsets are those of XLA's c_api.h, whose structures only ever grow at their ends."""
    major, minor = _ffi_version()
    return f"""
        define internal ptr @field(ptr %structure, i64 %offset) noinline nounwind {{
            %place = getelementptr i8, ptr %structure, i64 %offset
            %field = load ptr, ptr %place
            ret ptr %field
        }}
        define internal void @data(ptr %into, ptr %buffers, i64 %count) noinline nounwind {{
        start: br label %test
        test: %i = phi i64 [0, %start], [%next, %one]
            %more = icmp slt i64 %i, %count
            br i1 %more, label %one, label %end
        one: %offset = mul i64 %i, 8
            %buffer = call ptr @field(ptr %buffers, i64 %offset)
            %data = call ptr @field(ptr %buffer, i64 24)
            %slot = getelementptr ptr, ptr %into, i64 %i
            store ptr %data, ptr %slot
            %next = add i64 %i, 1
            br label %test
        end: ret void
        }}
        define ptr @handler(ptr %frame) nounwind {{
        start: %arguments = alloca ptr, i64 {arguments + 1}
            %results = alloca ptr, i64 {results + 1}
            %extension = call ptr @field(ptr %frame, i64 8)
            %plain = icmp eq ptr %extension, null
            br i1 %plain, label %call, label %extended
        extended: %kind.place = getelementptr i8, ptr %extension, i64 8
            %kind = load i32, ptr %kind.place
            %asks = icmp eq i32 %kind, 1
            br i1 %asks, label %version, label %call
        version: %metadata = call ptr @field(ptr %extension, i64 24)
            %major = getelementptr i8, ptr %metadata, i64 24
            store i32 {major}, ptr %major
            %minor = getelementptr i8, ptr %metadata, i64 28
            store i32 {minor}, ptr %minor
            ret ptr null
        call: %given = call ptr @field(ptr %frame, i64 72)
            call void @data(ptr %arguments, ptr %given, i64 {arguments})
            %made = call ptr @field(ptr %frame, i64 112)
            call void @data(ptr %results, ptr %made, i64 {results + 1})
            %memory = call ptr @field(ptr %results, i64 {8 * results})
            %first = call ptr @field(ptr %made, i64 0)
            %shape = call ptr @field(ptr %first, i64 40)
            %members = load i64, ptr %shape
            call void @run(ptr %arguments, ptr %results, ptr %memory, i64 %members)
            ret ptr null
        }}"""
