"""A checkpoint's file: a zip archive of one JSON index and raw arrays. Nothing in it is code.

The index describes the call and each of its loops. A loop's `leaves` list the parts of its state, each after its path,
such as `orbit.x`. A Python number stands there itself. An array stands as its type and shape, and its bytes are in
the archive's member for that loop, in the same order.
"""

import contextlib
import errno
import json
import shutil
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from . import released
from .files import replacing
from .memmap import slabs

#: It rises when an earlier release would misread a file. Releases 0.1 and 0.2 wrote format 1, which had no names.
FORMAT = 2
_INDEX = "jaxlyap-checkpoint.json"
_PARTS = {"call": dict, "jax": str, "stages": list, "loops": dict}
#: In a zip archive, the first member's name comes after this many bytes.
_HEADER_BYTES = 30

Index = dict[str, Any]
#: The arrays and numbers of a state, by name.
Leaves = dict[str, Any]


class CheckpointError(ValueError):
    """The file can't be read, or gone on from."""


def named_leaves(state: PyTree) -> Leaves:
    """A state's leaves, by their dotted paths."""
    paths = jax.tree.leaves_with_path(state)
    return {jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in paths}


def describe(leaves: Leaves) -> dict[str, Any]:
    """What the index says of these leaves."""
    return {
        "leaves": [[name, leaf if _is_number(leaf) else [leaf.dtype.str, leaf.shape]] for name, leaf in leaves.items()],
        "bytes": sum(getattr(leaf, "nbytes", 0) for leaf in leaves.values()),
    }


def _is_number(leaf: Any) -> bool:
    return type(leaf) in (bool, int, float)


def is_checkpoint(path: Path) -> bool:
    """Whether a file begins as a checkpoint does."""
    with open(path, "rb") as file:
        return file.read(_HEADER_BYTES + len(_INDEX))[_HEADER_BYTES:] == _INDEX.encode()


def read_index(path: Path) -> Index | None:
    """The index, in the present format; or None if there is no file yet, or an empty one."""
    if not path.is_file() or not path.stat().st_size:
        return None
    if not is_checkpoint(path):
        raise CheckpointError(f"{path} exists and isn't a checkpoint, so it is left alone. Give checkpoint a new name.")
    with _opened(path) as archive:
        index = json.loads(archive.read(_INDEX))
        if not isinstance(index, dict) or not isinstance(index.get("format", 1), int):
            raise zipfile.BadZipFile
        known = index.get("format", 1) <= FORMAT
        if known and not all(isinstance(index[name], kind) for name, kind in _PARTS.items()):
            raise zipfile.BadZipFile
        if "format" not in index:
            return released.with_names(index) | {"format": FORMAT}
    if not known:
        raise CheckpointError(
            f"The checkpoint {path} has format {index['format']}, but this release reads up to {FORMAT}, so it is left "
            "alone. Upgrade jaxlyap."
        )
    return index


def read_leaves(path: Path, index: Index, loop: str, make: Callable[..., np.ndarray | None]) -> Leaves:
    """A loop's leaves. `make(name, shape, dtype)` gives the array to read one into, or None to leave it out."""
    leaves = {}
    with _opened(path) as archive, archive.open(loop) as member:
        for name, described in index["loops"][loop]["leaves"]:
            if _is_number(described):
                leaves[name] = described
                continue
            dtype, shape = np.dtype(described[0]), tuple(described[1])
            if dtype.kind not in "biufc":
                raise zipfile.BadZipFile
            array = make(name, shape, dtype)
            # What is left out is read all the same, since the archive's checksum covers the whole member.
            like = np.broadcast_to(np.zeros((), dtype), shape) if array is None else array
            for slab in slabs(like):
                data = member.read(like[slab].nbytes)
                if len(data) < like[slab].nbytes:
                    raise EOFError
                if array is not None:
                    array[slab] = np.frombuffer(data, dtype).reshape(like[slab].shape)
            if array is not None:
                leaves[name] = array
    return leaves


def write(path: Path, index: Index, states: Mapping[str, Leaves], kept: Collection[str]) -> None:
    """Replace the file by one with this index, these loops' states, and the loops that are `kept` from it."""
    with replacing(path, alone=True) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_INDEX, json.dumps(index, default=lambda value: value.tolist()))
        if kept:
            with zipfile.ZipFile(path) as earlier:
                for loop in kept:
                    with earlier.open(loop) as source, archive.open(loop, "w", force_zip64=True) as member:
                        shutil.copyfileobj(source, member, 2**22)
        for loop, leaves in states.items():
            with archive.open(loop, "w", force_zip64=True) as member:
                for array in (np.asarray(leaf) for leaf in leaves.values() if not _is_number(leaf)):
                    for slab in slabs(array):
                        member.write(np.ascontiguousarray(array[slab]).data)


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[zipfile.ZipFile]:
    damage = (zipfile.BadZipFile, json.JSONDecodeError, EOFError, KeyError, RuntimeError, UnicodeError, OSError)
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                yield archive
        except damage as error:
            if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # a seek before the file's start
                raise
            raise CheckpointError(f"The checkpoint {path} is damaged or cut off. Delete it to start again.") from None
