"""Where a run on concrete values keeps its state and its records."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

from ..hardware.memory import check_fits
from .checkpoint_file import CheckpointError
from .memmap import mapping, release, scratch_array, slabs

State = TypeVar("State")
#: One call of a run that later calls may extend: its length `t` in steps, and its `samples`.
Stage = dict[str, int]

#: Smaller records stay in memory even when a run streams.
LEAST_STREAMED = 2**22
#: The bytes of streamed records that are worked on at once.
_BLOCK_BYTES = 2**25
#: Seconds between two releases of the pages that a streaming loop has written.
_RELEASE_SECONDS = 0.2


class Journal:
    """Every long computation on the host is one call of `loop`.

    Records are kept in memory, or, given a `folder`, in nameless files there.
    """

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        #: How many loops are running, one inside a step of another.
        self.depth = 0
        self._interrupted = False

    def loop(
        self,
        step: Callable[[State], State],
        state: State,
        finished: Callable[[State], bool],
        about: Mapping[str, Any] | None = None,
    ) -> State:
        """Apply `step` until `finished`.

        The state is a pytree of NumPy arrays and numbers, of one structure and shapes throughout, and it holds all
        that the loop has computed; `step` may write into it. So a copy made between two steps is enough to go on from.
        Nothing may write into the state that is returned. `jl.load` shows its fields `orbit` and `records`.

        `about` names the pytrees, beyond the run's settings, that give the state its meaning.
        """
        with self._inside():
            released = time.monotonic()
            while not finished(state):
                state = step(state)
                if self._interrupted:
                    raise KeyboardInterrupt
                if self.folder and (time.monotonic() > released + _RELEASE_SECONDS or finished(state)):
                    jax.tree.map(release, state)
                    released = time.monotonic()
            return state

    @contextlib.contextmanager
    def _inside(self) -> Iterator[None]:
        """A loop's body. Ctrl-C is noted as well as raised: Python drops it in JAX's garbage collection callback."""

        def note(*arguments: Any) -> None:
            self._interrupted = True
            signal.default_int_handler(*arguments)

        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        listens = usual and threading.current_thread() is threading.main_thread()
        self.depth += 1
        try:
            if listens:
                signal.signal(signal.SIGINT, note)
            yield
        finally:
            self.depth -= 1
            if listens:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def stages(self, now: Stage, same_equations: Callable[[dict[str, Any]], bool]) -> list[Stage]:
        """The earlier calls that this one extends, and then this one. Ask before the first loop.

        `same_equations(index)` judges a checkpoint whose equations another release or another JAX has described.
        """
        return [now]

    def full(self, shape: tuple[int, ...], value: Any) -> np.ndarray:
        """An array for records, filled with a NumPy scalar."""
        array = self.zeros(shape, value.dtype)
        if value:
            for index in slabs(array):
                array[index] = value
        return array

    def zeros(self, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
        """An array for records. What a step makes for its own use is always in memory."""
        count = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
        if self.folder and not self.depth and count >= LEAST_STREAMED:
            return scratch_array(self.folder, shape, dtype)
        check_fits(count)
        return np.zeros(shape, dtype)

    def by_samples(self, f: Callable[[slice], Any], records: Any) -> Any:
        """`f(span)` for all the samples of `records`: a few at a time, if these are in files.

        `records` and what `f` returns are pytrees of arrays `(size, samples, ...)`. The first record sets the count.
        """
        leaves = jax.tree.leaves(records)
        count = leaves[0].shape[1]
        if all(mapping(leaf) is None for leaf in leaves):
            return f(slice(0, count))
        block, whole = max(1, count * _BLOCK_BYTES // sum(leaf.nbytes for leaf in leaves)), None
        for start in range(0, count, block):
            span = slice(start, min(count, start + block))
            made = f(span)
            if not start:
                whole = jax.tree.map(lambda leaf: self.zeros((len(leaf), count, *leaf.shape[2:]), leaf.dtype), made)
            for array, values in zip(jax.tree.leaves(whole), jax.tree.leaves(made), strict=True):
                array[:, span] = values
            jax.tree.map(release, (whole, records))
        return whole

    def close(self, *, interrupted: bool = False) -> None:
        """Called when the run ends, however it ends."""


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
        except CheckpointError as error:
            raise Refused(error) from None
