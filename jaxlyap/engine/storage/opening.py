"""The files that a run's keywords name, checked before any work."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ..hardware.processes import part_counts, part_path, processes
from ..progress import Progress
from .checkpoint import Checkpoint
from .destination import check_destination
from .files import as_path, check_writable
from .journal import Journal, Nested


def open_journal(
    options: Mapping[str, Any], identify: Callable[[], dict[str, Any]], progress: Progress, *, spread: bool
) -> Journal:
    """The journal that `checkpoint` and `out` ask for. Within the package, `checkpoint` may be an outer journal."""
    if isinstance(outer := options.get("checkpoint"), Journal):
        return Nested(outer, identify)
    out = folder = None
    process, count = processes() if spread else (0, 1)
    if "out" in options:
        out = as_path(options["out"], "out")
        if out.suffix.lower() == ".csv":
            raise ValueError(f"out is {out}, but it streams to NetCDF. Name a .nc file, and save the result as CSV.")
        check_destination(part_path(out, process, count) if count > 1 else out)
        folder = Path(os.path.realpath(out)).parent
    if "checkpoint" not in options:
        return Journal(folder)
    path = as_path(options["checkpoint"], "checkpoint")
    if out and os.path.realpath(out) == os.path.realpath(path):
        raise ValueError(f"out and checkpoint are both {path}, but they are two files. Give each its own name.")
    check_writable(path)
    counts = part_counts(path) | ({1} if path.exists() else set())
    if others := counts - {count}:
        raise ValueError(
            f"The checkpoint {path} is from another call, which differs in the number of processes ({min(others)} "
            f"there, {count} here). Repeat that call, or give checkpoint a new name."
        )
    return Checkpoint(part_path(path, process, count) if count > 1 else path, identify, options, progress, folder)
