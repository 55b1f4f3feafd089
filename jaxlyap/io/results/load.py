"""Reading a saved result."""

from typing import Any

import jax
import numpy as np

from ...analysis import Result
from ...debugging import public
from ...engine.hardware.limits import machine_bytes
from ...engine.storage.checkpoint_file import is_checkpoint
from ...engine.storage.files import as_path
from ...engine.storage.memmap import mapping
from ..text import PathLike
from . import netcdf, parts, snapshot
from .rebuild import completed, shaped_like

_LARGEST_ON_DEVICE = 2**26


@public
def load(path: PathLike, *, lazy: bool | None = None, like: Any = None) -> Any:
    """Read a saved result, bit for bit. Nothing in the file is run, so the result doesn't know its system.

    A checkpoint, of any release, gives a `Snapshot` of how far its run had come. What several processes saved in
    parts is loaded whole, by the name that they were given.

    If `lazy`, large arrays stay on the disk, read-only, and come into memory as they are used; their checksums aren't
    verified. That is the default for a file larger than a quarter of the memory.

    A class in the theta of `fit` or `sensitivity`, such as a network, is code, so it comes back as a dict of its
    arrays. Give a theta of the same form as `like` to get the class again.
    """
    path = as_path(path)
    in_parts = parts.find_parts(path)
    paths = in_parts or [path]
    if lazy is None:
        lazy = sum(part.stat().st_size for part in paths) > machine_bytes() / 4
    result: Result
    if is_checkpoint(paths[0]):
        result = snapshot.read(paths, lazy=lazy)
    else:
        result = completed(parts.join(paths, lazy) if in_parts else netcdf.read(path, lazy))
    result = jax.tree.map(_on_device, result)
    return result if like is None else shaped_like(result, like)


def _on_device(leaf: Any) -> Any:
    """As in a fresh result, small arrays are JAX's, unless it would round them."""
    small = isinstance(leaf, np.ndarray) and leaf.nbytes <= _LARGEST_ON_DEVICE and mapping(leaf) is None
    return jax.device_put(leaf) if small and jax.dtypes.canonicalize_dtype(leaf.dtype) == leaf.dtype else leaf
