"""A checkpoint's file: a zip archive of one JSON index and raw arrays. Nothing in it is code."""

import contextlib
import errno
import json
import shutil
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .files import replacing
from .memmap import slabs

_INDEX = "jaxlyap-checkpoint.json"


class CheckpointError(ValueError):
    """The file can't be gone on from."""


def read_index(path: Path) -> dict[str, Any] | None:
    """The index, or None if there is no file yet, or an empty one."""
    if not path.is_file() or not path.stat().st_size:
        return None
    with open(path, "rb") as file:
        if file.read(30 + len(_INDEX))[30:] != _INDEX.encode():  # the name in the first member's header
            raise CheckpointError(
                f"{path} exists and isn't a checkpoint, so it is left alone. Give checkpoint a new name."
            )
    with _opened(path) as archive:
        return json.loads(archive.read(_INDEX))


def describe(leaves: list[Any]) -> dict[str, Any]:
    """For the index: each leaf, as a Python number itself or an array's type and shape; and the arrays' bytes."""
    return {
        "leaves": [leaf if type(leaf) in (bool, int, float) else [leaf.dtype.str, leaf.shape] for leaf in leaves],
        "bytes": sum(getattr(leaf, "nbytes", 0) for leaf in leaves),
    }


def read_leaves(path: Path, name: str, described: list[Any], make: Callable[..., np.ndarray]) -> list[Any]:
    """A state's leaves. `make(i, shape, dtype)` gives the array to read leaf `i` into."""
    leaves = list(described)
    with _opened(path) as archive, archive.open(name) as member:
        for i, leaf in enumerate(described):
            if isinstance(leaf, list):
                if (dtype := np.dtype(leaf[0])).kind not in "biufc":
                    raise zipfile.BadZipFile
                leaves[i] = array = make(i, tuple(leaf[1]), dtype)
                for index in slabs(array):
                    data = member.read(array[index].nbytes)
                    if len(data) < array[index].nbytes:
                        raise EOFError
                    array[index] = np.frombuffer(data, dtype).reshape(array[index].shape)
    return leaves


def write(path: Path, index: dict[str, Any], states: dict[str, list[Any]], kept: list[str]) -> None:
    """Replace the file by one with this index, these states' leaves, and the states that are `kept` from it."""
    with replacing(path, alone=True) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_INDEX, json.dumps(index, default=lambda value: value.tolist()))
        if kept:
            with zipfile.ZipFile(path) as earlier:
                for name in kept:
                    with earlier.open(name) as source, archive.open(name, "w", force_zip64=True) as member:
                        shutil.copyfileobj(source, member, 2**22)
        for name, leaves in states.items():
            with archive.open(name, "w", force_zip64=True) as member:
                for array in (np.asarray(leaf) for leaf in leaves if type(leaf) not in (bool, int, float)):
                    for slab in slabs(array):
                        member.write(np.ascontiguousarray(array[slab]).data)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                yield archive
        except (zipfile.BadZipFile, EOFError, KeyError, RuntimeError, UnicodeError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # a seek before the file's start
                raise
            raise CheckpointError(f"The checkpoint {path} is damaged or cut off. Delete it to start again.") from None
