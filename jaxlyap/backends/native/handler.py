"""The entry by which XLA calls a kernel. Its offsets are those of XLA's c_api.h, whose structures only ever grow."""

import functools
import re
from pathlib import Path

import jax
import numpy as np

from ..ir.graph import INDEX
from .llvm import INT32, POINTER, Value, Writer
from .memory import load, store


@functools.cache
def _ffi_version() -> list[int]:
    header = (Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text(encoding="utf-8")
    return [int(number) for number in re.findall(r"#define XLA_FFI_API_(?:MAJOR|MINOR) (\d+)", header)]


def write_handler(writer: Writer, arguments: int, results: int) -> None:
    """Pass a call frame's buffers on to `run`: at least one argument, the results, and last the kernel's memory."""
    frame, null = writer.parameter(POINTER), Value(writer, "null", POINTER)
    inputs, outputs = (writer.instruction(f"alloca ptr, i64 {count + 1}", POINTER) for count in (arguments, results))

    def field(structure: Value, offset: int | Value, dtype: np.dtype = POINTER) -> Value:
        return load(structure.after(offset), dtype)

    # A frame with an extension of type 1 only asks for the version that the handler was written for.
    extension = field(frame, 8)
    with writer.when(extension.compare("ne", null), []), writer.when(field(extension, 8, INT32).compare("eq", 1), []):
        for place, number in zip((24, 28), _ffi_version(), strict=True):
            store(field(extension, 24).after(place), writer.constant(number, INT32))
        writer.lines.append(f"ret {null}")

    given, made = field(frame, 72), field(frame, 112)
    for addresses, buffers, count in ((inputs, given, arguments), (outputs, made, results + 1)):
        with writer.count(8 * count, 8) as offset:
            store(addresses.after(offset), field(field(buffers, offset), 24))
    shape = field(field(made, 0), 40)
    writer.perform("run", inputs, outputs, field(outputs, 8 * results), load(shape, INDEX))
    writer.finish("handler", null, is_entry=True)
