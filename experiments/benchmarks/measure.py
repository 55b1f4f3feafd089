"""One tool on one case, in fresh processes that are pinned to their cores. Needs Linux."""

import importlib
import multiprocessing
import os
import re
import time
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, Future, ProcessPoolExecutor, wait
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from .cases import Case, starts
from .settings import Setting

SPAWN = multiprocessing.get_context("spawn")
PEERS = ("heyoka", "lyapax", "pynamicalsys")
LEAST_SECONDS = 2  # a short call is repeated for this long, since one pause of a shared machine can span three


@dataclass(frozen=True)
class Measurement:
    """`cost` is in microseconds per time unit per orbit. Memory is the whole process's, with its imports."""

    t: float
    cost: float
    compile_seconds: float
    megabytes: float
    error: float
    largest: float | None  # the median over the orbits
    total: float | None  # the same for the sum of the exponents, if all were found
    covariance_error: float | None


def package(tool: str) -> str:
    return tool.partition("+")[0]


def missing(tool: str, setting: Setting) -> list[str]:
    """The packages that this measurement needs and that aren't installed."""
    return [
        name for name in (package(tool), setting.method) if name in (*PEERS, "lyapynov") and find_spec(name) is None
    ]


def cores() -> list[int]:
    return sorted(os.sched_getaffinity(0))


def launch(on: list[int], function: Callable, *arguments: Any) -> Future:
    """Call a function in a new process. It inherits its cores, so every library sizes its thread pool to them."""
    allowed = cores()
    os.sched_setaffinity(0, on)
    try:
        pool = ProcessPoolExecutor(1, SPAWN, initializer=_forget_caches)
        future = pool.submit(function, *arguments)
    finally:
        os.sched_setaffinity(0, allowed)
    pool.shutdown(wait=False)
    return future


def _forget_caches() -> None:
    os.environ.update(JAX_ENABLE_COMPILATION_CACHE="false", JAXLYAP_CACHE="off", JAX_PLATFORMS="cpu")


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def peak_megabytes() -> float:
    """This process's peak resident memory. `getrusage` won't do, as it starts from the parent's."""
    return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) * 1024 / 1e6


def measure(tool: str, case: Case, setting: Setting, t: float, repeats: int) -> Measurement:
    """The best of `repeats` calls. On all cores, a peer gets one process a core, each with a share of the orbits."""
    used = cores() if case.all_cores else cores()[-1:]
    groups = [[core] for core in used[: case.orbits]] if package(tool) in PEERS else [used]
    shares = np.array_split(starts(case.problem, case.orbits), len(groups))
    with SPAWN.Manager() as manager:
        barrier = manager.Barrier(len(groups))
        jobs = [
            launch(on, _work, tool, case, setting, x0, t, repeats, barrier)
            for on, x0 in zip(groups, shares, strict=True)
        ]
        for job in wait(jobs, return_when=FIRST_EXCEPTION).done:
            if failure := job.exception():
                barrier.abort()  # so that the others don't wait for it
                raise failure
    return combine([job.result() for job in jobs], case, t)


def combine(parts: list[dict[str, Any]], case: Case, t: float) -> Measurement:
    """Join the processes that shared an ensemble: each call lasts as long as its slowest share."""
    first, *later = np.max([part["seconds"] for part in parts], axis=0)
    exponents = None if parts[0]["exponents"] is None else np.concatenate([part["exponents"] for part in parts])
    complete = exponents is not None and case.k == case.problem.size
    return Measurement(
        t=t,
        cost=float(1e6 * min(later) / (t * case.orbits)),
        compile_seconds=float(first - min(later)),
        megabytes=sum(part["megabytes"] for part in parts),
        error=float(np.max([part["error"] for part in parts])),
        largest=None if exponents is None else float(np.median(exponents.max(axis=1))),
        total=float(np.median(exponents.sum(axis=1))) if complete else None,
        covariance_error=parts[0]["covariance_error"],
    )


def _work(tool: str, case: Case, setting: Setting, x0: np.ndarray, t: float, repeats: int, barrier: Any) -> dict:
    module = importlib.import_module(f".tools.{package(tool)}", __package__)
    start = time.perf_counter()
    run = module.prepare(case, setting, len(x0))
    outcome = run(x0, t)
    times, megabytes = [time.perf_counter() - start], peak_megabytes()
    for _ in range(repeats):
        barrier.wait()
        times.append(seconds(lambda: run(x0, t)))
    while repeats > 1 and barrier.parties == 1 and sum(times[1:]) < LEAST_SECONDS:
        times.append(seconds(lambda: run(x0, t)))
    barrier.wait()

    from . import accuracy  # only now, since it imports JAX, which would count in every tool's memory

    if case.problem.hamiltonian:
        error = accuracy.energy_error(case.problem, x0, outcome)
    else:
        error = accuracy.state_error(case.problem, run, len(x0))
    return {
        "seconds": times,
        "megabytes": megabytes,
        "error": error,
        "exponents": outcome.exponents,
        "covariance_error": accuracy.covariance_error(case, outcome.states()[0], outcome.vectors)
        if case.clvs
        else None,
    }
