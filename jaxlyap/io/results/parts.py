"""The parts of a result that several processes computed, joined into one."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from ...analysis import Result
from ...engine import Settings
from ...engine.hardware.processes import Part, part_counts, part_path
from ...engine.identity import differences
from ...engine.storage.journal import Journal
from ...engine.storage.memmap import release, slabs
from ..text import file_error
from . import netcdf
from .layout import per_orbit_fields, replaced


def find_parts(path: Path) -> list[Path]:
    """The files that stand for `path`, in order: none, if it wasn't saved in parts."""
    counts = sorted(part_counts(path)) if path.name else []
    if not counts:
        return []
    if len(counts) > 1 or path.exists():
        saves = [f"in {count} parts" for count in counts] + (["whole"] if path.exists() else [])
        raise file_error(path, None, f"it was saved {' and also '.join(saves)}. Move or delete the older files.")
    paths = [part_path(path, process, counts[0]) for process in range(counts[0])]
    if missing := [part.name for part in paths if not part.exists()]:
        cause = f"{len(missing)} of its {len(paths)} parts are missing, first {missing[0]}. Did every process finish?"
        raise file_error(path, None, cause)
    return paths


def join(paths: list[Path], lazy: bool) -> Result:
    """The whole result. If `lazy`, its large arrays are in nameless files beside the parts."""
    first, journal = netcdf.read(paths[0], lazy), Journal(paths[0].parent if lazy else None)
    whole, names = _part(first, paths, 0), per_orbit_fields(first)
    size = int(np.prod(whole.shape))
    fields = jax.tree.map(lambda leaf: journal.zeros((size, *leaf.shape[1:]), leaf.dtype), _flat(first, names))
    for process, path in enumerate(paths):
        result = netcdf.read(path, lazy) if process else first
        part = _part(result, paths, process)
        if text := differences(_common(result, part), _common(first, whole)):
            raise file_error(path, None, f"this part is from another run than {paths[0].name}: they differ in {text}.")
        own = _flat(result, names)
        if jax.tree.map(lambda leaf: leaf.shape[1:], own) != jax.tree.map(lambda leaf: leaf.shape[1:], fields):
            raise file_error(path, None, f"this part's arrays don't have the shapes of those in {paths[0].name}.")
        for target, source in zip(jax.tree.leaves(fields), jax.tree.leaves(own), strict=True):
            for index in slabs(source):
                target[part.start : part.stop][index] = source[index]
                release(target)
    fields = jax.tree.map(lambda leaf: leaf.reshape(whole.shape + leaf.shape[1:]), fields)
    return replaced(first, **fields, settings=Settings(_settings(first)))


def _part(result: Result, paths: list[Path], process: int) -> Part:
    if result.settings.get("part", ())[:2] != (process, len(paths)):
        raise file_error(
            paths[process], None, f"the file doesn't hold part {process} of {len(paths)}, as its name says."
        )
    return Part(*result.settings["part"])


def _flat(result: Result, names: list[str]) -> dict[str, Any]:
    """The per-orbit fields, with one axis for the members."""
    fields = {name: getattr(result, name) for name in names}
    return jax.tree.map(lambda leaf: leaf.reshape(result.ok.size, *leaf.shape[result.ok.ndim :]), fields)


def _settings(result: Result) -> dict[str, Any]:
    return {name: value for name, value in result.settings.items() if name != "part"}


def _common(result: Result, part: Part) -> dict[str, Any]:
    return {"the analysis": type(result).__name__, **_settings(result), "the model or the starts": part.call}
