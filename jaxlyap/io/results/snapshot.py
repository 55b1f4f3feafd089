"""What a checkpoint holds, as a result."""

import ast
import contextlib
import math
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from ...analysis import Result
from ...analysis.display import Table, ends
from ...engine import Settings
from ...engine.runs.history import stage_stops
from ...engine.storage.checkpoint_file import Index, Leaves, read_index, read_leaves
from ...engine.storage.journal import Journal
from ...engine.storage.released import VERSION
from ..text import file_error

#: The orbits in the table, and the exponents or components in each one's row.
_MOST_ROWS, _MOST_COLUMNS = 14, 4
_ORBIT = tuple(f"orbit.{name}" for name in ("x", "basis", "growth", "steps", "status", "pace.fraction"))


class Snapshot(Result):
    """How far the run in a checkpoint had come at its last save. `jl.load` gives it, whichever release made the file.

    Of an analysis that makes several runs, it is the last one. A failed orbit has the values with which it stopped.

    Attributes:
        state, basis: each orbit's state and orthonormal vectors.
        growth: the sums of ln R[i, i]. A spectrum's start again from zero where its transient ends.
        time: each orbit's own, since a large ensemble goes a part at a time. NaN where the file doesn't tell: for the
            pieces of a periodic orbit, and for a gradient or a fit of release 0.1 or 0.2.
        steps: the same in units of `dt`, from `t0`.
        records: what the run has recorded, by name, each `(..., samples, ...)`; NaN where it hasn't yet come.
        times: for a spectrum past its transient, the times of those samples; otherwise None.
        exponents: likewise, the estimates so far.
    """

    state: Float[Array, "... N"]
    basis: Float[Array, "... N k"]
    growth: Float[Array, "... k"]
    time: Float[Array, "..."]
    steps: Int[Array, "..."]
    records: dict[str, Array]
    times: Float[Array, " m"] | None
    exponents: Float[Array, "... k"] | None

    def heading(self) -> str:
        system = f" of {self.settings['system']}" if "system" in self.settings else ""
        orbits = f", {' × '.join(map(str, self.ok.shape))} orbits" if self.ok.shape else ""
        return f"Checkpoint of {self.settings['analysis']}{system}{orbits}"

    def table(self) -> Table:
        title, shown = ("state", self.state) if self.exponents is None else ("exponent", self.exponents)
        numbers = np.column_stack([np.ravel(self.time), np.reshape(shown, (self.ok.size, -1))[:, :_MOST_COLUMNS]])
        header = ["orbit", "time", *(f"{title} {i}" for i in range(numbers.shape[1] - 1))]

        def row(orbit: int) -> list[str]:
            place = ", ".join(map(str, np.unravel_index(orbit, self.ok.shape or 1)))
            return [place, *(f"{number:.6g}" for number in numbers[orbit])]

        rows = [["…"] * len(header) if orbit is None else row(orbit) for orbit in ends(self.ok.size, _MOST_ROWS)]
        records = ", ".join(f"{name}{list(values.shape)}" for name, values in self.records.items())
        return Table(header, rows, [f"saved by jaxlyap {self.settings['release']}", f"records: {records or 'none'}"])


def read(paths: list[Path], *, lazy: bool) -> Snapshot:
    """The snapshot of one checkpoint, or of the parts that several processes saved."""
    index, fields, times = _read_part(paths[0], lazy=lazy)
    call = index["call"]
    shape = tuple(call.get("the ensemble's shape", ()))
    if 1 < len(paths) <= math.prod(shape):  # with fewer members than processes, each has them all
        parts = [fields, *(_read_part(path, lazy=lazy)[1] for path in paths[1:])]
        if len({str(jax.tree.map(lambda leaf: leaf.shape[1:], part)) for part in parts}) > 1:
            raise file_error(paths[0], None, "the parts were saved at different stages. Load each by its own name.")
        fields = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    size = len(fields["state"])
    if size != math.prod(shape):  # a periodic orbit's pieces, a gradient's members, or one process's share
        each, rest = divmod(size, math.prod(shape))
        shape = (size,) if rest else (*shape, each)
    fields = jax.tree.map(lambda leaf: leaf.reshape(shape + leaf.shape[1:]), fields)
    fields |= {"ok": np.asarray(fields["status"] == 0), "times": times}
    keywords = {name: value for name, value in call.items() if " " not in name}  # the digests' names are phrases
    settings = Settings({"analysis": call["the analysis"], "release": call[VERSION], **keywords})
    return Snapshot(**fields, parameters=_numbers(call), settings=settings)


def _read_part(path: Path, *, lazy: bool) -> tuple[Index, dict[str, Any], np.ndarray | None]:
    """A file's index, the snapshot's per-orbit fields with one axis for the members, and the records' times."""
    index = read_index(path) or {"loops": {}}
    in_order = sorted(index["loops"], key=lambda name: int(name.removeprefix("loop-")))
    loops = [name for name in in_order if "orbit.x" in dict(index["loops"][name]["leaves"])]
    if not loops:
        raise file_error(path, None, "this checkpoint holds no state yet: its run ended before the first save.")
    call, journal = index["call"], Journal(path.parent if lazy else None)
    if call["the analysis"] in ("periodic_orbit", "sensitivity", "fit"):  # their runs don't follow on from one another
        loops = loops[-1:]

    def load(loop: str) -> Leaves:
        def make(name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray | None:
            wanted = name in _ORBIT and loop == loops[-1]
            wanted |= name.startswith("records.") and (shape[1] > 0 or loop == loops[-1])
            return journal.zeros(shape, dtype) if wanted else None

        return read_leaves(path, index, loop, make)

    saved = [load(loop) for loop in loops]
    x, basis, growth, steps, status, fraction = (saved[-1].get(name, 0) for name in _ORBIT)
    records = _joined(saved)
    t0, dt = _clock(call | index["loops"][loops[-1]], recording=bool(records))
    fields = {"state": x, "basis": basis, "growth": growth, "steps": steps, "status": status, "records": records}
    fields |= {"time": t0 + (steps + fraction) * dt, "exponents": None}
    if call["the analysis"] != "spectrum" or (call["transient"] and len(loops) == 1):
        return index, fields, None
    skipped, interval = (round(call[name] / abs(dt)) for name in ("transient", "tau"))
    elapsed = np.where((status == 0) & (steps > skipped), (steps - skipped) * abs(dt), np.nan)
    fields["exponents"] = growth / elapsed[:, None]
    begun = len(loops) - 1 if skipped else len(loops)
    stops = _stops(index["stages"][:begun], interval, *basis.shape[1:])
    return index, fields, None if stops is None else t0 + (skipped + stops) * dt


def _clock(call: dict[str, Any], *, recording: bool) -> tuple[float, float]:
    """The `t0` and `dt` of the last run. Retroactive CLVs go into the past until they begin to record."""
    if call["the analysis"] == "periodic_orbit" or "dt" not in call:
        return np.nan, np.nan
    if call["the analysis"] == "backward_vectors" or (call.get("retroactive") and not recording):
        return call["t0"], -call["dt"]
    return call["t0"], call["dt"]


def _joined(loops: list[Leaves]) -> dict[str, np.ndarray]:
    """The records of consecutive loops, one after another. One that changes its shape starts again."""
    parts: dict[str, list[np.ndarray]] = {}
    for name, values in (item for leaves in loops for item in leaves.items() if item[0].startswith("records.")):
        earlier = [part for part in parts.get(name, []) if part[:, :0].shape == values[:, :0].shape]
        parts[name] = [*earlier, values]
    return {name.removeprefix("records."): np.concatenate(p, 1) if len(p) > 1 else p[0] for name, p in parts.items()}


def _stops(stages: list[dict[str, int]], interval: int, length: int, k: int) -> np.ndarray | None:
    """The steps at which these stages of a spectrum record. None if that depends on whether `samples` was given."""
    stops, done = [], 0
    for stage in stages:
        wanted, spared = (stage_stops(stage, interval, length, k, sparing=sparing) for sparing in (False, True))
        if not np.array_equal(wanted, spared):
            return None
        stops.append(wanted[wanted > done])
        done = stage["t"]
    return np.concatenate(stops)


def _numbers(call: dict[str, Any]) -> dict[str, Any]:
    """The parameters that are single numbers. Of an array, a checkpoint holds only a digest."""
    texts = {name.removeprefix("the parameter "): call[name] for name in call if name.startswith("the parameter ")}
    numbers = {}
    for name, text in texts.items():
        with contextlib.suppress(ValueError, SyntaxError):
            numbers[name] = ast.literal_eval(text)
    return numbers
