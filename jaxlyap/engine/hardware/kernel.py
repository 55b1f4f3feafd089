"""A compiled function of one tile, and the threads and devices that run an ensemble's tiles."""

import functools
import os
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np
import threadpoolctl

from ...tracing import attempt
from . import xla
from .plan import Plan, Signature, as_written, tiled


def devices() -> list[Any]:
    """This process's devices, or the one that `jax.default_device` names."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def workers() -> int:
    """How many tiles run at once: one on each core that this process may use, or one on each accelerator."""
    if devices()[0].platform != "cpu":
        return len(devices())
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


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


class Done(NamedTuple):
    """One tile's members, its results as NumPy arrays, and the seconds that it took."""

    members: np.ndarray
    results: Any
    seconds: float


class Kernel:
    """`f(plan, shared, own)`, compiled for tiles."""

    def __init__(self, f: Callable[..., Any], plan: Plan, signature: Signature) -> None:
        self.plan = plan
        #: The work for a call that keeps it short, as last measured. It never affects results.
        self.budget = 1.0
        self._compiled: dict[Any, Any] = {}
        shared, own = signature.example()
        own = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((plan.width, *leaf.shape), leaf.dtype), own)
        self._leaves, structure = jax.tree.flatten((shared, own))
        self._flat = lambda way: lambda *leaves: way(f, plan)(*jax.tree.unflatten(structure, leaves))

    def _on(self, device: Any) -> Any:
        if device not in self._compiled:
            sharding = xla.sharding_on(device)
            leaves = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding) for leaf in self._leaves]
            quick = self.plan.brief or (self.plan.fuse and self.plan.width > 1)
            largest = max(leaf.size for leaf in leaves)
            options = xla.cpu_options(largest, quick=quick) if device.platform == "cpu" else None

            def compiled(way: Callable[..., Any]) -> Any:
                return _result(_pool(workers()).submit(jax.jit(self._flat(way)).lower(*leaves).compile, options))

            self._compiled[device] = attempt(str(self.plan), lambda: compiled(tiled), lambda: compiled(as_written))
        return self._compiled[device]

    def map(self, shared: Any, own: Any, members: np.ndarray) -> Iterator[Done]:
        """Run these members of `own`, a pytree of NumPy arrays, and give each tile's results in order."""
        common, arrays = [np.asarray(leaf) for leaf in jax.tree.leaves(shared)], jax.tree.leaves(own)
        width, places = self.plan.width, devices()

        def run(compiled: Any, tile: np.ndarray) -> Done:
            started = time.perf_counter()
            padded = np.resize(tile, width)
            results = compiled(*common, *(array[padded] for array in arrays))
            results = jax.tree.map(lambda leaf: np.asarray(leaf)[: len(tile)], results)
            return Done(tile, results, time.perf_counter() - started)

        tiles = [members[i : i + width] for i in range(0, len(members), width)]
        programs = [self._on(device) for device in places[: len(tiles)]]
        pool, ahead = _pool(workers()), 4 * workers()
        pending: list[Future] = []
        try:
            for i, tile in enumerate(tiles):
                pending.append(pool.submit(run, programs[i % len(programs)], tile))
                if len(pending) > ahead:
                    yield _result(pending.pop(0))
            while pending:
                yield _result(pending.pop(0))
        finally:
            for future in pending:
                future.cancel()


@functools.lru_cache(128)
def kernel_for(f: Callable[..., Any], plan: Plan, signature: Signature) -> Kernel:
    """The one kernel for a function, a plan and the shapes of the arguments."""
    return Kernel(f, plan, signature)
