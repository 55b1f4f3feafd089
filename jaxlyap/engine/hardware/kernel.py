"""A compiled function of one member, and the threads that take an ensemble through it on a CPU."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import threadpoolctl

from ...backends import Backend, Signature
from ...debugging import own_settings
from ...precision import full_precision
from ..plan import Plan, traced_with
from .devices import devices, workers

#: Tiles that take less time go to a thread together, up to about so many seconds and bytes of results.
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

    shared: Any
    fixed: Any
    #: NumPy arrays, which are written into; or what the last call returned.
    state: Any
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
    #: The shapes of one member's results, and the most steps in an interval, or 0 for any number.
    results: Any
    stride: int

    @property
    def width(self) -> int:
        """The members in a tile."""

    @property
    def backend(self) -> str:
        """What runs it, for a result's settings."""

    def carry(self, call: Call) -> tuple[Any, float]:
        """Make a call. Returns the state, and the seconds of the slowest tile that has members left."""

    def release(self) -> None:
        """Let go of whatever was kept for the next call."""


class _Done(NamedTuple):
    """Some members, their results as NumPy arrays, and the seconds that each tile of them took."""

    members: np.ndarray
    results: Any
    seconds: float


class Kernel:
    """A `Carrier` for the CPU, for about so many `members`. If `plain`, it is the reference."""

    stride = 0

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
        self.budget, self.results, self._brief = 1.0, traced.results, brief
        self._backend = Backend(traced, members, plain=plain or devices()[0].platform != "cpu")
        self._compiled: dict[Any, Any] = {}
        results, self._structure = jax.tree.flatten(self.results)
        self._bytes = max(1, sum(leaf.size * leaf.dtype.itemsize for leaf in results))

    @property
    def width(self) -> int:
        return self._backend.width

    @property
    def backend(self) -> str:
        return self._backend.name

    def carry(self, call: Call) -> tuple[Any, float]:
        seconds, members = 0.0, call.members[call.running[call.members]]
        for done in self._map(call.shared, (call.fixed, call.state), members):
            (after, recorded, running), places = done.results, compact(done.members)
            call.running[places] = running
            for array, part in zip(jax.tree.leaves(call.state), jax.tree.leaves(after), strict=True):
                array[places] = part
            for name, (records, span, rows) in call.wanted.items():
                records[places, span] = recorded[name][:, rows]
            seconds = max(seconds, done.seconds * running.any())
            call.done(len(done.members))
        return call.state, seconds

    def release(self) -> None:
        pass

    def _on(self, device: Any) -> Any:
        def compiled(x64: bool) -> Any:
            with own_settings(), full_precision(), jax.enable_x64(x64):  # a thread starts with the global ones
                return self._backend.compile(device, brief=self._brief)

        if device not in self._compiled:
            self._compiled[device] = in_background(compiled, jax.enable_x64.value)
        return self._compiled[device]

    def _map(self, shared: Any, own: Any, members: np.ndarray) -> Iterator[_Done]:
        """Run these members of `own`, a pytree of NumPy arrays, and give their results in order."""
        if not len(members):
            return
        common, arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(shared)], jax.tree.leaves(own)
        programs = [self._on(devices()[0])]
        is_native, width = self.backend == "native", self.width
        programs += [] if is_native else map(self._on, devices()[1 : -(-len(members) // width)])

        def run(program: Any, batch: np.ndarray) -> _Done:
            started, places = time.perf_counter(), compact(batch)
            with contextlib.nullcontext() if is_native else own_settings():
                results = program([*common, *(array[places] for array in arrays)], len(batch))
            seconds = (time.perf_counter() - started) / -(-len(batch) // width)
            return _Done(batch, jax.tree.unflatten(self._structure, results), seconds)

        pool, tiles, first = _pool(workers()), 1, 0
        most = max(1, _BATCH_BYTES // (width * self._bytes)) if is_native else 1
        pending: list[Future] = []
        try:
            while first < len(members) or pending:
                while first < len(members) and len(pending) < 2 * workers():
                    programs.append(programs.pop(0))
                    pending.append(pool.submit(run, programs[-1], members[first : first + tiles * width]))
                    first += tiles * width
                done = _result(pending.pop(0))
                tiles = max(1, min(int(_BATCH_SECONDS / max(done.seconds, 1e-9)), most))
                yield done
        finally:
            for future in pending:
                future.cancel()
