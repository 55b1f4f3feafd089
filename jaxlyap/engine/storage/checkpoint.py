"""A journal that lets the same call go on after it was killed.

The outermost loops are numbered, and the file holds the latest saved state of each. A repeated call runs the same code
in the same order, but each loop starts from its saved state, so a finished one ends at once. States are saved only
between steps, and the file is replaced whole, so no signal needs catching.
"""

import contextlib
import logging
import time
import warnings
import zipfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ...errors import LyapunovWarning
from ..identity import differences, digest
from ..progress import Progress
from . import checkpoint_file
from .journal import Journal, State
from .lock import locked
from .memmap import mapping

#: A save comes after a twentieth of the time run so far, within these bounds in seconds ...
_PERIOD = (1.0, 60.0)
#: ... but never so soon that saving would take more than this share of the time.
_SHARE = 0.01
#: The bytes saved in a second until that has been measured, which takes a file of this size.
_SPEED, _MEASURABLE = 3e8, 2**24
#: Finished states that wait in memory for the next save may take this many bytes.
_MOST_WAITING = 2**30
_VERSION = "jaxlyap's version"
#: The earlier releases whose loops carry what this one's do, so that it can go on from them.
_SAME_STATES = ("0.2.0",)


class Checkpoint(Journal):
    """`identify()` describes the call. It is asked at the first loop, when the settings are complete."""

    def __init__(
        self, path: Path, identify: Callable[[], dict[str, Any]], progress: Progress, folder: Path | None = None
    ) -> None:
        super().__init__(folder)
        self._path, self._identify, self._progress = path, identify, progress
        self._index: dict[str, Any] = {}
        #: The index entries and the leaves of the finished loops that the file doesn't hold yet.
        self._waiting: dict[str, tuple[dict[str, Any], list[Any]]] = {}
        self._loops, self._warned = 0, False
        self._began = self._saved = time.monotonic()
        self._speed, self._latency = _SPEED, 0.0
        # The lock is held only from the first loop on, since nothing closes a run that fails to start.
        self._lock = contextlib.ExitStack()
        with locked(path):
            pass

    def stages(self, **now: int) -> list[dict[str, int]]:
        self._open(now)
        return self._index["stages"]

    def _open(self, stage: dict[str, int]) -> None:
        from ... import __version__

        if not self._index:
            self._lock.enter_context(locked(self._path))
        call = {_VERSION: __version__, **self._identify()}
        found = checkpoint_file.read_index(self._path)
        index = found or {"call": call, "jax": jax.__version__, "stages": [stage], "loops": {}}
        if index["call"].get(_VERSION) in _SAME_STATES:
            index["call"][_VERSION] = __version__
        last, first = index["stages"][-1], next(iter(stage), "")
        extends = first in last and stage[first] > last[first]
        if text := differences(index["call"] | {name: call[name] for name in stage if extends}, call):
            hint = f" It can only be extended to a larger {first}." if text.startswith(f"{first} (") else ""
            if extends and "dt (" in text:
                hint = " To extend a run that chose its own steps, give the integrator, dt and tau of its settings."
            if "the equations" in text and index["jax"] != jax.__version__:
                hint = f" It was made with JAX {index['jax']}, which may trace the same equations differently."
            raise self._refusal(text, hint)
        self._index = index | {"call": call, "stages": index["stages"] + [stage] * extends}
        if found is None:
            self._write({})
        else:
            logging.getLogger(__name__).info("Going on from the checkpoint %s.", self._path)

    def _refusal(self, difference: str, hint: str = "") -> checkpoint_file.CheckpointError:
        return checkpoint_file.CheckpointError(
            f"The checkpoint {self._path} is from another call, which differs in {difference}.{hint} Repeat that call, "
            "or give checkpoint a new name."
        )

    def loop(
        self,
        step: Callable[[State], State],
        state: State,
        finished: Callable[[State], bool],
        about: Mapping[str, Any] | None = None,
    ) -> State:
        if self.depth:
            return super().loop(step, state, finished)
        if not self._index:
            self._open({})
        name, self._loops = f"loop-{self._loops}", self._loops + 1
        leaves, structure = jax.tree.flatten(state)
        outline = {key: digest(value) for key, value in (about or {}).items()}
        outline["what it computes"] = digest((str(structure), [np.shape(leaf) for leaf in leaves]))
        before = self._progress.done
        if saved := self._index["loops"].get(name):
            if text := differences(saved["outline"], outline):
                raise self._refusal(text)
            state = jax.tree.unflatten(structure, self._restored(name, saved["leaves"], leaves))
            self._progress.add(saved["work"])
        del leaves

        def saving(state: State) -> State:
            state = step(state)
            leaves = jax.tree.leaves(state)
            entry = {"outline": outline, "work": self._progress.done - before, **checkpoint_file.describe(leaves)}
            current = {name: (entry, leaves)}
            if finished(state):
                for leaf in leaves:
                    if isinstance(leaf, np.ndarray):
                        leaf.flags.writeable = False
                self._waiting |= current
            if self._due(current):
                self._save(current)
            return state

        return super().loop(saving, state, finished)

    def _restored(self, name: str, described: list[Any], fresh: list[Any]) -> list[Any]:
        def make(i: int, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
            return self.zeros(shape, dtype) if mapping(fresh[i]) is not None else np.empty(shape, dtype)

        return checkpoint_file.read_leaves(self._path, name, described, make)

    def _cost(self, current: dict[str, Any]) -> float:
        """The seconds that a save would take."""
        entries = self._index["loops"] | {name: entry for name, (entry, _) in (self._waiting | current).items()}
        return self._latency + _bytes(entries.values()) / self._speed

    def _due(self, current: dict[str, Any]) -> bool:
        now = time.monotonic()
        period = min(max(_PERIOD[0], (now - self._began) / 20), _PERIOD[1])
        if now - self._saved >= period and (now - self._saved) * _SHARE >= self._cost(current):
            return True
        if len(self._waiting) < 2 or _bytes(entry for entry, _ in self._waiting.values()) <= _MOST_WAITING:
            return False
        held = (leaf for _, leaves in self._waiting.values() for leaf in leaves if mapping(leaf) is None)
        return sum(getattr(leaf, "nbytes", 0) for leaf in held) > _MOST_WAITING

    def _save(self, current: dict[str, Any]) -> None:
        """A save that fails mustn't end the run that it was to protect."""
        try:
            self._write(current)
        except (OSError, zipfile.BadZipFile, KeyError) as error:
            self._saved, self._waiting = time.monotonic(), {}
            if not isinstance(error, OSError) or not self._path.exists():  # what the file held is lost
                self._index["loops"] = {}
            if not self._warned:
                self._warned = True
                message = f"The checkpoint {self._path} couldn't be saved ({error}). The run goes on, and tries again."
                warnings.warn(message, LyapunovWarning, stacklevel=1)

    def _write(self, current: dict[str, Any]) -> None:
        started, new = time.monotonic(), self._waiting | current
        index = self._index | {"loops": self._index["loops"] | {name: entry for name, (entry, _) in new.items()}}
        kept = [name for name in self._index["loops"] if name not in new]
        checkpoint_file.write(self._path, index, {name: leaves for name, (_, leaves) in new.items()}, kept)
        self._index, self._waiting, self._saved = index, {}, time.monotonic()
        seconds, size = self._saved - started, _bytes(index["loops"].values())
        if size >= _MEASURABLE:
            self._speed, self._latency = size / seconds, 0.0
        else:
            self._latency = max(0.0, seconds - size / self._speed)

    def close(self, *, interrupted: bool = False) -> None:
        """Save the finished loops, unless the run is complete, can't be extended, and is quicker to repeat."""
        with self._lock:
            if self._waiting:
                cheap = self._cost({}) - self._latency < max(0.02, _SHARE * (time.monotonic() - self._saved))
                if interrupted or cheap or self._index["stages"][-1]:
                    self._save({})


def _bytes(entries: Iterable[dict[str, Any]]) -> int:
    return sum(entry["bytes"] for entry in entries)


class Refused(Exception):
    """Carries a `CheckpointError` past the code that takes a ValueError to mean bad parameters, and tries others."""


class Nested(Journal):
    """Keeps a run's loops in an outer journal, each with the run's description, so that no other run can take it up."""

    def __init__(self, outer: Journal, identify: Callable[[], dict[str, Any]]) -> None:
        super().__init__()
        self._outer, self._identify = outer, identify

    def loop(
        self,
        step: Callable[[State], State],
        state: State,
        finished: Callable[[State], bool],
        about: Mapping[str, Any] | None = None,
    ) -> State:
        try:
            return self._outer.loop(step, state, finished, {**self._identify(), **(about or {})})
        except checkpoint_file.CheckpointError as error:
            raise Refused(error) from None
