"""Tables of starting states, from NumPy's files and from text."""

import io
import math
import os
import re
import tokenize
import zipfile
import zlib
from collections.abc import Sequence
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from ...arguments import listed
from ...debugging import public
from ..text import PathLike, Unreadable, check_count, file_error, open_bytes, text_blocks
from .columns import Header, column_order
from .delimited import Delimited

MAX_BYTES = 2**31


class WidthError(ValueError):
    """The rows are of another length than the coordinates."""


@public
def read_states(
    path: PathLike,
    *,
    coordinates: Sequence[str] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
) -> NDArray[np.float64]:
    """Read starting states, one a row, as an `(m, N)` array.

    The file is .npy, an .npz of one array, text separated by commas, semicolons, tabs or spaces, or a nested list; its
    content decides, not its name. Titles, a header, row labels, comments and empty rows are recognised. Anything else
    that isn't a finite number, or that could be read in two ways, raises a `ValueError` with the line and the cause.

    `coordinates` names the state's components, as `system.coordinates` does. Columns that the header gives those names
    are put in that order; a header that contradicts them is refused, and so are rows of another length. A single
    column of that length is one state, and so is each column of a table whose rows have those names.

    `decimal` is the decimal mark and `encoding` the text's encoding. Both are needed only when an error asks for them.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal is {decimal!r}, but it must be '.' or ','.")
    names = [] if coordinates is None else list(coordinates)
    if isinstance(coordinates, str) or not all(isinstance(name, str) for name in names) or len({*names}) < len(names):
        raise ValueError(f"coordinates is {coordinates!r}, but it must be a list of different names.")
    headers: list[Header] = []
    others: list[Header] = []
    with open_bytes(path, MAX_BYTES) as stream:
        if stream.peek(6).startswith(b"\x93NUMPY"):
            states = _read_npy(stream)
        elif re.match(rb"PK\x03\x04.{26}[^/\0]{1,200}\.npy", stream.peek(256), re.DOTALL):
            states = _read_npz(path)
        else:
            table = Delimited(path, decimal, names)
            for line, block in text_blocks(stream, MAX_BYTES, encoding):
                table.add(line, block)
            states, headers, others = table.finish()
        if names and states.shape[1] != len(names):
            if headers or states.shape != (len(names), 1):
                raise WidthError(str(file_error(path, None, _wrong_width(states, headers, names))))
            states = states.reshape(1, -1)
        order = column_order(headers, others, names, path)
    return states.take(order, axis=1) if order and order != sorted(order) else states


def _wrong_width(table: NDArray[np.float64], headers: list[Header], coordinates: list[str]) -> str:
    count = "1 value" if table.shape[1] == 1 else f"{table.shape[1]} values"
    named = f" ({listed(headers[-1].names)})" if headers else ""
    advice = "Give each component one column, and leave other columns out."
    if len(table) == len(coordinates) and not headers:
        advice = "If each column is a state, transpose the table."
    return f"each row has {count}{named}, but a state has {len(coordinates)} ({listed(coordinates)}). {advice}"


def _read_npz(path: PathLike) -> NDArray[np.float64]:
    try:
        with zipfile.ZipFile(os.path.expanduser(path)) as archive:
            members = archive.namelist()
            if len(members) > 1:
                arrays = listed([name.removesuffix(".npy") for name in members])
                cause = f"the archive holds {len(members)} arrays ({arrays}). Save the states alone, with numpy.save."
                raise Unreadable(None, cause)
            with archive.open(members[0]) as member:
                return _read_npy(io.BufferedReader(member))  # type: ignore[arg-type]
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, IndexError):
        raise Unreadable(None, "the .npz archive is damaged, cut off or packed twice.") from None


def _read_npy(stream: io.BufferedReader) -> NDArray[np.float64]:
    """The header is checked before any data is read, so nothing is unpickled and a false size allocates nothing."""
    npy = np.lib.format
    try:
        read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, fortran_order, dtype = read_header(stream)
    except (ValueError, TypeError, SyntaxError, tokenize.TokenError):
        raise Unreadable(None, "the .npy header is damaged or cut off.") from None
    if dtype.kind not in "fiu":
        raise Unreadable(None, f"the array has type {dtype}, but states are real numbers. Save it as floats.")
    if len(shape) not in (1, 2) or min(shape) < 1:
        raise Unreadable(None, f"the array has shape {shape}, but (m, N), or (N,) for one state, is expected.")
    check_count(math.prod(shape))
    values = np.empty(math.prod(shape), dtype)
    if stream.readinto(values.view(np.uint8).data) < values.nbytes:
        raise Unreadable(None, f"the file is cut off: it is too short for an array of shape {shape}.")
    if stream.read(1):
        raise Unreadable(None, "more data follows the array. Save all the states as one array.")
    with np.errstate(over="ignore", invalid="ignore"):
        states = np.ascontiguousarray(np.atleast_2d(values.reshape(shape, order="F" if fortran_order else "C")), float)
    finite = np.isfinite(states).all(axis=1)
    if not finite.all():
        raise Unreadable(None, f"row {finite.argmin()} (counting from 0) is not finite. Leave such rows out.")
    return states
