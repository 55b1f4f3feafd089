"""A compiled function of one member, and the threads that take an ensemble through it on a CPU."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import threadpoolctl
from jaxtyping import PyTree

from ...backends import Signature, backend_for
from ...backends.cpu import Compiled
from ...debugging import own_settings
from ...precision import full_precision
from ..plan import Plan, traced_with
from .devices import devices, workers

#: Tiles that take less time go to a thread together, up to about so many seconds and bytes of results: enough
#: to hide what Python takes to hand them over, and little enough to stay in the cache. Both are estimates.
_BATCH_SECONDS, _BATCH_BYTES = 0.01, 2**21


@functools.cache
def _pool(size: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, "jaxlyap")


@functools.cache
def _libraries() -> Any:
    import scipy.linalg  # noqa: F401  (JAX calls SciPy's BLAS, which has to be loaded to be found)

    return threadpoolctl.ThreadpoolController()


def one_blas_thread() -> Any:
    """A context for small matrices. BLAS's own threads gain nothing on them, and on a busy machine cost tenfold."""
    return _libraries().limit(limits=1, user_api="blas")


def _result(future: Future) -> Any:
    """Wait in short spells, since Ctrl-C doesn't interrupt an endless wait on every platform."""
    while not wait([future], 0.2).done:
        pass
    return future.result()


def in_background(f: Callable[..., Any], *arguments: Any) -> Any:
    """`f(*arguments)`, during which Ctrl-C is heard."""
    return _result(_pool(workers()).submit(f, *arguments))


class Wanted(NamedTuple):
    """These `rows` of a call's records go to this `span` of an array `(members, samples, ...)`."""

    records: Any
    span: slice
    rows: np.ndarray | slice


class Call(NamedTuple):
    """One call of `f(plan, shared, (fixed, state)) -> (state, records, running)` over an ensemble."""

    shared: PyTree
    fixed: PyTree
    #: NumPy arrays, which are written into; or what the last call returned.
    state: PyTree
    #: The members in hand, and for the whole ensemble which go on. That is updated, though maybe some calls late.
    members: np.ndarray
    running: np.ndarray
    wanted: Mapping[str, Wanted]
    #: Is told of members as they are done.
    done: Callable[[int], None] = lambda members: None
    #: Makes the members of a state that a mask picks stand still.
    stopped: Callable[[Any, np.ndarray], Any] = lambda state, mask: state
    #: For comparing two programs: `shared` for a short call, and the part of a state that isn't itself round-off.
    shortened: Callable[[Any], Any] = lambda shared: shared
    judged: Callable[[Any], Any] = lambda state: state


def compact(rows: np.ndarray) -> np.ndarray | slice:
    """Ascending indices, as a slice if they leave no gap."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] == len(rows) - 1 else rows


class Carrier(Protocol):
    """`f(plan, shared, own)`, ready for calls on the CPU or on accelerators."""

    #: The work for a call that keeps it short, as last measured. It never affects results.
    budget: float
    #: The shapes of one member's results.
    results: PyTree
    #: The most steps in an interval, or 0 for any number.
    most_steps: int
    #: The members in a tile.
    width: int
    #: What runs it, for a result's settings.
    backend: str

    def carry(self, call: Call) -> tuple[Any, float]:
        """Make a call. Returns the state, and the seconds of the slowest tile that has members left."""

    def release(self) -> None:
        """Let go of whatever was kept for the next call."""


class _Done(NamedTuple):
    """Some members, their results as NumPy arrays, and the seconds that each tile of them took."""

    members: np.ndarray
    results: PyTree
    seconds: float


class Kernel:
    """A `Carrier` for the CPU, for about so many `members`. If `plain`, it is the reference."""

    most_steps = 0

    def __init__(
        self,
        f: Callable[..., Any],
        plan: Plan,
        signature: Signature,
        members: int = 1,
        *,
        plain: bool = False,
        brief: bool = False,
    ) -> None:
        traced = traced_with(f, plan, signature)
        self._backend = backend_for(traced, members, plain=plain or devices()[0].platform != "cpu")
        self.budget, self.results, self.width = 1.0, traced.results, self._backend.width
        self.backend: str = self._backend.name
        self._brief = brief
        self._programs: dict[Any, Compiled] = {}

    def carry(self, call: Call) -> tuple[Any, float]:
        seconds, members = 0.0, call.members[call.running[call.members]]
        for done in self._map(call.shared, (call.fixed, call.state), members):
            (after, recorded, running), places = done.results, compact(done.members)
            call.running[places] = running
            for array, part in zip(jax.tree.leaves(call.state), jax.tree.leaves(after), strict=True):
                array[places] = part
            for name, (records, span, rows) in call.wanted.items():
                records[places, span] = recorded[name][:, rows]
            if running.any():
                seconds = max(seconds, done.seconds)
            call.done(len(done.members))
        return call.state, seconds

    def release(self) -> None:
        pass

    def _program(self) -> Compiled:
        device, x64 = devices()[0], jax.enable_x64.value

        def compiled() -> Compiled:
            with own_settings(), full_precision(), jax.enable_x64(x64):  # a thread starts with the global ones
                return self._backend.compile(device, brief=self._brief)

        if device not in self._programs:
            self._programs[device] = in_background(compiled)
        return self._programs[device]

    def _map(self, shared: PyTree, own: PyTree, members: np.ndarray) -> Iterator[_Done]:
        """Run these members of `own`, a pytree of NumPy arrays, and give their results in order."""
        if not len(members):
            return
        common, arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(shared)], jax.tree.leaves(own)
        program, is_native = self._program(), self.backend == "native"
        shapes, structure = jax.tree.flatten(self.results)
        tile_bytes = self.width * max(1, sum(shape.size * shape.dtype.itemsize for shape in shapes))
        most_tiles = _BATCH_BYTES // tile_bytes if is_native else 1

        def run(batch: np.ndarray) -> _Done:
            started, places = time.perf_counter(), compact(batch)
            with contextlib.nullcontext() if is_native else own_settings():
                results = program([*common, *(array[places] for array in arrays)], len(batch))
            seconds = (time.perf_counter() - started) / math.ceil(len(batch) / self.width)
            return _Done(batch, jax.tree.unflatten(structure, results), seconds)

        pool, batch_size = _pool(workers()), self.width
        pending: list[Future] = []
        try:
            while len(members) or pending:
                while len(members) and len(pending) < 2 * workers():
                    pending.append(pool.submit(run, members[:batch_size]))
                    members = members[batch_size:]
                done = _result(pending.pop(0))
                batch_size = self.width * max(1, min(int(_BATCH_SECONDS / max(done.seconds, 1e-9)), most_tiles))
                yield done
        finally:
            for future in pending:
                future.cancel()
