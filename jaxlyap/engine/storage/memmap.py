"""Arrays that live in files, for output larger than memory."""

import contextlib
import math
import mmap
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_SLAB_BYTES = 2**24


def scratch_array(folder: Path | None, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros in a nameless file, which goes when the array does, or when the process is killed."""
    with tempfile.TemporaryFile(dir=folder) as file:
        if hasattr(os, "posix_fallocate"):  # a full disk is then an error here, and not a crash on some later write
            os.posix_fallocate(file.fileno(), 0, math.prod(shape) * np.dtype(dtype).itemsize)
        return np.asarray(np.memmap(file, dtype, "r+", shape=shape))


def mapping(array: Any) -> mmap.mmap | None:
    """The mapped file behind an array or a view of one."""
    while isinstance(array, np.ndarray):
        if getattr(array, "mode", None) == "c":  # its changes exist only in memory
            return None
        array = array.base
    return array if isinstance(array, mmap.mmap) else None


def release(array: Any) -> None:
    """Hand a mapped array's pages back to the system. Its values stay in the file."""
    if (mapped := mapping(array)) is not None:
        with contextlib.suppress(AttributeError, OSError):
            mapped.madvise(mmap.MADV_DONTNEED)


def slabs(array: Any) -> Iterator[tuple[Any, ...]]:
    """Indices that cover an array in order, a few megabytes at a time. A mapped array is released after each."""
    axis, size = array.ndim, array.dtype.itemsize
    while axis and size * array.shape[axis - 1] <= _SLAB_BYTES:
        axis -= 1
        size *= array.shape[axis]
    if not axis:
        if size:
            yield (...,)
        return
    step = _SLAB_BYTES // size
    for outer in np.ndindex(array.shape[: axis - 1]):
        for start in range(0, array.shape[axis - 1], step):
            yield (*outer, slice(start, start + step))
            release(array)
